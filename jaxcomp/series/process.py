"""A stationary Gaussian process of many series on a circle of times, and its posterior in the holes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcomp.linalg.cg import conjugate_gradient
from jaxcomp.linalg.scalars import divide
from jaxcomp.series.axes import Axes

Panel = Float[Array, "series times"]

# A solve ends once the last few steps have moved the fill by less than this share of its posterior deviation.
TOLERANCE = 0.03
# Up to this many cells, compiling takes far longer than running, so solves are tighter and there are more of them.
SMALL, SMALL_TOLERANCE = 2**17, 0.01
MEMORY = 0.25  # of the steps before, since their sizes rise and fall
MAX_STEPS = 60  # only very smooth data with long gaps take so many
PRECONDITIONED_SHARE = 0.5  # of the posterior variance. Too low a ceiling costs fewer steps than too high a one.


class Process(NamedTuple):
    """The covariance is diagonal along the principal axes and the frequencies."""

    axes: Axes
    spectra: Float[Array, "components frequencies"]
    ceiling: Float[Array, ""]  # of the spectra, in the preconditioner

    @classmethod
    def of(cls, axes: Axes, spectra: Array, variance: Array) -> "Process":
        """The covariance is the inverse that a long gap needs, but in a short one the neighbours pin its peaks.

        So the preconditioner is the covariance, cut off to about the `variance` that the posterior has in a hole.
        """
        sample = spectra.ravel()[:: 2 * (spectra.size // 16384) + 1]
        logarithms = jnp.linspace(-14, 8, 12, dtype=spectra.dtype)  # from the spectra's floor to their highest peaks
        variances = jnp.mean(1 / (1 / sample[None] + jnp.exp(-logarithms)[:, None]), 1)
        return cls(
            axes,
            spectra,
            jnp.exp(jnp.interp(jnp.log(PRECONDITIONED_SHARE * variance + 1e-12), jnp.log(variances), logarithms)),
        )

    def filter(self, gain: Float[Array, "components frequencies"], x: Panel) -> Panel:
        return self.axes.synthesise(jnp.fft.irfft(gain * jnp.fft.rfft(self.axes.analyse(x))))

    def perturbation(self, key: Array) -> Panel:
        """Noise whose covariance is the precision. As the `force` in `condition`, it gives a draw."""
        white = normal(key, (len(self.spectra), 2 * self.spectra.shape[1] - 2), self.spectra.dtype)
        return self.axes.synthesise(jnp.fft.irfft(jnp.fft.rfft(white) * jax.lax.rsqrt(self.spectra)))

    def condition(
        self, start: Panel, holes: Bool[Array, "series times"], force: Panel, watched: Array, variance: Array
    ) -> Panel:
        """Minimises ½ xᵀQx − forceᵀx over the holes, where Q is the precision. Elsewhere x stays at `start`.

        Convergence is judged on the `watched` holes, against the sum of their posterior variances, if that is known.
        """
        residual = holes * (force - self.filter(1 / self.spectra, start))
        clipped = 1 / (1 / self.spectra + 1 / self.ceiling)
        system = _System(self, clipped, holes.astype(start.dtype), watched.astype(start.dtype), variance)
        return start + _solve(system, residual)


def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The same numbers in either precision."""
    return jax.random.normal(key, shape, np.float32).astype(dtype)


class _System(NamedTuple):
    process: Process
    preconditioner: Array
    holes: Array
    watched: Array
    variance: Array

    def apply(self, x: Array) -> Array:
        return self.holes * self.process.filter(1 / self.process.spectra, self.holes * x)

    def precondition(self, x: Array) -> Array:
        return self.holes * self.process.filter(self.preconditioner, x)


class _State(NamedTuple):
    steps: Array
    solution: Array
    residual: Array
    direction: Array
    size: Array  # of the last residual, squared, in the preconditioner's norm
    movement: Array
    is_moving: Array


@jax.custom_jvp
def _solve(system: _System, rhs: Array) -> Array:
    """Conjugate gradients that stop on the size of a step, since a gap's slow modes hardly show in the residual."""
    watched, variance = system.watched, system.variance
    tolerance = SMALL_TOLERANCE if rhs.size <= SMALL else TOLERANCE

    def step(state: _State) -> _State:
        preconditioned = system.precondition(state.residual)
        size = jnp.sum(state.residual * preconditioned)
        direction = preconditioned + divide(size, state.size) * state.direction
        image = system.apply(direction)
        length = divide(size, jnp.sum(direction * image))
        solution = state.solution + length * direction
        scale = jnp.maximum(variance, jnp.sum(watched * solution**2))
        movement = MEMORY * state.movement + length**2 * jnp.sum(watched * direction**2)
        is_moving = (movement > tolerance**2 * scale) & (state.steps + 1 < MAX_STEPS)
        return _State(state.steps + 1, solution, state.residual - length * image, direction, size, movement, is_moving)

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    start = _State(jnp.int32(0), zeros, rhs, zeros, zero, zero, jnp.array(True))
    return jax.lax.while_loop(lambda state: state.is_moving, step, start).solution


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The derivative of the exact solution. That of the steps would magnify rounding, as the Lanczos process does."""
    system, solution = primals[0], _solve(*primals)
    _, change = jax.jvp(lambda system, rhs: rhs - system.apply(solution), primals, tangents)
    return solution, conjugate_gradient(
        system.apply,
        change,
        precondition=system.precondition,
        restrict=lambda x: system.holes * x,
        tolerance=TOLERANCE**2,  # the residual says less of the error than a step does
        max_steps=2 * MAX_STEPS,
    )
