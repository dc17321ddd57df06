"""The principal axes of the series. The model takes the components along them to be independent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

# Up to here every axis is kept, since the weakest ones say which series move as one. Past it, the cost would be cubic.
MAX_FULL_BASIS = 128
LEADING_AXES = 64
# Of the QR algorithm, for each update. Unlike those of `eigh`, its derivatives are bounded at equal eigenvalues.
QR_STEPS = 10
# Axes past this share of the number of times are fitted to too few of them to be trusted.
MAX_SHARE_OF_TIMES = 0.25
EDGE_SHARPNESS = 8  # an eigenvalue 30% past the edge of the noise counts as signal to nine tenths
KERNEL_WIDTH = 0.6  # in the logarithm of an axis's place: those within a factor of 2 have like spectra


class Axes(NamedTuple):
    """A tight frame. Its components are those along the basis and, if that is not full, what is left of each series."""

    basis: Float[Array, "series axes"]

    @classmethod
    def random(cls, key: Array, series: int, dtype: np.dtype) -> "Axes":
        count = series if series <= MAX_FULL_BASIS else LEADING_AXES
        return cls(_orthonormal(jax.random.normal(key, (series, count), np.float32).astype(dtype)))

    @property
    def width(self) -> int:
        return self.basis.shape[1]

    @property
    def is_full(self) -> bool:
        return self.width == len(self.basis)

    def analyse(self, x: Float[Array, "series n"]) -> Float[Array, "components n"]:
        along = self.basis.T @ x
        return along if self.is_full else jnp.concatenate([along, x - self.basis @ along])

    def synthesise(self, components: Float[Array, "components n"]) -> Float[Array, "series n"]:
        """The adjoint of `analyse`, and its left inverse."""
        along, left = components[: self.width], components[self.width :]
        return self.basis @ along if self.is_full else left + self.basis @ (along - self.basis.T @ left)

    def updated(self, samples: Float[Array, "series n"]) -> "Axes":
        """A step of subspace iteration towards the principal axes of the samples, and a Rayleigh-Ritz rotation."""
        basis = self.basis if self.is_full else _power_step(samples @ (samples.T @ self.basis), self.basis)
        along = basis.T @ samples
        gram, identity = along @ along.T, jnp.eye(self.width, dtype=basis.dtype)
        return Axes(basis @ jax.lax.fori_loop(0, QR_STEPS, lambda _, q: _power_step(gram @ q, q), identity))

    def signal(self, samples: Float[Array, "series n"], times: Array, density: Array) -> Float[Array, " axes"]:
        """From 1 for an axis that stands out of the weaker ones, to 0 within their Marchenko-Pastur bulk."""
        place = jnp.arange(1, self.width + 1, dtype=samples.dtype)
        weaker = len(self.basis) - place
        energy = jnp.sum((self.basis.T @ samples) ** 2, 1)
        total = jnp.sum(samples**2)
        least = jnp.finfo(samples.dtype).eps * total
        noise = jnp.maximum(total - jnp.cumsum(energy), least) / jnp.maximum(weaker, 1)
        edge = (1 + jnp.sqrt((weaker + 1) / jnp.maximum(times - place, 1) / density)) ** 2
        signal = jax.nn.sigmoid(EDGE_SHARPNESS * jnp.log((energy + least) / (noise * edge)))
        return jax.lax.cummax(signal * (weaker > 0) * (place <= MAX_SHARE_OF_TIMES * times), reverse=True)

    def pooled(self, power: Float[Array, "components n"], signal: Float[Array, " axes"]) -> Array:
        """Axes in the bulk differ by chance alone, so they share their mean power."""
        along, left, signal = power[: self.width], power[self.width :], signal[:, None]
        bulk = (jnp.sum((1 - signal) * along, 0) + left.sum(0)) / (len(self.basis) - signal.sum())
        along = signal * along + (1 - signal) * bulk[None]
        if self.is_full:
            return along
        # The projection took a share of each series' own noise: its leverage. That may be all of it.
        left = left / jnp.maximum(1 - jnp.sum(self.basis**2, 1, keepdims=True), 0.01)
        return jnp.concatenate([along, left * (bulk.mean() / left.mean())])

    def neighbours(self, x: Float[Array, "components n"]) -> tuple[Array, Float[Array, "components 1"]]:
        """The mean over components of like strength, and the effective number of them."""
        place = np.log(np.arange(self.width) + 4)  # the shift lets the first few count as alike
        kernel = np.exp(-0.5 * ((place[:, None] - place) / KERNEL_WIDTH) ** 2)
        kernel = (kernel / kernel.sum(1, keepdims=True)).astype(x.dtype)
        mean, number, left = kernel @ x[: self.width], 1 / np.sum(kernel**2, 1), x[self.width :]
        if len(left):
            mean = jnp.concatenate([mean, jnp.broadcast_to(left.mean(0), left.shape)])
            number = np.append(number, np.full(len(left), len(left) - self.width))
        return mean, jnp.asarray(number[:, None], x.dtype)


def _power_step(image: Array, basis: Array) -> Array:
    """The shift keeps the factorisation regular where the samples have a lower rank."""
    return _orthonormal(image + 10 * jnp.finfo(image.dtype).eps * jnp.abs(image).max() * basis)


def _orthonormal(columns: Array) -> Array:
    """With the signs that make it a continuous function."""
    q, r = jnp.linalg.qr(columns)
    return q * jnp.where(jnp.diagonal(r) < 0, -1, 1)[None]
