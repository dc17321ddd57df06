"""Completion as a layer of a larger model. Both are Equinox modules, and so plain pytrees in any other framework."""

from jaxcomp.nn.completion import Completion
from jaxcomp.nn.factorization import Factorization

__all__ = ["Completion", "Factorization"]
