"""The order in which lines join an incremental start, and a window of fixed size on the last that did."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.backend.cpu.fusion import stored
from jaxcomp.backend.tpu import IN_BOUNDS, put, take
from jaxcomp.kernels.chunked import ChunkedSide
from jaxcomp.kernels.layout import Layout

WINDOW_LINES = 24  # of the shorter side, for each component. The longer side's window holds the same share.
WAVES_IN_WINDOW = 4  # at least
# A line joins if it has this share of the best candidate's links. A lower one crosses a bottleneck before it must.
WAVE_SHARE = 0.85


class Queue(NamedTuple):
    """Of one side."""

    links: Float[Array, " lines"]  # the number of entries in lines that have joined, and a fraction to break ties
    waves: Float[Array, " lines"]  # in which each joined, counting from 1

    @classmethod
    def empty(cls, lines: int) -> "Queue":
        return cls(jnp.linspace(0.01, 0, lines, dtype=jnp.float32), jnp.zeros(lines, jnp.float32))


class Window(NamedTuple):
    """Some lines of a side as a side of their own, whose `crossing` and `twin` still point into the whole other one."""

    side: ChunkedSide
    chunks: Int[Array, " chunks"]  # their numbers in the whole side, and past its end for those that are unused
    lines: Int[Array, " chunks"]  # likewise. A line takes the place of its first chunk.

    def read(self, per_chunk: Array) -> Array:
        return take(per_chunk, jnp.minimum(self.chunks, len(per_chunk) - 1))

    def write(self, per_chunk: Array, new: Array) -> Array:
        return put(per_chunk, self.chunks, new)


def admit(
    layout: Layout, rank: int, queues: tuple[Queue, Queue], wave: Float[Array, ""], enough: Array
) -> tuple[tuple[Queue, Queue], tuple[Window, Window], Bool[Array, ""]]:
    """Lets the lines with the most links join, and tells whether there were any. Those with `enough` need not wait."""
    share = WINDOW_LINES * rank / min(layout.shape)
    waiting = [jnp.where(queue.waves > 0, 0, queue.links) for queue in queues]
    best = [_top_k(links, _part(len(links), share / WAVES_IN_WINDOW))[0] for links in waiting]
    most = jnp.floor(jnp.maximum(best[0][0], best[1][0]))
    least = jnp.maximum(jnp.minimum(WAVE_SHARE * most, enough), 1)

    def join(side: Any, queue: Queue, links: Array, best: Array, crossing: Queue) -> tuple:
        waves = jnp.where(links >= jnp.maximum(least, best[-1]), wave, queue.waves)
        window, owners, of_chunks = _latest(side, waves, _part(len(side.line), share))
        is_new = (window.side.mask & (of_chunks == wave)[:, None]).astype(jnp.float32)
        linked = crossing.links.at[window.side.crossing].add(is_new, **IN_BOUNDS)
        return window, queue.waves.at[owners].max(of_chunks, **IN_BOUNDS), linked, of_chunks[0] == wave

    rows, cols = map(join, layout.sides, queues, waiting, best, queues[::-1])
    return (Queue(cols[2], rows[1]), Queue(rows[2], cols[1])), (rows[0], cols[0]), rows[3] | cols[3]


def _latest(side: ChunkedSide, waves: Array, size: int) -> tuple[Window, Array, Array]:
    """The last lines to join that fit whole in `size` chunks, and each chunk's line and wave, which is 0 if unused.

    A line that alone is longer takes part with some of its entries. `top_k` is stable, so its chunks stay together.
    """
    scores = jnp.where(side.mask.any(1), take(waves, side.line), 0)
    scores, chunks = _top_k(jnp.append(scores, 0), size + 1)
    chunks = jnp.minimum(chunks, len(side.line) - 1)
    owners, places = take(side.line, chunks), jnp.arange(size, dtype=jnp.int32)
    is_whole = (owners != owners[-1]) | (scores[-1] == 0) | (owners == owners[0])
    scores, chunks, owners = jnp.where(is_whole, scores, 0)[:-1], chunks[:-1], owners[:-1]
    is_used = scores > 0
    first = jnp.full(side.lines, size, jnp.int32).at[owners].min(places, **IN_BOUNDS)
    local = jnp.where(is_used, take(first, owners), size - 1)
    lines = jnp.where(is_used & (local == places), owners, side.lines)
    mask, crossing, twin = (take(part, chunks) for part in (side.mask, side.crossing, side.twin))
    inner = ChunkedSide(mask & is_used[:, None], size, lines, local, crossing, twin)
    return Window(inner, jnp.where(is_used, chunks, len(side.line)), lines), owners, scores


def _top_k(scores: Array, count: int) -> tuple[Array, Array]:
    """Unless it is stored, XLA merges it with the slices that follow, and then sorts all the scores."""
    best, places = jax.lax.top_k(scores, count)
    return stored(best), stored(places)


def _part(whole: int, share: float) -> int:
    return min(math.ceil(share * whole), whole)
