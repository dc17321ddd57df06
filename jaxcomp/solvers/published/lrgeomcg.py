"""LRGeomCG: Vandereycken (2013), "Low-rank matrix completion by Riemannian optimization"."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray

from jaxcomp.backend.control import when
from jaxcomp.geometry import Tangent, embed, inner, project, retract, transport
from jaxcomp.least_squares import line_step
from jaxcomp.linalg.backtracking import backtrack
from jaxcomp.linalg.scalars import divide, epsilon, sqrt
from jaxcomp.linalg.svd import SVD, keep_leading
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.observations import Observations
from jaxcomp.solvers import starts
from jaxcomp.solvers.base import Estimate
from jaxcomp.solvers.published.descent import Point, State, conjugate, passes_armijo, polak_ribiere
from jaxcomp.support import checks

SMALLEST_COSINE = 0.1  # with the steepest descent. The test in Algorithm 4 has the wrong sign.
STAGNATION = 1e-3  # the paper's threshold, which ends each rank of the homotopy


class LRGeomCG(starts.WithStart):
    """Nonlinear conjugate gradients on the manifold of fixed-rank matrices.

    Attributes:
        start: "balanced", a spectral start on lines of equal norm; "spectral"; or "random", as in the paper. For
            its hybrid, pass `init=LMaFit(max_steps=20)`.
        powell: Restart the conjugation when successive gradients overlap by more than this share, as the
            author's code does. None leaves only the test of Algorithm 4.
        regularization: μ, which adds μ² (‖X‖² + ‖X⁺‖²) to the cost ½ ‖P_Ω(X − Y)‖² (section 4).
        stagnation: Stop once the residual's norm changes by less than this share. The paper uses 1e-3.
        homotopy: Begin at rank 1 and add a component whenever the residual stagnates (section 5.5).
    """

    regularization: ArrayLike | None = eqx.field(default=None, kw_only=True)
    stagnation: ArrayLike | None = eqx.field(default=None, kw_only=True)
    homotopy: bool = eqx.field(default=False, static=True, kw_only=True)
    powell: ArrayLike | None = eqx.field(default=0.1, kw_only=True)

    def __check_init__(self) -> None:
        checks.in_range("powell", 0 if self.powell is None else self.powell)
        checks.in_range("regularization", 0 if self.regularization is None else self.regularization)
        checks.in_range("stagnation", 0 if self.stagnation is None else self.stagnation, 0, 1)

    def init(self, observed: Observations, rank: int, key: PRNGKeyArray, start: LowRank | None) -> State:
        active = jnp.int32(1 if self.homotopy and start is None else rank)
        svd = keep_leading(starts.first_point(observed, rank, key, start, self.start), active)
        return State.first(self._evaluate(observed, svd), active, key)

    def step(self, observed: Observations, state: State) -> State:
        """One pass of Algorithm 1."""
        if self.homotopy:
            state = when(state.has_stalled(STAGNATION), lambda state: self._add_component(observed, state), state)
        old, residual = state.point, observed.like(state.point.residual)
        gradient = self._gradient(old.svd, residual)
        direction = conjugate(gradient, state, polak_ribiere(gradient, state, self.powell), SMALLEST_COSINE)
        length = self._first_length(old.svd, residual, gradient, direction)
        inputs = self, observed, old, direction * length, length * inner(gradient, direction), state.rank
        new = backtrack(_armijo, inputs, observed.dtype)

        carried, heading = (transport(old.svd, tangent, new.svd) for tangent in (gradient, direction))
        return state.moved(new, carried, heading, inner(gradient, gradient))

    def estimate(self, observed: Observations, state: State) -> Estimate:
        point, settled = state.point, None
        if self.stagnation is not None or self.homotopy:
            threshold = epsilon(point.cost) if self.stagnation is None else self.stagnation
            settled = (state.change <= threshold) & state.has_full_rank  # equation 27
        return Estimate(point.svd, observed.like(point.residual), settled, sqrt(point.cost))

    def spectral_penalty(self, singular_values: Array) -> Array | None:
        return None if self.regularization is None else _penalty(self.regularization, singular_values)

    def _evaluate(self, observed: Entries, svd: SVD) -> Point:
        point = Point.at(observed, svd)
        if self.regularization is None:
            return point
        return point._replace(cost=point.cost + jnp.sum(_penalty(self.regularization, svd.s)))

    def _gradient(self, svd: SVD, residual: Entries) -> Tangent:
        """Algorithm 2."""
        gradient = -project(svd, residual)
        if self.regularization is None:
            return gradient
        pull = 2 * self.regularization**2 * (svd.s - divide(1, svd.s**3))
        return Tangent(gradient.core + jnp.diag(pull), gradient.left, gradient.right)

    def _first_length(self, svd: SVD, residual: Entries, gradient: Tangent, direction: Tangent) -> Array:
        """The minimiser along the tangent (Algorithm 5), with the curvature of μ² ‖X‖² if that is in the cost."""
        if self.regularization is None:
            return line_step(residual, embed(svd, direction))
        along = residual.sample(embed(svd, direction))
        curvature = along.inner(along) + 2 * self.regularization**2 * inner(direction, direction)
        return divide(-inner(gradient, direction), curvature)

    def _add_component(self, observed: Entries, state: State) -> State:
        """Random unit vectors orthogonal to the others, with a copy of the last singular value."""
        svd, guess = state.point.svd, starts.random(observed, 1, jax.random.fold_in(state.key, state.rank))
        is_new = jnp.arange(len(svd.s)) == state.rank

        def extend(basis: Array, vector: Array) -> Array:
            vector -= basis @ (basis.T @ vector)
            return basis + is_new[None] * vector / jnp.linalg.norm(vector)

        grown = SVD(extend(svd.u, guess.left), svd.s + is_new * svd.s[state.rank - 1], extend(svd.v, guess.right).T)
        point = self._evaluate(observed, grown)
        return state._replace(point=point, gradient_size=0 * state.gradient_size, rank=state.rank + 1)


def _penalty(regularization: ArrayLike, singular_values: Array) -> Array:
    return regularization**2 * (singular_values**2 + divide(1, singular_values**2))


def _armijo(inputs: tuple, share: Array) -> tuple[Point, Bool[Array, ""]]:
    solver, observed, old, move, slope, rank = inputs
    new = solver._evaluate(observed, keep_leading(retract(old.svd, move * share), rank))
    return new, passes_armijo(observed, old, new, share * slope)
