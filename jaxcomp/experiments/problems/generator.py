"""Random problems with a known answer, as pure functions of a key."""

import dataclasses
import hashlib
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxcomp.experiments.problems import factors, sampling
from jaxcomp.experiments.problems.grid import grid
from jaxcomp.experiments.problems.near_pairs import near_pairs
from jaxcomp.experiments.problems.points import Point
from jaxcomp.linalg import scalars
from jaxcomp.matrices.low_rank import Factored, LowRank
from jaxcomp.matrices.observations import Observations, of_distinct_entries
from jaxcomp.support.precision import full_precision


class Problem(eqx.Module):
    """Some entries of a random matrix. Under `vmap` every field gains a batch axis.

    Attributes:
        rows, cols, values: The list of entries, noise and outliers included.
        mask: False for items of the list that are not observed, as under the structured pattern.
        truth: The matrix without either. Its entries have a root mean square of 1.
        key: The key that a sweep gives the solver: pass it to `complete` to repeat the trial.
    """

    rows: Int[Array, " entries"]
    cols: Int[Array, " entries"]
    values: Float[Array, " entries"]
    mask: Bool[Array, " entries"]
    truth: LowRank
    key: PRNGKeyArray

    @property
    def observed(self) -> Observations:
        return of_distinct_entries(self.rows, self.cols, self.values, self.mask, self.truth.shape)

    def error(self, matrix: Factored) -> Float[Array, ""]:
        """The relative Frobenius error of a `LowRank` over the whole matrix, from the factors."""
        return relative_error(matrix, self.truth)


def random_problem(key: PRNGKeyArray, shape: tuple[int, int], rank: int, **settings: Any) -> Problem:
    """A random problem in JAX's current precision. It works under `jit`, and under `vmap` over keys.

    The settings are those of `sweep`, with one value each: `oversampling=2, condition=10` and so on.
    """
    points = grid(shape=shape, rank=rank, **settings)
    if len(points) > 1:
        raise ValueError(
            "random_problem takes one value for each setting. For several, call it in a loop or use sweep."
        )
    return draw(Kind.of(points[0]), Numbers.of(points[0]), key)


class Kind(NamedTuple):
    """The settings of a point that a compilation depends on."""

    shape: tuple[int, int]
    rank: int
    factors: str
    pattern: str
    capacity: int  # the longest list of entries

    @classmethod
    def of(cls, point: Point) -> "Kind":
        return cls(point.shape, point.rank, point.factors, point.pattern, point.count)


class Numbers(NamedTuple):
    """The settings of a point that may be traced."""

    entries: Any
    singular_values: Any
    noise: Any
    decay: Any
    densities: Any
    rates: Any
    outliers: Any

    @classmethod
    def of(cls, point: Point) -> "Numbers":
        def real(values: Any) -> np.ndarray:
            return np.nan_to_num(np.array(values, float)).astype(jax.dtypes.canonicalize_dtype(float))

        return cls(
            np.array(point.count, np.int32),
            real(point.singular_values / point.singular_values[0]),
            real(point.noise),
            real(point.decay),
            real([point.left_density, point.right_density]),
            real([point.zero_rate, point.nonzero_rate]),
            real(point.outliers),
        )


@eqx.filter_jit
@full_precision
def draw(kind: Kind, numbers: Numbers, key: PRNGKeyArray) -> Problem:
    # Only the partitionable generator gives a longer list the same first numbers as a shorter one.
    with jax.threefry_partitionable(True):
        factor_key, pattern_key, noise_key, solver_key, outlier_key = jax.random.split(key, 5)
        truth = _matrix(kind, numbers, factor_key)
        rows, cols, kept = _positions(kind, numbers, truth, pattern_key)
        noise = jax.lax.cond(
            numbers.noise > 0,
            lambda: numbers.noise * jax.random.normal(noise_key, rows.shape),
            lambda: jnp.zeros(rows.shape),
        )
        exact = truth.at(rows, cols)
        errors = jax.lax.cond(
            numbers.outliers > 0,
            lambda: noise + _gross_errors(outlier_key, jnp.where(kept, exact, 0), numbers.outliers),
            lambda: noise,
        )
    return Problem(rows, cols, jnp.where(kept, exact + errors, 0), kept, truth, solver_key)


def relative_error(matrix: Factored, truth: LowRank) -> Float[Array, ""]:
    """Sparse factors can multiply to zero, and then the error is absolute."""
    size = truth.norm()
    return (truth - matrix).norm() / jnp.where(size > 0, size, 1)


def point_seed(seed: int, point: Point) -> bytes:
    """Settings without effect are left out, so that a release which adds one draws the same problems."""
    values = ((field, getattr(point, field.name)) for field in dataclasses.fields(point))
    settings = sorted((field.name, value) for field, value in values if value not in (None, field.default))
    return repr((seed, settings)).encode()


def trial_bits(seed_of_point: bytes, trial: int) -> np.ndarray:
    """The data of the trial's key."""
    return np.frombuffer(hashlib.sha256(b"%b %d" % (seed_of_point, trial)).digest()[:8], "<u4")


def as_key(bits: ArrayLike) -> PRNGKeyArray:
    return jax.random.wrap_key_data(jnp.asarray(bits), impl="threefry2x32")


def _matrix(kind: Kind, numbers: Numbers, key: PRNGKeyArray) -> LowRank:
    if kind.factors == "sparse":
        left, right = factors.sparse(key, kind.shape, kind.rank, numbers.densities)
    elif kind.factors == "power-law":
        left, right = factors.power_law(key, kind.shape, kind.rank, numbers.decay)
    else:
        left, right = factors.gaussian(key, kind.shape, kind.rank)
    left = left * numbers.singular_values[None]
    mean_square = jnp.vdot(left.T @ left, right.T @ right) / float(kind.shape[0] * kind.shape[1])
    return LowRank(scalars.divide(left, scalars.sqrt(mean_square)), right)


def _positions(kind: Kind, numbers: Numbers, truth: LowRank, key: PRNGKeyArray) -> sampling.Positions:
    if kind.pattern == "structured":
        return sampling.structured(key, truth.todense() == 0, numbers.rates)
    if kind.pattern == "covering":
        return sampling.covering(key, kind.shape, numbers.entries, kind.capacity, kind.rank)
    sampler = {"uniform": sampling.uniform, "banded": sampling.banded, "near-pairs": near_pairs}[kind.pattern]
    return sampler(key, kind.shape, numbers.entries, kind.capacity)


def _gross_errors(key: PRNGKeyArray, values: Float[Array, " entries"], share: Float[Array, ""]) -> Array:
    """For each entry with probability `share`, a uniform draw of up to the largest value in either direction."""
    chances, sizes = jax.random.uniform(key, (len(values), 2)).T
    return jnp.where(chances < share, (2 * sizes - 1) * jnp.abs(values).max(), 0)
