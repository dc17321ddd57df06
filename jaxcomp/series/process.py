"""A stationary Gaussian process of many series on a circle of times, and its posterior in the holes."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxcomp.linalg.scalars import divide
from jaxcomp.linalg.trees import when
from jaxcomp.series.axes import Axes

Panel = Float[Array, "series times"]

# A solve ends once the last few steps have moved the fill by less than this share of its posterior deviation.
TOLERANCE = 0.03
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
        return start + _solve(
            _System(self, clipped, *(x.astype(start.dtype) for x in (holes, watched)), variance), residual
        )


def normal(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """The same numbers in either precision."""
    return jax.random.normal(key, shape, np.float32).astype(dtype)


class _System(NamedTuple):
    process: Process
    preconditioner: Array
    holes: Array
    watched: Array
    variance: Array


class _State(NamedTuple):
    steps: Array
    solution: Array
    residual: Array
    direction: Array
    size: Array  # of the last residual, squared, in the preconditioner's norm
    movement: Array
    is_moving: Array


def _conjugate_gradient(loop: Callable, system: _System, rhs: Array) -> Array:
    """Unlike `linalg.cg`, it stops on the size of a step: the slow modes of a long gap hardly show in the residual."""
    process, preconditioner, holes, watched, variance = system

    def step(state: _State) -> _State:
        preconditioned = holes * process.filter(preconditioner, state.residual)
        size = jnp.sum(state.residual * preconditioned)
        direction = preconditioned + divide(size, state.size) * state.direction
        image = holes * process.filter(1 / process.spectra, direction)
        length = divide(size, jnp.sum(direction * image))
        solution = state.solution + length * direction
        scale = jnp.maximum(variance, jnp.sum(watched * solution**2))
        movement = MEMORY * state.movement + length**2 * jnp.sum(watched * direction**2)
        is_moving = (movement > TOLERANCE**2 * scale) & (state.steps + 1 < MAX_STEPS)
        return _State(state.steps + 1, solution, state.residual - length * image, direction, size, movement, is_moving)

    zeros, zero = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)
    return loop(step, _State(jnp.int32(0), zeros, rhs, zeros, zero, zero, jnp.array(True))).solution


@jax.custom_jvp
def _solve(system: _System, rhs: Array) -> Array:
    return _conjugate_gradient(functools.partial(jax.lax.while_loop, lambda state: state.is_moving), system, rhs)


@_solve.defjvp
def _solve_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The solve is cut short, so its derivative is that of its steps. Reverse mode needs a loop of fixed length."""

    def bounded(step: Callable[[_State], _State], start: _State) -> _State:
        body = jax.checkpoint(lambda state, _: (when(state.is_moving, step, state), None), prevent_cse=False)
        return jax.lax.scan(body, start, length=MAX_STEPS)[0]

    return jax.jvp(functools.partial(_conjugate_gradient, bounded), primals, tangents)
