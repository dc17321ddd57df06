"""The observed positions as one side sees them: grouped by row, or grouped by column.

A *line* is a row or a column, and the lines of the other side are its *crossing* lines. Per-entry
values live in *slots*, an array of shape (chunks, width) in which each chunk belongs to one line.
Slots that hold no entry hold zero.
"""

import abc
import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.backend.cpu.fusion import MAX_FUSED, fused_sum, pieces

Slots = Float[Array, "chunks width"]


class Side(eqx.Module):
    """What a way of storing entries must provide."""

    mask: Bool[Array, "chunks width"]
    lines: int = eqx.field(static=True)
    degrees: Int[Array, " lines"]  # the number of entries in each line

    @abc.abstractmethod
    def spread(self, per_line: Array) -> Array:
        """Gives each chunk the value of its line."""

    @abc.abstractmethod
    def collect(self, per_chunk: Array) -> Array:
        """Sums over each line's chunks: the adjoint of `spread`."""

    @abc.abstractmethod
    def cross(self, per_slot: Array) -> Array:
        """Moves per-entry data from the other side's slots to this side's. Empty slots get anything."""

    @abc.abstractmethod
    def sums(self, values: Slots) -> Float[Array, " lines"]:
        """Σⱼ valuesᵢⱼ for each line i."""

    @abc.abstractmethod
    def sample(self, own: Float[Array, "lines r"], crossing: Float[Array, "crossing r"]) -> Slots:
        """The entries of `own @ crossing.T`."""

    @abc.abstractmethod
    def times(self, values: Slots, crossing: Float[Array, "crossing r"]) -> Float[Array, "lines r"]:
        """Σⱼ valuesᵢⱼ crossingⱼ for each line i: the adjoint of `sample`."""

    @abc.abstractmethod
    def grams(self, values: Slots, crossing: Float[Array, "crossing r"]) -> Float[Array, "lines r r"]:
        """Σⱼ valuesᵢⱼ crossingⱼ crossingⱼᵀ for each line i."""

    @abc.abstractmethod
    def in_slots(self, own: Float[Array, "lines r"]) -> Float[Array, "chunks width r"]:
        """Gives each slot the row of its line."""

    def transpose(self, values: Slots) -> Slots:
        """The other side's values in this side's slots."""
        return self.keep(self.cross(values))

    def tangent_times(self, u: Array, v: Array, a: Array, b: Array) -> tuple[Slots, Float[Array, "lines r"]]:
        """The entries E of a vᵀ + u bᵀ, and E v."""
        values = self.sample(a, v) + self.sample(u, b)
        return values, self.times(values, v)

    def keep(self, values: Array) -> Slots:
        """Zeroes the slots that hold no entry."""
        return jnp.where(self.mask, values, 0)

    def restrict(self, kept: Bool[Array, "chunks width"]) -> "Side":
        mask = self.mask & kept
        return dataclasses.replace(self, mask=mask, degrees=self.collect(mask.sum(1, dtype=jnp.int32)))


def slot_dot(first: Array, second: Float[Array, "chunks width r"]) -> Slots:
    """The inner product of two vectors in each slot. `first` may have width 1."""
    parts = (fused_sum(first[..., piece] * second[..., piece], 2) for piece in pieces(second.shape[2]))
    return jnp.asarray(sum(parts))


def chunk_sum(values: Slots, vectors: Float[Array, "chunks width r"]) -> Float[Array, "chunks r"]:
    """Σ value · vector over each chunk."""
    if values.shape[1] > MAX_FUSED:
        return jnp.einsum("ck,cka->ca", values, vectors)
    return fused_sum(values[..., None] * vectors, 1)


def chunk_gram(values: Slots, vectors: Float[Array, "chunks width r"]) -> Float[Array, "chunks r r"]:
    """Σ value · vector vectorᵀ over each chunk."""
    weighted = values[..., None] * vectors
    if values.shape[1] > MAX_FUSED:
        return jnp.einsum("cka,ckb->cab", weighted, vectors)
    return fused_sum(weighted[..., None] * vectors[:, :, None], 1)
