"""Random problems with a known answer, as pure functions of a key."""

import dataclasses
import functools
import hashlib
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxcomp.backend.control import when
from jaxcomp.backend.precision import full_precision
from jaxcomp.experiments.problems import factors, measurements, own, sampling
from jaxcomp.experiments.problems.grid import grid
from jaxcomp.experiments.problems.near_pairs import near_pairs
from jaxcomp.experiments.problems.points import SETTINGS, Point
from jaxcomp.experiments.problems.problem import Problem as Problem  # released pickles look for it here
from jaxcomp.linalg import scalars
from jaxcomp.matrices.low_rank import LowRank


def random_problem(key: PRNGKeyArray, shape: tuple[int, int], rank: int, **settings: Any) -> Problem:
    """A random problem in JAX's current precision. It works under `jit`, and under `vmap` over keys.

    The settings are those of `sweep`, with one value each: `oversampling=2, condition=10` and so on.
    """
    points = grid(shape=shape, rank=rank, **settings)
    for point in points:
        if point.obstacle:
            raise ValueError(point.obstacle)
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
    likelihood: str = "gaussian"
    solver_rank: float | None = None
    sources: tuple[Any, ...] = ()  # the given design, or the calls of the caller's function
    has_errors: bool = True  # some of its points have noise or outliers

    @classmethod
    def of(cls, point: Point) -> "Kind":
        sources = () if point.source is None else (point.source,)
        drawn = point.shape, point.rank, point.factors, point.pattern, point.count, point.likelihood
        return cls(*drawn, point.solver_rank, sources)

    @property
    def is_own(self) -> bool:
        return not self.pattern

    @property
    def learns_rank(self) -> bool:
        return self.solver_rank == math.inf

    @property
    def first_rank(self) -> int:
        """What the solver is given. Where it learns the rank, the true one stands in, to estimate the memory."""
        return self.rank if self.solver_rank is None or self.learns_rank else int(self.solver_rank)

    def numbers(self, point: Point) -> "Numbers | own.Settings":
        return own.Settings.of(self.sources, point) if self.is_own else Numbers.of(point)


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
def draw(kind: Kind, numbers: Numbers | own.Settings, key: PRNGKeyArray) -> Problem:
    # Only the partitionable generator gives a longer list the same first numbers as a shorter one.
    with jax.threefry_partitionable(True):
        if isinstance(numbers, own.Settings):
            return own.draw(kind.sources, kind.shape, kind.rank, numbers, key)
        factor_key, pattern_key, noise_key, solver_key, outlier_key = jax.random.split(key, 5)
        truth = _matrix(kind, numbers, factor_key)
        rows, cols, kept = _positions(kind, numbers, truth, pattern_key)
        exact = truth.at(rows, cols)
        if kind.likelihood != "gaussian":
            values = measurements.draw(kind.likelihood, noise_key, exact)
            return Problem(rows, cols, jnp.where(kept, values, 0), kept, truth, solver_key)
        errors, has_noise, has_outliers = jnp.zeros(rows.shape), *(x > 0 for x in (numbers.noise, numbers.outliers))
        errors = when(
            kind.has_errors and has_noise, lambda _: numbers.noise * jax.random.normal(noise_key, rows.shape), errors
        )
        gross = functools.partial(_gross_errors, outlier_key, jnp.where(kept, exact, 0), numbers.outliers)
        errors = when(kind.has_errors and has_outliers, lambda noise: noise + gross(), errors)
    return Problem(rows, cols, jnp.where(kept, exact + errors, 0), kept, truth, solver_key)


def draw_trial(point: Point, seed: int, trial: int, kind: Kind | None = None) -> Problem:
    """Points of one `kind` share the compilation."""
    kind = kind or Kind.of(point)
    return draw(kind, kind.numbers(point), as_key(trial_bits(point_seed(seed, point), trial)))


def unpadded(problem: Problem, point: Point) -> Problem:
    """As the point alone would draw it. It is cut on the host, where new shapes cost no compilation."""
    *lists, left, right = jax.device_get(jax.tree.leaves(problem)[:-1])
    width = point.source.width if point.problem else point.rank
    parts = *(items[: point.count] for items in lists), LowRank(left[:, :width], right[:, :width])
    return Problem(*jax.device_put(parts), problem.key)  # type: ignore[call-arg]


def point_seed(seed: int, point: Point) -> bytes:
    """Settings without effect are left out, so that a release which adds one draws the same problems."""
    fields = (field for field in dataclasses.fields(point) if field.name in ("rows", "cols", *SETTINGS))
    values = ((field, getattr(point, field.name)) for field in fields)
    settings = sorted((field.name, value) for field, value in values if value not in (None, field.default))
    settings += point.own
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
    for design in kind.sources:
        # Without the barrier XLA would lay out the constant pattern while it compiles, and far more slowly.
        return jax.lax.optimization_barrier(sampling.Positions(design.rows, design.cols, design.rows >= 0))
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
