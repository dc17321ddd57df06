"""What a likelihood knows of the values that can occur, carried from batch to batch."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.backend.control import select
from jaxcomp.likelihoods.base import Propagated
from jaxcomp.likelihoods.custom import Custom
from jaxcomp.likelihoods.intervals import FAR
from jaxcomp.likelihoods.ordinal import Ordinal
from jaxcomp.linalg.scalars import epsilon
from jaxcomp.nn.memory import Hyperparameters, State

REMEMBERED_VALUES = 10_000  # A range closes in on that of about so many, or one typo would stretch it for ever.


def widened(given: Propagated, state: State, values: Array, mask: Array) -> Propagated:
    """`given`, with what the batches so far and this one tell of it."""
    earlier, steps = state.learned.likelihood, state.steps
    if isinstance(earlier, Ordinal):
        values = jnp.append(values, earlier.levels)
        mask = jnp.append(mask, jnp.full(len(earlier.levels), steps > 0))
    new = given._for_data(values, mask, len(state.columns.mean), None)
    if isinstance(new, Ordinal) and isinstance(earlier, Ordinal):
        return select(steps > 0, _with_mean_shares(new, earlier, steps), new)
    if isinstance(new, Custom) and isinstance(earlier, Custom):
        # The range of a first batch, which no other has confirmed, may be that of a typo.
        return select(state.credit > 1, _with_both_ranges(new, earlier, mask.sum().astype(values.dtype)), new)
    return new


def parameters(likelihood: Propagated, old: Hyperparameters) -> Any:
    """Those that were learned. Cut points begin again when there is a new level."""
    if isinstance(likelihood, Ordinal):
        return jnp.where(has_new_level(likelihood, old), likelihood._cuts, old.parameters)
    return old.parameters


def has_new_level(likelihood: Ordinal, old: Hyperparameters) -> Bool[Array, ""]:
    assert isinstance(old.likelihood, Ordinal)
    return jnp.any(likelihood.levels != old.likelihood.levels)


def _with_mean_shares(new: Ordinal, earlier: Ordinal, steps: Int[Array, ""]) -> Ordinal:
    """Its normal scores are those of each level's mean share in all batches."""
    assert new._cuts is not None
    before = ndtr(earlier._all_edges)[jnp.searchsorted(earlier.levels, new.levels[:-1], "right", method="compare_all")]
    below = before + (ndtr(new._cuts) - before) / (steps + 1).astype(before.dtype)
    cuts = ndtri(jnp.clip(below, epsilon(below), 1 - epsilon(below)))
    return dataclasses.replace(new, _cuts=jnp.where(new._cuts < FAR, cuts, new._cuts))


def _with_both_ranges(new: Custom, earlier: Custom, count: Float[Array, ""]) -> Custom:
    assert new.bounds is not None
    assert earlier.bounds is not None
    is_discrete = jnp.logical_and(new.is_discrete, earlier.is_discrete)  # type: ignore[arg-type]
    low, high = earlier.bounds + jnp.where(count > 0, new.bounds - earlier.bounds, 0) / (1 + REMEMBERED_VALUES / count)
    low, high = jnp.minimum(low, new.bounds[0]), jnp.maximum(high, new.bounds[1])
    # A table of whole numbers starts at the lower bound.
    bounds = jnp.stack([jnp.where(is_discrete, jnp.floor(low), low), high])
    return dataclasses.replace(new, bounds=bounds, is_discrete=is_discrete)
