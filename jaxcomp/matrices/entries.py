"""The algebra of sparse matrices on one fixed pattern: all that a solver knows of storage."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxcomp.backend.precision import full_precision
from jaxcomp.kernels.layout import Layout
from jaxcomp.kernels.packing import positions
from jaxcomp.kernels.side import Slots
from jaxcomp.linalg import scalars, thin
from jaxcomp.matrices.low_rank import Factored, LowRank
from jaxcomp.matrices.side_information import Features
from jaxcomp.support import checks, shapes


class Entries(eqx.Module):
    """A matrix that is zero outside the observed positions Ω: the papers' P_Ω(X).

    Entries of the same pattern add, subtract and scale, and `@` multiplies with a thin dense matrix.
    `layout`, `slots` and `root` are the storage, which is internal.

    With weights w, sampling a matrix multiplies each entry by √w, and so does the adjoint. A solver that
    minimises `residual(matrix).norm()` then solves the weighted problem without knowing of it.
    """

    layout: Layout
    slots: Slots
    root: Slots | None = eqx.field(default=None, kw_only=True)  # √w
    # Of the rows and the columns. `complete` sets them, and what is computed from the entries has none.
    features: tuple[Features | None, Features | None] = eqx.field(default=(None, None), kw_only=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.layout.shape

    @property
    def dtype(self) -> jnp.dtype:
        return self.slots.dtype

    @property
    def count(self) -> Int[Array, ""]:
        """The number of observed positions."""
        return jnp.sum(self.layout.rows.degrees, -1, dtype=jnp.int32)

    @property
    def fraction(self) -> Float[Array, ""]:
        """The share of all positions that is observed: the papers' p."""
        return self.count.astype(self.dtype) / float(self.shape[0] * self.shape[1])

    @property
    def T(self) -> "Entries":
        slots, root = jax.tree.map(self.layout.transpose, (self.slots, self.root))
        return Entries(self.layout.T, slots, root=root)

    def like(self, slots: Slots) -> "Entries":
        """Other slots on this pattern."""
        return Entries(self.layout, slots, root=self.root)

    @full_precision
    def sample(self, matrix: Factored | Float[Array, "rows cols"]) -> "Entries":
        """Another matrix, factored or dense, at these positions."""
        if hasattr(matrix, "left") and hasattr(matrix, "right"):
            self._check_factors(matrix.left, matrix.right)
            checks.refuse_complex("The matrix", matrix.left, matrix.right)
            return self.like(self._weigh(self.layout.rows.sample(matrix.left, matrix.right)))
        matrix = jnp.asarray(matrix)
        shapes.check("It needs the shape of the entries.", matrix=(matrix, self.shape))
        checks.refuse_complex("The matrix", matrix)
        return self.like(self._weigh(self.layout.rows.keep(matrix[positions(self.layout)])))

    def residual(self, matrix: Factored | Float[Array, "rows cols"]) -> "Entries":
        """These values minus the matrix's: P_Ω(Y − X)."""
        return self - self.sample(matrix)

    def ones(self) -> "Entries":
        """The matrix of ones at these positions."""
        return self.like(self._weigh(self.layout.rows.keep(jnp.ones_like(self.slots))))

    def part(self, key: PRNGKeyArray, index: ArrayLike, parts: int) -> "Entries":
        """One of the disjoint random parts into which `key` splits the entries. The others become zero."""
        labels = jax.random.randint(key, self.slots.shape, 0, parts)
        return self.like(jnp.where(labels == index, self.slots, 0))

    def row_sums(self) -> Float[Array, " rows"]:
        return self.layout.rows.sums(self._weigh(self.slots))

    @full_precision
    def row_grams(self, right: Float[Array, "cols r"]) -> Float[Array, "rows r r"]:
        """Σⱼ Eᵢⱼ rightⱼ rightⱼᵀ for each row i. Those of `ones()` are the rows' normal equations."""
        self._check_factors(None, right)
        return self.layout.rows.grams(self._weigh(self.slots), right)

    @full_precision
    def normal(self, u: Array, v: Array, a: Array, b: Array) -> tuple[Float[Array, "rows r"], Float[Array, "cols r"]]:
        """The tangent-space normal operator: (E v, Eᵀ u), where E holds the entries of a vᵀ + u bᵀ."""
        self._check_factors(u, v)
        self._check_factors(a, b)
        return self.layout.normal(u, v, a, b, None if self.root is None else self.root**2)

    def unweighted(self) -> "Entries":
        """The plain values of the entries whose weight is not zero."""
        if self.root is None:
            return self
        return Entries(self.layout.restrict(self.root > 0), scalars.divide(self.slots, self.root))

    @full_precision
    def inner(self, other: "Entries") -> Float[Array, ""]:
        return thin.dot(self.slots, other.slots)

    def norm(self) -> Float[Array, ""]:
        return scalars.sqrt(self.inner(self))

    def todense(self) -> Float[Array, "rows cols"]:
        """The full matrix, with zeros at the positions that are not observed."""
        zeros = LowRank(*(jnp.zeros((size, 1), self.dtype) for size in self.shape)).todense()
        return zeros.at[positions(self.layout)].add(self._weigh(self.slots))

    @full_precision
    def __matmul__(self, columns: Float[Array, "cols k"]) -> Float[Array, "rows k"]:
        self._check_factors(None, columns)
        return self.layout.rows.times(self._weigh(self.slots), columns)

    def __add__(self, other: "Entries") -> "Entries":
        return self.like(self.slots + other.slots)

    def __sub__(self, other: "Entries") -> "Entries":
        return self.like(self.slots - other.slots)

    def __neg__(self) -> "Entries":
        return self.like(-self.slots)

    def __mul__(self, factor: ArrayLike) -> "Entries":
        return self.like(self.slots * factor)

    __rmul__ = __mul__

    def __truediv__(self, divisor: ArrayLike) -> "Entries":
        return self.like(self.slots / divisor)

    def _check_factors(self, left: Array | None, right: Array) -> None:
        (rows, cols), reason = self.shape, "A factor needs a row for each line of the {} × {} matrix."
        shapes.check(reason.format(rows, cols), right=(right, (cols, None)))
        if left is not None:
            shapes.check(reason.format(rows, cols), left=(left, (rows, right.shape[1])))

    def _weigh(self, slots: Slots) -> Slots:
        return slots if self.root is None else slots * self.root
