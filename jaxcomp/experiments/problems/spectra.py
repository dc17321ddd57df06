"""Singular values by name. They fall from the condition number to 1."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcomp.solvers.stopping import DEFAULT_TOLERANCE
from jaxcomp.support.tracing import namespace


def flat(rank: int, condition: float) -> np.ndarray:
    return np.ones(rank)


def geometric(rank: int, condition: float) -> np.ndarray:
    return np.geomspace(condition, 1, rank)


def linear(rank: int, condition: float) -> np.ndarray:
    return np.linspace(condition, 1, rank)


def stepped(rank: int, condition: float) -> np.ndarray:
    """Geometric, with the middle third on a plateau at the square root of the condition number."""
    return condition ** np.interp(np.linspace(0, 3, rank), [0, 1, 2, 3], [1, 0.5, 0.5, 0])


SPECTRA: dict[str, Callable[[int, float], np.ndarray]] = {f.__name__: f for f in (flat, geometric, linear, stepped)}


def values_of(spectrum: str, rank: int, condition: float) -> np.ndarray:
    """`spectrum` is a name, or numbers between spaces."""
    return SPECTRA[spectrum](rank, condition) if spectrum in SPECTRA else np.array(spectrum.split(), float)


def weakest_share(values: Any, epsilon: float) -> Any:
    """The smallest singular value over the norm of all. Those at which a solver stops for rounding do not count."""
    xp = namespace(values)
    shares = values / xp.where(values[0] > 0, values[0], 1)
    shares = shares / xp.maximum(xp.linalg.norm(shares), 1)
    return xp.where(shares > DEFAULT_TOLERANCE * epsilon, shares, 1).min()
