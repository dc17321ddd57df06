"""Learns the rank: runs the default solver under a bound that grows until some components die."""

import dataclasses
import warnings
from collections.abc import Callable

import jax
import numpy as np

from jaxcomp.kernels.cavity import Prior
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.matrices.side_information import are_derived
from jaxcomp.results.posterior import Factor
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import EXACT_FIT, ConvergenceWarning

# Each bound is compiled anew, so they are few, and a sweep costs the square of the bound, so they start low.
FIRST_BOUND = 12
GROWTH = 2
FAINT = 0.05  # of the noise. A dozen more components of that size would cut the error by under 2%.
MAX_BYTES = 8 * 2**30
# Of a vector for each slot and a matrix for each line, the solver holds about this many copies.
COPIES = 8


def learn_rank(
    observed: Observations, solve: Callable[[int], Solution], testable: Callable[[int], int], least: int
) -> Solution:
    """`solve` takes the bound, which starts above `least`. The result has no spare components.

    `testable` lowers a bound to the highest that the pattern can put to the test.
    """
    bound = testable(max(FIRST_BOUND, least + least // 4))
    while True:
        solution = solve(bound)
        is_exact = float(jax.device_get(solution)._unexplained) < EXACT_FIT * np.finfo(observed.dtype).eps
        has_spares = int(solution.rank) < bound or (are_derived(observed.features) and _has_faint(solution))
        if has_spares or is_exact or (higher := testable(GROWTH * bound)) <= bound:
            return _trimmed(solution)
        if _working_memory(observed, higher) > MAX_BYTES:
            warnings.warn(
                f"All {bound} components are in use, but a bound of {higher} would take more than "
                f"{MAX_BYTES / 2**30:g} GiB. The true rank may be higher: pass it as rank to go on.",
                ConvergenceWarning,
                stacklevel=5,
            )
            return solution
        bound = higher


def _has_faint(solution: Solution) -> bool:
    """Runs with the pattern's features stop before their spare components have died."""
    left, right = (np.asarray(factor, float) for factor in (solution.matrix.left, solution.matrix.right))
    sizes = np.linalg.svd(np.linalg.qr(left).R @ np.linalg.qr(right).R.T, compute_uv=False)
    return bool(sizes[-1] < FAINT * float(solution.noise) * (len(left) * len(right)) ** 0.5)  # type: ignore[arg-type]


def _working_memory(observed: Observations, rank: int) -> float:
    return COPIES * observed.dtype.itemsize * rank * (observed.slots.size + sum(observed.shape) * rank)


def _trimmed(solution: Solution) -> Solution:
    """Without the components that are zero. It is done in NumPy, where new shapes cost no compilation."""
    found = jax.device_get(solution)
    posterior = found._posterior
    is_used = np.any(found.matrix.right != 0, 0) | np.any(posterior.v.mean != 0, 0)
    used = slice(1 + np.flatnonzero(is_used).max(initial=0))
    u, v = (Factor(side.mean[:, used], side.covariance[:, used, used]) for side in (posterior.u, posterior.v))
    prior = Prior(posterior.prior.mean[used], posterior.prior.root[used, used])
    matrix = LowRank(found.matrix.left[:, used], found.matrix.right[:, used])
    if (forecast := posterior.forecast) is not None:
        forecast = dataclasses.replace(forecast, origin=forecast.origin[used], basis=forecast.basis[used])
    posterior = dataclasses.replace(posterior, u=u, v=v, prior=prior, forecast=forecast)
    return jax.device_put(dataclasses.replace(found, matrix=matrix, _posterior=posterior))
