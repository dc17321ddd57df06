"""Gives a finished run the derivative of the point that it converged to."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxcomp.backend.control import when
from jaxcomp.backend.precision import full_precision
from jaxcomp.derivatives.chart import chart_at
from jaxcomp.derivatives.fixed_point import at_fixed_point
from jaxcomp.derivatives.minimum import Problem, change_of_minimum
from jaxcomp.linalg.scalars import divide, sqrt
from jaxcomp.linalg.svd import divide_by_gram
from jaxcomp.linalg.trees import frozen
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.runtime import driver
from jaxcomp.runtime.driver import Run
from jaxcomp.solvers.base import Solver
from jaxcomp.solvers.bayesian import Bayesian


@full_precision
def implicit_outcome(
    solver: Solver, problem: Problem, weighted: Observations, run: Run, ends_in_fit: bool | None = None
) -> Run:
    """The `driver.outcome` of a run that was computed from frozen inputs, and from `weighted`.

    Where it is known whether a solver with beliefs `ends_in_fit`, only that one of its two derivatives is traced.
    """
    (observed, weights), best, inference = problem, run.best, None
    if isinstance(solver, Bayesian):
        limit = None if ends_in_fit else solver._limit(weighted, run.state, run.status)
        inference = solver._infer(weighted, run.state, limit and at_fixed_point(*limit))
    if inference is None:
        matrix = _at_minimum(solver, problem, best.matrix, driver.resolution(run), None)
    else:
        believed = inference.posterior
        matrix = _following(best.matrix, LowRank(believed.u.mean, believed.v.mean))
        if ends_in_fit is not False and (is_fit := driver.is_fit(run, inference)) is not None:
            trusted = Problem(Entries(inference.trusted, inference.trusted.rows.keep(observed.slots)), weights)
            matrix = _at_minimum(solver, trusted, matrix, driver.resolution(run), is_fit)
        best = best._replace(noise=_moving_with(sqrt(believed.noise_variance), best.noise))

    misfit = observed.residual(matrix)
    residual = sqrt(divide(problem.weigh(misfit).inner(misfit), problem.weigh(observed).inner(observed)))
    best = best._replace(matrix=matrix, residual=_moving_with(residual, best.residual))
    return driver.outcome(solver, weighted, run._replace(best=best), inference)


def _moving_with(source: Array, value: Array | None) -> Array:
    return value + (source - frozen(source))  # type: ignore[operator]


@eqx.filter_custom_jvp
def _at_minimum(
    solver: Solver, problem: Problem, matrix: LowRank, resolution: Float[Array, ""], is_fit: Bool[Array, ""] | None
) -> LowRank:
    """`is_fit` is given by solvers that may end elsewhere, and there the matrix keeps the derivative that it has."""
    return matrix


@_at_minimum.def_jvp
def _at_minimum_jvp(primals: tuple, changes: tuple) -> tuple[LowRank, LowRank]:
    solver, problem, _, resolution, is_fit = primals
    if not solver.is_least_squares and is_fit is None:
        raise ValueError(
            f"{type(solver).__name__} has no implicit derivative, since its answer is not a least-squares point. "
            'Pass derivative="unrolled" to complete, with a modest max_steps.'
        )
    matrix = _at_minimum(*primals)  # so that higher derivatives see it move

    def as_minimum(_: LowRank | None) -> LowRank:
        return _change_of_factors((solver, problem), changes[:2], matrix, resolution)

    if is_fit is None:
        return matrix, as_minimum(None)
    given = eqx.combine(changes[2], jax.tree.map(jnp.zeros_like, matrix))
    return matrix, given if not jax.tree.leaves(changes[1]) else when(is_fit, as_minimum, given)


@eqx.filter_jit
@full_precision
def _change_of_factors(inputs: tuple[Solver, Problem], changes: tuple, matrix: LowRank, resolution: Array) -> LowRank:
    chart = chart_at(matrix, resolution)
    return chart.factor_changes(change_of_minimum(inputs, changes, matrix, chart))


@jax.custom_jvp
def _following(matrix: LowRank, believed: LowRank) -> LowRank:
    """The best iterate, moving as the last one does. It may be an earlier one, in another gauge."""
    return matrix


@_following.defjvp
@full_precision
def _following_jvp(primals: tuple[LowRank, LowRank], changes: tuple[LowRank, LowRank]) -> tuple[LowRank, LowRank]:
    def turned(own: Array, last: Array, change: Array) -> Array:
        return change @ divide_by_gram(own.T @ last, last).T

    return _following(*primals), jax.tree.map(turned, *frozen(primals), changes[1])
