"""Random problems and Monte-Carlo sweeps. Start with `sweep`.

Names are imported on first use, so that reading and plotting results does not load JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxcomp.experiments.problems.generator import random_problem as random_problem
    from jaxcomp.experiments.problems.problem import Problem as Problem
    from jaxcomp.experiments.report.plots import plot_convergence as plot_convergence
    from jaxcomp.experiments.report.plots import plot_error as plot_error
    from jaxcomp.experiments.report.plots import plot_heatmap as plot_heatmap
    from jaxcomp.experiments.report.plots import plot_success as plot_success
    from jaxcomp.experiments.report.results import Results as Results
    from jaxcomp.experiments.sweeps.sweep import sweep as sweep

_HOMES = {
    "sweep": "sweeps.sweep",
    "Results": "report.results",
    "random_problem": "problems.generator",
    "Problem": "problems.problem",
    "plot_success": "report.plots",
    "plot_error": "report.plots",
    "plot_heatmap": "report.plots",
    "plot_convergence": "report.plots",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted(__all__)
