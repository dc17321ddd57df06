"""Random problems and Monte-Carlo sweeps. Start with `sweep`.

The names in `__init__.pyi` are imported on first use, so that reading and plotting results does not load JAX.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
