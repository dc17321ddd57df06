"""Checks the arguments of `complete` that say how to run."""

import dataclasses
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxcomp.linalg.svd import SVD
from jaxcomp.linalg.trees import is_tracing
from jaxcomp.matrices.inputs import as_features
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.results.solution import Solution
from jaxcomp.runtime.attempts import Start
from jaxcomp.solvers.base import Solver, checked
from jaxcomp.support import checks
from jaxcomp.support.keys import is_key
from jaxcomp.support.tracing import is_traced

Derivative = Literal["implicit", "unrolled"]


def check_rank_can_be_learned(solver: Solver, *inputs: Any) -> None:
    if not solver._learns_rank:
        raise ValueError(
            f"{type(solver).__name__} needs a rank: only the default solver, without weights, learns one. Pass "
            "rank, or take it from complete(data).rank."
        )
    if is_tracing() or is_traced(solver, *inputs):
        raise TypeError(
            "The rank sets the shapes of arrays, so it cannot be learned under jit, vmap or grad. Pass an upper "
            "bound as rank: spare components die out."
        )


def checked_solver(name: str, solver: Any, observed: Observations) -> Solver:
    checks.reachable("tolerance", checked(name, solver).tolerance, observed.dtype)
    return solver


def checked_start(init: Any, observed: Observations) -> Start:
    if init is None:
        return None
    if isinstance(init, Solver) or (isinstance(init, type) and issubclass(init, Solver)):
        return checked_solver("init", init, observed)
    matrix = init.matrix if isinstance(init, Solution) else init
    if not isinstance(matrix, LowRank | SVD):
        raise TypeError(
            f"init must be a LowRank, a Solution or a solver, but it is a {type(init).__name__}. For two "
            "factors, pass LowRank(left, right)."
        )
    shape = (*matrix.left.shape[:-1], *matrix.right.shape[:-1])
    if shape != observed.shape:
        raise ValueError(f"init has shape {shape}, but the data have shape {observed.shape}. They must match.")
    factors = [checks.real_array(f"init.{name}", getattr(matrix, name)) for name in ("left", "right")]
    if not is_traced(factors) and not all(np.isfinite(factor).all() for factor in factors):
        raise ValueError("init holds NaN or infinity. Pass finite factors, or no init.")
    return LowRank(*(jnp.asarray(factor, observed.dtype) for factor in factors))


def check_derivative(derivative: Any, *stages: Any) -> None:
    checks.one_of("derivative", derivative, *get_args(Derivative))
    for solver in stages:
        if derivative == "unrolled" and isinstance(solver, Solver) and not solver.can_unroll:
            raise ValueError(
                f"{type(solver).__name__} cannot be unrolled: its steps hold loops of unknown length. "
                'Use derivative="implicit", which is the default.'
            )


def checked_weights(weights: Any, observed: Observations, *stages: Any) -> tuple[Observations, Array]:
    """The weights in the slots of the observations, which are no longer valid if traced weights are bad."""
    for solver in stages:
        if isinstance(solver, Solver) and not (solver.is_least_squares and solver.takes_weights):
            raise ValueError(
                f"{type(solver).__name__} does not take weights. Use a least-squares solver such as GaussNewton() "
                "or LRGeomCG()."
            )
    placed = observed.with_values(weights, name="weights")
    valid = placed.valid & jnp.all(placed.slots >= 0) & jnp.any(placed.slots > 0)
    if not is_traced(valid) and not valid:
        rows, cols, given = placed.to_entries()
        first = np.argmax(given < 0)
        cause = f"that of entry ({rows[first]}, {cols[first]}) is {given[first]}" if given.any() else "all are zero"
        raise ValueError(f"Weights must be zero or more, and some must be positive, but {cause}.")
    slots = jnp.where(placed.slots < 0, 0, placed.slots).astype(observed.dtype)
    return dataclasses.replace(observed, valid=observed.valid & valid), slots


def checked_features(rows: Any, cols: Any, data: Any, observed: Observations, solver: Solver) -> tuple[list, list]:
    """The groups of each side."""
    by_row, by_col = as_features(rows, cols, data, observed)
    if (by_row or by_col) and not solver._takes_model:
        raise ValueError(
            f"{type(solver).__name__} cannot use {'row_features' if by_row else 'col_features'}. Only the default "
            "solver, MessagePassing, does, and without weights: leave out solver and weights, or the features."
        )
    return by_row, by_col


def checked_key(key: Any) -> PRNGKeyArray:
    if key is None:
        return jax.random.key(0)
    dtype = getattr(key, "dtype", None)
    if dtype == np.uint32 and key.ndim == 1:
        return jax.random.wrap_key_data(key)
    if dtype is None or not is_key(dtype) or key.ndim:
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), but it is {key!r}.")
    return key
