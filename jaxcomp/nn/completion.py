"""A layer that completes each matrix by itself."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.backend import devices
from jaxcomp.completion import complete
from jaxcomp.likelihoods import Likelihood, measuring
from jaxcomp.linalg.trees import zeros_of
from jaxcomp.matrices.observations import Observations
from jaxcomp.matrices.side_information import as_groups
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.runtime.arguments import Derivative
from jaxcomp.solvers.base import Solver
from jaxcomp.solvers.bayesian import Bayesian
from jaxcomp.solvers.message_passing import MessagePassing
from jaxcomp.solvers.message_passing.fixed_length import Iterations
from jaxcomp.support import checks
from jaxcomp.support.pickling import Extensible


class Completion(Extensible):
    """Fills the holes of a matrix, or of each in a batch, and passes gradients to the values, weights and features.

    Attributes:
        rank, solver, derivative, likelihood: As for `complete`. Their fields that are JAX arrays are parameters of
            the layer, and Python numbers are constants.

    With a likelihood the layer runs that model and nothing else: no test for outliers, exact fit or incremental
    start. By default it takes ten iterations, unless a solver is given, and differentiates the steps that it took.
    Without one it runs to convergence, and by default differentiates the limit.
    """

    rank: int = eqx.field(static=True)
    solver: Solver | None = None
    derivative: Derivative | None = eqx.field(default=None, static=True, kw_only=True)
    likelihood: Likelihood | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        checks.whole_number("rank", self.rank)
        if self.derivative is not None:
            checks.one_of("derivative", self.derivative, "implicit", "unrolled")
        measuring.checked(self.likelihood)

    def __call__(
        self,
        values: Float[ArrayLike, "*batch rows cols"] | Observations,
        mask: ArrayLike | None = None,
        previous: Solution | None = None,
        *,
        row_features: Any = None,
        col_features: Any = None,
        weights: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> tuple[Any, Solution]:
        """Returns the low-rank matrices, and the solution to pass as `previous` for a warm start.

        For an array they are an array. There NaN is missing, as is False in `mask`, and `mask` and `weights` broadcast
        against `values`. For `Observations`, or a batch of them from `vmap`, they are a `LowRank`, and `weights` are
        as for `complete`. So are features. The batch's axes go in front, unless all matrices share the argument.
        Nothing raises or warns on values: `solution.status` tells of each matrix.
        """
        if isinstance(values, Observations):
            if mask is not None:
                raise ValueError("Observations carry their own mask. Give it to from_entries, or use weights of 0.")
            batch, shape, dtype = values.slots.shape[:-2], values.shape, values.dtype
            if weights is not None:
                weights = jnp.asarray(weights)
                own = shape if weights.shape[-2:] == shape else weights.shape[-1:]
                weights = jnp.broadcast_to(weights, (*batch, *own))
        else:
            values = jnp.asarray(values)
            if values.ndim < 2:
                raise ValueError(f"The layer takes matrices of shape (..., rows, cols), but it got {values.shape}.")
            batch, shape, dtype = values.shape[:-2], (values.shape[-2], values.shape[-1]), values.dtype
            mask, weights = (None if x is None else jnp.broadcast_to(x, values.shape) for x in (mask, weights))
        if previous is not None and previous.matrix.left.shape[:-1] != (*batch, shape[0]):
            raise ValueError(
                f"previous is for {previous.matrix.left.shape[:-1]} rows, but the values have {(*batch, shape[0])}. "
                "Start again from layer.init_state(values)."
            )
        features = (
            _batched_groups("row_features", row_features, (*batch, shape[0]), dtype),
            _batched_groups("col_features", col_features, (*batch, shape[1]), dtype),
        )
        start = None if previous is None else previous.matrix
        return self._batched(len(batch), (values, mask, start, weights, features), key)

    def init_state(
        self, values: Any, *, row_features: Any = None, col_features: Any = None, weights: ArrayLike | None = None
    ) -> Solution:
        """A `previous` that means a cold start, so that the first call compiles like all later ones.

        It is the result of no steps: a matrix of zeros, with the status `MAX_STEPS`.
        """
        call = functools.partial(self, row_features=row_features, col_features=col_features)
        values = values if isinstance(values, Observations) else jnp.asarray(values)
        blank = zeros_of(eqx.filter_eval_shape(call, values, weights=weights)[1])
        return dataclasses.replace(blank, residual=blank.residual + 1, _status=blank._status + int(Status.MAX_STEPS))

    @eqx.filter_jit
    def _batched(self, batch_axes: int, inputs: tuple, key: PRNGKeyArray | None) -> tuple[Any, Solution]:
        def on_one(inputs: tuple, shared: tuple) -> tuple[Any, None]:
            each = functools.partial(Completion._one, *shared)
            for _ in range(batch_axes):
                each = jax.vmap(each)
            return each(*inputs), None

        if batch_axes and devices.leading_axis(inputs):
            return devices.on_mesh(on_one, inputs, (self, key))[0]
        return on_one(inputs, (self, key))[0]

    def _one(self, key: Any, values: Any, mask: Any, start: Any, weights: Any, features: Any) -> tuple[Any, Solution]:
        is_sparse, solver = isinstance(values, Observations), self.solver
        derivative = self.derivative or ("implicit" if self.likelihood is None else "unrolled")
        if self.likelihood is not None:
            solver = solver or (Iterations() if derivative == "unrolled" else MessagePassing())
            solver = solver._without_trials() if isinstance(solver, Bayesian) else solver
        solution = complete(
            values if is_sparse else Observations.from_dense(values, mask),
            self.rank,
            row_features=features[0] or None,
            col_features=features[1] or None,
            likelihood=self.likelihood,
            solver=solver,
            init=jax.lax.stop_gradient(start),
            key=key,
            weights=weights,
            derivative=derivative,
        )
        return solution.matrix if is_sparse else solution.todense(max_bytes=float("inf")), solution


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
