"""Which components take part in the descent, and at what size they enter it.

A component that is far too large, or that enters before the stronger ones have settled, fits their error. It then
hides in directions that the cost hardly sees, and stays there. So the rank grows as in Riemannian pursuit (Tan et al.
2014), whenever the gradient points off the manifold far more than along it (Gao and Absil 2022).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxcomp.backend.control import select
from jaxcomp.geometry import SVD, Cost, embed
from jaxcomp.linalg import scalars, thin
from jaxcomp.linalg.scalars import divide, epsilon
from jaxcomp.linalg.svd import svd_of_matrix
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.minimization import methods
from jaxcomp.minimization.pullback import RESOLUTION, Point

SETTLED = 0.1  # the gradient along the manifold, over that off it. The error of present components alone gives about 1.
OUTSTANDING = 100  # At a kink no gradient vanishes. There a component enters if it is worth this many steps.
ALIKE = 0.8  # of the steepest new component's slope: those above it enter together
# Of the search for new components, and of the last one, which must not overlook any.
PASSES, LAST_PASSES = 12, 100


def first_point(cost: Cost, start: SVD) -> Point:
    """The start at its best size, without the components that one step changes beyond recognition."""
    rank = len(start.s)
    scaled = Point.at(cost, _resized(cost, start, jnp.ones(rank, bool)), rank)
    stepped = methods.conjugate_gradients(cost, methods.State.first(scaled), jnp.array(epsilon(start.s), start.s.dtype))
    step = embed(scaled.svd, scaled.descent).svd().s[0] * stepped.change * scaled.size
    # The steepest way from zero is a safer first component than a random one, unless zero is a saddle or a pole.
    at_zero, by_left = jax.value_and_grad(lambda left: cost(LowRank(left, start.v)))(jnp.zeros_like(start.u))
    has_slope = jnp.isfinite(at_zero) & jnp.isfinite(by_left).all() & (by_left != 0).any()
    sound = jnp.maximum(jnp.sum(jnp.minimum(scaled.svd.s, stepped.point.svd.s) > step), ~has_slope)
    # A cost need not be defined at zero, or at any lower rank.
    other = Point.at(cost, *select(scaled.is_finite, (scaled.svd, sound), (start, jnp.full_like(sound, rank))))
    return select(~scaled.is_finite | ((sound < scaled.rank) & other.is_finite), other, stepped.point)


def grown(cost: Cost, point: Point, step: Array, is_last: Array) -> Point:
    """With the components that are due, if any. `step` is the length of the last one."""
    is_spare, dtype = jnp.arange(len(point.svd.s)) >= point.rank, point.cost.dtype
    least = jnp.maximum(RESOLUTION * epsilon(point.cost) * point.svd.s[0], _smallest(dtype))
    u, slopes, v = _steepest(cost, point.svd, is_spare, least, jnp.where(is_last, LAST_PASSES, PASSES))
    steepest = jnp.max(slopes)
    is_new = (slopes > 0) & (slopes >= ALIKE * steepest)
    svd = _resized(cost, SVD(u, point.svd.s + is_new * least * divide(slopes, steepest), v.T), is_new)
    size = jnp.max(is_new * svd.s)
    is_due = (point.steepness < SETTLED * steepest) | (size > OUTSTANDING * step)
    larger = Point.at(cost, LowRank(svd.left, svd.right).svd(), point.rank + is_new.sum())
    return select(is_due & (size > 1.5 * least) & larger.is_finite, larger, point)


def _steepest(cost: Cost, svd: SVD, is_spare: Array, size: Array, passes: Array) -> tuple[Array, Array, Array]:
    """Singular vectors for the spare places, by subspace iteration, and how fast the cost falls as each pair grows."""

    def descents(u: Array, v: Array, sign: int) -> tuple[Array, Array]:
        """−Z v and −Zᵀ u for the gradient Z. The spare components have a little size, since at zero may be a kink."""
        root = jnp.sqrt(size)
        matrix = LowRank(u * jnp.where(is_spare, sign * root, svd.s)[None], v * jnp.where(is_spare, root, 1)[None])
        by_factor = jax.grad(cost)(matrix)
        return by_factor.left / -root, by_factor.right / (-sign * root)

    def basis(present: Array, spare: Array) -> Array:
        spare = jnp.where(is_spare[None], spare, 0)
        q, r = thin.qr(present + divide(spare, jnp.abs(spare).max()))
        return jnp.where(is_spare[None], q * jnp.where(jnp.diagonal(r) < 0, -1, 1)[None], present)

    def refine(_: int, last: tuple[Array, ...]) -> tuple[Array, ...]:
        u, v = basis(svd.u, last[2]), basis(svd.v, last[3])
        # On the far side of a kink, its slope shifts the spectrum up, which keeps the order of the singular values.
        return u, v, *descents(u, v, -1)

    guess = jax.random.normal(jax.random.key(0), (len(svd.u) + len(svd.v), len(svd.s)), jnp.float32).astype(svd.s.dtype)
    u, v, image, _ = jax.lax.fori_loop(0, passes, refine, (svd.u, svd.v, *jnp.split(guess, [len(svd.u)])))
    core = jnp.where(is_spare[:, None] & is_spare[None], u.T @ image, 0)
    turn = svd_of_matrix(divide(core, jnp.abs(core).max()))
    u, v = (
        jnp.where(is_spare[None], side @ jnp.roll(own, jnp.sum(~is_spare), 1), side)
        for side, own in ((u, turn.u), (v, turn.v))
    )
    return u, jnp.where(is_spare, jnp.sum(u * descents(u, v, 1)[0], 0), 0), v


class _Search(NamedTuple):
    """Of a number of doublings or halvings."""

    way: Float[Array, ""]  # 1 to grow, and -1 to shrink
    good: Float[Array, ""]  # the most after which the cost is known to be still falling
    bad: Float[Array, ""]
    cost: Float[Array, ""]  # at `good`


def _resized(cost: Cost, svd: SVD, is_free: Bool[Array, " rank"]) -> SVD:
    """Multiplies the free singular values by a power of two, or by zero, to within a factor of 2 of a minimum.

    It goes by the slope, which a constant in the cost cannot drown, and takes a cost that overflows for too far.
    """
    size, dtype = scalars.norm(svd.s * is_free), svd.s.dtype
    shares, rounding = divide(svd.s * is_free, size)[None], methods.SUMMING_ERROR * epsilon(size)

    def values(exponent: ArrayLike) -> Array:
        return jnp.where(is_free, jnp.ldexp(svd.s, jnp.asarray(exponent, jnp.int32)), svd.s)

    def most(way: Array) -> Array:
        return jnp.maximum(jnp.floor(-jnp.log2(_smallest(dtype)) - way * jnp.log2(size)), 1)

    def narrow(old: _Search) -> _Search:
        is_first = old.good < 0
        count = jnp.where(is_first, 0, jnp.minimum(2 * old.good + 1, (old.good + old.bad) // 2))
        value, by_left = jax.value_and_grad(lambda left: cost(LowRank(left, svd.v)))(
            svd.u * values(old.way * count)[None]
        )
        slope, noise = jnp.sum(by_left * svd.u * shares), rounding * scalars.norm(by_left * shares)
        is_finite = jnp.isfinite(value) & jnp.isfinite(slope)
        way = jnp.where(is_finite & (slope < noise), (slope < -noise).astype(dtype), -1)
        has_risen = jnp.isfinite(old.cost) & ~(is_finite & (value <= old.cost + rounding * abs(old.cost)))
        value = jnp.where(is_finite, value, jnp.inf)
        first = _Search(way, count, jnp.where(way == 0, 1, most(way) + 1), value)
        later = select((way == old.way) & ~has_risen, old._replace(good=count, cost=value), old._replace(bad=count))
        return select(is_first, first, later)

    zero = jnp.zeros((), dtype)
    start = _Search(zero, zero - 1, jnp.where(jnp.isfinite(size) & (size > 0), zero + 1, 0), zero)
    end = jax.lax.while_loop(lambda now: now.bad - now.good > 1, narrow, start)
    found = jnp.where(is_free & (end.way < 0) & (end.good == most(end.way)), 0, values(end.way * end.good))
    return svd._replace(s=jnp.where(jnp.isfinite(end.cost), found, svd.s))


def _smallest(dtype: jnp.dtype) -> float:
    """The size at which squares vanish."""
    return float(jnp.finfo(dtype).tiny) ** 0.5
