"""Completion as an Equinox layer."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.completion import complete
from jaxcomp.linalg.trees import zeros_of
from jaxcomp.matrices.observations import Observations
from jaxcomp.matrices.side_information import as_groups
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.runtime.arguments import Derivative
from jaxcomp.solvers.base import Solver
from jaxcomp.support import checks
from jaxcomp.support.pickling import Extensible

__all__ = ["Completion"]


class Completion(Extensible):
    """Fills the holes of a matrix, or of each in a batch, and passes gradients to the values and the features.

    Attributes:
        rank, solver, derivative: As for `complete`. Options of the solver that are JAX arrays are
            parameters of the layer, and Python numbers are constants.
    """

    rank: int = eqx.field(static=True)
    solver: Solver | None = None
    derivative: Derivative = eqx.field(default="implicit", static=True, kw_only=True)

    def __check_init__(self) -> None:
        checks.whole_number("rank", self.rank)
        checks.one_of("derivative", self.derivative, "implicit", "unrolled")

    def __call__(
        self,
        values: Float[ArrayLike, "*batch rows cols"],
        mask: ArrayLike | None = None,
        previous: Solution | None = None,
        *,
        row_features: Any = None,
        col_features: Any = None,
        weights: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Float[Array, "*batch rows cols"], Solution]:
        """Returns the low-rank matrices, and the solution to pass as `previous` for a warm start.

        NaN is missing, as is False in `mask`. `mask` and `weights` broadcast against `values`. Features
        are as for `complete`, with the batch's axes in front unless all matrices share them. Nothing
        raises or warns on values: `solution.status` tells of each matrix.
        """
        values = jnp.asarray(values)
        if values.ndim < 2:
            raise ValueError(f"The layer takes matrices of shape (..., rows, cols), but it got {values.shape}.")
        if previous is not None and previous.matrix.left.shape[:-1] != values.shape[:-1]:
            raise ValueError(
                f"previous is for {previous.matrix.left.shape[:-1]} rows, but the values have {values.shape[:-1]}. "
                "Start again from layer.init_state(values)."
            )
        mask, weights = (None if x is None else jnp.broadcast_to(x, values.shape) for x in (mask, weights))
        features = (
            _batched_groups("row_features", row_features, values.shape[:-1], values.dtype),
            _batched_groups("col_features", col_features, (*values.shape[:-2], values.shape[-1]), values.dtype),
        )
        return self._batched(values, mask, None if previous is None else previous.matrix, weights, features, key)

    def init_state(
        self, values: ArrayLike, *, row_features: Any = None, col_features: Any = None, weights: ArrayLike | None = None
    ) -> Solution:
        """A `previous` that means a cold start, so that the first call compiles like all later ones.

        It is the result of no steps: a matrix of zeros, with the status `MAX_STEPS`.
        """
        call = functools.partial(self, row_features=row_features, col_features=col_features)
        blank = zeros_of(eqx.filter_eval_shape(call, jnp.asarray(values), weights=weights)[1])
        return dataclasses.replace(blank, residual=blank.residual + 1, _status=blank._status + int(Status.MAX_STEPS))

    @eqx.filter_jit
    def _batched(
        self, values: Array, mask: Any, start: Any, weights: Any, features: Any, key: Any
    ) -> tuple[Array, Solution]:
        def one(values: Array, mask: Any, start: Any, weights: Any, features: Any) -> tuple[Array, Solution]:
            solution = complete(
                Observations.from_dense(values, mask),
                self.rank,
                row_features=features[0] or None,
                col_features=features[1] or None,
                solver=self.solver,
                init=jax.lax.stop_gradient(start),
                key=key,
                weights=weights,
                derivative=self.derivative,
            )
            return solution.todense(max_bytes=float("inf")), solution

        for _ in values.shape[:-2]:
            one = jax.vmap(one)
        return one(values, mask, start, weights, features)


def _batched_groups(name: str, given: Any, lines: tuple[int, ...], dtype: Any) -> list[Array]:
    """Each of shape (*lines, features), where `lines` has the batch's axes first."""

    def batched(item: Any) -> list[Array]:
        shape: tuple[int, ...] = getattr(item, "shape", ())
        if len(shape) < 3:
            groups = as_groups(name, item, lines[-1], checks.working_dtype(np.zeros(0, dtype)))
            return [jnp.broadcast_to(group, (*lines, group.shape[1])) for group in groups]
        if shape[:-1] != lines:
            raise ValueError(
                f"{name} has shape {shape}, but these values need {(*lines, shape[-1])}, or "
                f"{(lines[-1], shape[-1])} for all matrices alike."
            )
        return [jnp.asarray(checks.real_array(name, item))]

    has_batch = isinstance(given, list | tuple) and any(len(getattr(item, "shape", ())) > 2 for item in given)
    return [group for item in (given if has_batch else [given]) for group in batched(item)]
