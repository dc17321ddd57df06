"""A matrix held as two thin factors."""

import math
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxcomp.backend import devices
from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg import scalars, thin
from jaxcomp.linalg.svd import SVD, svd_of_product
from jaxcomp.support import checks
from jaxcomp.support.tracing import is_traced


class Factored(Protocol):
    """Anything that stands for the matrix `left @ right.T`: a `LowRank` or an `SVD`."""

    @property
    def left(self) -> Array: ...

    @property
    def right(self) -> Array: ...


class LowRank(eqx.Module):
    """The matrix `left @ right.T`. Leading batch axes, as `vmap` returns them, are allowed."""

    left: Float[Array, "*batch rows rank"]
    right: Float[Array, "*batch cols rank"]

    def __init__(self, left: ArrayLike, right: ArrayLike):
        self.left, self.right = jnp.asarray(left), jnp.asarray(right)
        if min(self.left.ndim, self.right.ndim) < 2 or self.left.shape[-1] != self.right.shape[-1]:
            raise ValueError(
                "LowRank(left, right) stands for left @ right.T, so the factors need shapes (rows, rank) "
                f"and (cols, rank), but they have {self.left.shape} and {self.right.shape}."
            )

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[-2], self.right.shape[-2]

    @property
    def T(self) -> "LowRank":
        return LowRank(self.right, self.left)

    def at(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The entries at `rows` and `cols`, which broadcast together.

        An index that is negative or out of range raises, or gives NaN when it is traced.
        """
        rows, cols = checks.query(rows, cols, self.shape)

        def pick(factor: Array, index: Array) -> Array:
            (factor,) = devices.whole(factor) if factor.ndim == 2 else (factor,)
            return factor.at[..., index, :].get(mode="fill", wrap_negative_indices=False)

        return jnp.sum(pick(self.left, rows) * pick(self.right, cols), -1)

    @full_precision
    def todense(self, *, max_bytes: float = checks.MAX_DENSE_BYTES) -> Float[Array, "*batch rows cols"]:
        """The full matrix. Refuses one larger than `max_bytes`, 4 GiB by default."""
        size = math.prod(self.left.shape[:-2] + self.shape) * jnp.result_type(self.left, self.right).itemsize
        alternative = "Read entries with .at(rows, cols), work with the factors, or pass a larger max_bytes."
        checks.fits_in_memory(f"A dense {self.shape[0]} × {self.shape[1]} matrix", size, alternative, max_bytes)
        return self.left @ self.right.mT

    @full_precision
    def svd(self) -> SVD:
        """The thin singular value decomposition `(u, s, vt)`, from the factors alone. They must be real."""
        checks.refuse_complex("The matrix", self.left, self.right)
        return svd_of_product(self.left, self.right)

    def norm(self) -> Array:
        """The Frobenius norm, accurate even where the factors nearly cancel."""
        return jnp.vectorize(_norm_of_product, signature="(m,r),(n,r)->()")(self.left, self.right)

    def distance(self, other: "Factored | ArrayLike", *, relative: bool = False) -> Array:
        """The Frobenius distance to another `LowRank`, without forming either, or to a dense array.

        With `relative`, it is divided by the norm of `other`.
        """
        if hasattr(other, "left") and hasattr(other, "right"):
            factored = LowRank(other.left, other.right)
            distance = (self - factored).norm()
            return distance / factored.norm() if relative else distance
        dense = jnp.asarray(other if is_traced(other) else np.asarray(other))
        self._check_same_shape(dense.shape[-2:])
        norm = jnp.vectorize(scalars.norm, signature="(m,n)->()")
        distance = norm(self.todense(max_bytes=math.inf) - dense)
        return distance / norm(dense) if relative else distance

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("The matrix is held as two factors, so an array of it is always a copy.")
        return np.array(self.todense(), dtype)

    def __add__(self, other: Factored) -> "LowRank":
        """The sum, whose factors have the columns of both."""
        self._check_same_shape((other.left.shape[-2], other.right.shape[-2]))
        return LowRank(_side_by_side(self.left, other.left), _side_by_side(self.right, other.right))

    def __sub__(self, other: Factored) -> "LowRank":
        return self + LowRank(-other.left, other.right)

    @full_precision
    def __matmul__(self, thin: Float[Array, "cols k"]) -> Float[Array, "rows k"]:
        return self.left @ (self.right.mT @ thin)

    def _check_same_shape(self, shape: tuple[int, ...]) -> None:
        if shape != self.shape:
            raise ValueError(f"The matrices must have the same shape, but they have {self.shape} and {shape}.")


def _side_by_side(first: Array, second: Array) -> Array:
    leading = jnp.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return jnp.concatenate([jnp.broadcast_to(x, (*leading, x.shape[-1])) for x in (first, second)], -1)


@jax.custom_jvp
@full_precision
def _norm_of_product(left: Array, right: Array) -> Array:
    return scalars.norm(left @ thin.qr(right)[1].T)


@_norm_of_product.defjvp
@full_precision
def _norm_of_product_jvp(factors: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """⟨X, dX⟩ / ‖X‖. The derivative of the QR decomposition is NaN where columns are dependent."""
    left, right = factors
    norm = _norm_of_product(left, right)
    unit = LowRank(scalars.divide(left, norm), right)
    return norm, jnp.real(jnp.vdot(unit @ right.conj(), tangents[0]) + jnp.vdot(unit.T @ left.conj(), tangents[1]))
