"""The derivative of a least-squares point: the gradient stays zero, so H dX = −d(gradient)."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxcomp.derivatives.chart import Chart
from jaxcomp.least_squares.normal_equations import Pair
from jaxcomp.linalg import blocks
from jaxcomp.linalg.cg import conjugate_gradient
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.trees import add_scaled, frozen
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers.base import Solver

MAX_STEPS = 5000


class Problem(NamedTuple):
    """The weights stand apart from the values: their square roots would have no derivative at zero."""

    observed: Entries
    weights: Array | None

    def weigh(self, entries: Entries) -> Entries:
        return entries if self.weights is None else entries.like(entries.slots * self.weights)


def change_of_minimum(
    inputs: tuple[Solver, Problem], changes: tuple[Solver, Problem], matrix: LowRank, chart: Chart
) -> Pair:
    """How the minimiser of ½ Σ w (X − Y)² + penalty moves when the values, weights and options do."""
    solver, problem = inputs
    observed, u, v = problem.observed, chart.u, chart.v
    origin = jnp.zeros_like(u), jnp.zeros_like(v)
    has_penalty = solver.spectral_penalty(jnp.ones_like(chart.sizes)) is not None

    def penalty(solver: Solver, sizes: Array) -> Array:
        return jnp.sum(chart.is_active * solver.spectral_penalty(jnp.where(chart.is_active, sizes, 1)))  # type: ignore[operator]

    def penalty_gradient(solver: Solver, pair: Pair) -> Pair:
        return jax.grad(lambda p: penalty(solver, add_scaled(matrix, 1, chart.factor_changes(p)).svd().s))(pair)

    def descent(solver: Solver, problem: Problem) -> Pair:
        pull = problem.weigh(problem.observed.residual(matrix))
        products = pull @ v, pull.T @ u
        return add_scaled(products, -1, penalty_gradient(solver, origin)) if has_penalty else products

    pull = problem.weigh(observed.residual(matrix))
    pull_by_column, inverse_sizes = pull.T, chart.to_v.T @ chart.to_u
    penalty_hessian = jax.linearize(lambda pair: penalty_gradient(solver, pair), origin)[1] if has_penalty else None
    fixed_u, fixed_v, typical = frozen(u), frozen(v), observed.fraction

    def hessian(pair: Pair) -> Pair:
        a, b = pair
        image = observed.layout.normal(u, v, a, b, problem.weights)
        # The curvature term: the manifold bends by 1 / σ against the residual.
        image = add_scaled(image, -1, (pull @ (b @ inverse_sizes.T), pull_by_column @ (a @ inverse_sizes)))
        if penalty_hessian is not None:
            image = add_scaled(image, 1, penalty_hessian(pair))
        # (u R, −v Rᵀ) changes nothing, and a pattern can leave more directions free. Both get a price.
        gauge = (fixed_u.T @ a - b.T @ fixed_v) / 2
        image = add_scaled(image, typical, (fixed_u @ gauge, -fixed_v @ gauge.T))
        return add_scaled(image, epsilon(a) ** 0.75 * typical, pair)

    # The pseudo-inverses also hold still whatever a line with too few entries leaves free.
    ridge = jnp.zeros_like(chart.sizes)
    if has_penalty:
        ridge = jnp.abs(divide(jax.grad(lambda sizes: penalty(frozen(solver), sizes))(chart.sizes), chart.sizes))
    ones = frozen(problem.weigh(observed.ones()))
    by_row, by_col = (
        blocks.pseudo_inverse(blocks.add_diagonal(side.row_grams(crossing), ridge))
        for side, crossing in ((ones, fixed_v), (ones.T, fixed_u))
    )
    return conjugate_gradient(
        hessian,
        eqx.filter_jvp(descent, inputs, changes)[1],
        precondition=lambda pair: (blocks.apply(by_row, pair[0]), blocks.apply(by_col, pair[1])),
        tolerance=epsilon(u) ** 0.6,
        max_steps=MAX_STEPS,
    )
