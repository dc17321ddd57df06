"""What else is known of the rows or the columns, checked and put in common units."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float

from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg import thin
from jaxcomp.support import checks, labels
from jaxcomp.support.labels import Labels
from jaxcomp.support.tracing import AnyArray, is_traced, namespace

MOSTLY_NOISE = 0.25  # of the values' variance. With less error the entries determine the lines, and priors gain little.

Groups = tuple[Sequence[AnyArray], Sequence[AnyArray]]  # of the rows, and of the columns


class Units(eqx.Module):
    """Turns features as they were given into columns of a design."""

    centre: Float[Array, " given"]
    size: Float[Array, " given"]
    rotation: Float[Array, "given columns"] | None  # onto fewer columns, where a group has more than there are lines

    @full_precision
    def design(self, given: Float[Array, "lines given"]) -> Float[Array, "lines columns"]:
        """NaN becomes the mean."""
        standard = (jnp.where(jnp.isnan(given), self.centre[None], given) - self.centre[None]) / self.size[None]
        return standard if self.rotation is None else standard @ self.rotation


class Features(eqx.Module):
    """Of one side. Each group has columns of its own in `design`, after a first column of ones.

    Attributes:
        units: Of the leading groups, which the caller gave. Any others come from the pattern, and new lines lack them.
    """

    design: Float[Array, "lines columns"]
    widths: tuple[int, ...] = eqx.field(static=True)
    units: Units | None
    is_missing: Bool[Array, "lines given"]
    is_finite: Bool[Array, ""]

    @classmethod
    def of(cls, given: Sequence[AnyArray], dtype: Any, derived: Sequence[AnyArray] = ()) -> "Features | None":
        groups = [*given, *derived]
        if not groups:
            return None
        xp = namespace(groups)
        values = xp.concatenate(groups, 1)
        standard, centre, size = _standardised(xp.where(xp.isinf(values), np.nan, values))
        parts = xp.split(standard, np.cumsum([group.shape[1] for group in groups[:-1]], dtype=int), 1)
        turns = [_row_space(part) for part in parts]
        parts = [
            part if turn is None else full_precision(xp.matmul)(part, turn)
            for part, turn in zip(parts, turns, strict=True)
        ]
        design = xp.concatenate([xp.ones_like(standard[:, :1]), *parts], 1)

        units, count = None, sum(group.shape[1] for group in given)
        if given:
            rotation = None
            if any(turn is not None for turn in turns[: len(given)]):
                blocks = (
                    np.eye(group.shape[1]) if turn is None else turn for group, turn in zip(given, turns, strict=False)
                )
                rotation = jax.scipy.linalg.block_diag(*(jnp.asarray(block, dtype) for block in blocks))
            units = Units(jnp.asarray(centre[:count].astype(dtype)), jnp.asarray(size[:count].astype(dtype)), rotation)
        widths = tuple(part.shape[1] for part in parts)
        return cls(
            jnp.asarray(design.astype(dtype)),
            widths,
            units,
            jnp.asarray(xp.isnan(values[:, :count])),
            jnp.asarray(~xp.isinf(values).any()),
        )

    @property
    def given_columns(self) -> int:
        """Of the design, with the ones."""
        if self.units is None:
            return 1
        return 1 + (len(self.units.centre) if self.units.rotation is None else self.units.rotation.shape[1])


def are_given(features: tuple[Features | None, Features | None]) -> bool:
    return any(side is not None and side.units is not None for side in features)


def are_derived(features: tuple[Features | None, Features | None]) -> bool:
    """Whether any come from the pattern. Those are added only to data that are mostly noise, such as ratings."""
    return any(side is not None and side.design.shape[1] > side.given_columns for side in features)


def as_groups(name: str, given: Any, lines: int, dtype: Any, order: Labels | None = None) -> list[AnyArray]:
    """Matrices with a row for each line. A frame whose index holds the labels `order` is put in that order."""
    items = _items(given, lines)
    names = [f"{name}[{place}]" for place in range(len(items))] if items is given else [name] * len(items)
    groups = [_as_matrix(own, item, lines, dtype, order) for own, item in zip(names, items, strict=True)]
    return [group for group in groups if group.shape[1]]


def labels_of(given: Any, lines: int) -> Labels | None:
    """Of all the features, if every group is a data frame."""
    found = [labels.of_columns(item) if np.ndim(item) == 2 else None for item in _items(given, lines)]
    return None if not found or None in found else tuple(label for group in found for label in group or ())


def for_new_rows(given: Any, lines: int, units: Units, wanted: Labels | None, order: Labels | None) -> Array:
    """The features of rows that a fit has not seen, in the order of those that it has."""
    dtype, found = units.centre.dtype, labels_of(given, lines)
    if lines == 1 and len(items := _items(given, lines)) == 1 and np.ndim(items[0]) == 1:
        given, found = checks.real_array("features", items[0])[None], labels.of_columns(items[0])
    groups = as_groups("features", given, lines, dtype, order)
    values = namespace(groups).concatenate([np.zeros((lines, 0), dtype), *groups], 1)
    values = labels.in_order("features", values, found, wanted)
    if values.shape[1] != len(units.centre):
        raise ValueError(
            f"features has {values.shape[1]} columns, but the fit had {len(units.centre)} row_features. Give the "
            "same ones in the same order, with NaN for those that are not known."
        )
    return jnp.asarray(values, dtype)


def _items(given: Any, lines: int) -> Any:
    """A list is one of groups unless it reads as the rows of a matrix."""
    if not isinstance(given, list | tuple):
        return [] if given is None else [given]
    shapes = [getattr(item, "shape", ()) for item in given]
    are_columns = len(given) != lines and all(shape == (lines,) for shape in shapes)
    return given if are_columns or any(len(shape) > 1 for shape in shapes) else [given]


def _as_matrix(name: str, item: Any, lines: int, dtype: Any, order: Labels | None) -> AnyArray:
    if scipy.sparse.issparse(item):
        checks.fits_in_memory(
            f"{name} as an array",
            8 * np.prod(item.shape, dtype=float),
            "For a graph, pass jaxcomp.features.of_graph of it. Otherwise reduce its columns first.",
        )
        item = item.toarray()
    array = checks.real_array(name, item)
    if np.ma.isMaskedArray(item):
        array = np.where(np.ma.getmaskarray(item), np.nan, array)
    if array.ndim not in (1, 2) or len(array) != lines:
        hint = "Transpose it." if array.shape[1:] == (lines,) else "Use NaN where a feature is not known."
        raise ValueError(f"{name} has shape {array.shape}, but it needs one row for each of {lines} lines. {hint}")
    if not is_traced(array) and (bad := np.abs(array) > np.finfo(dtype).max).any():
        place, subscript = checks.place(bad)
        raise ValueError(
            f"{name}{subscript} is {array[place]}, but features must be finite in {np.dtype(dtype)}. Correct it, or "
            "use NaN where it is not known."
        )
    index = labels.of_rows(item)
    if index and order and index != order and len(set(index)) == lines and set(index) == set(order):
        array = labels.in_order(name, array.T, index, order).T
    return array.reshape(lines, -1) if array.size else np.zeros((lines, 0))


def _standardised(values: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Columns of mean 0 and variance 1, with their centres and sizes. Constants and NaN become 0."""
    xp, is_known = namespace(values), values == values
    frozen = jax.lax.stop_gradient if xp is jnp else np.asarray
    # Measured from a value of its own and against its range, a constant is exactly 0 and no square overflows.
    top = frozen(xp.where(is_known.any(0), xp.max(xp.where(is_known, values, -np.inf), 0), 0))[None]
    shifted = xp.where(is_known, values, top) - top
    reach = frozen(-shifted.min(0, keepdims=True))
    varies = reach > 10 * np.finfo(values.dtype).eps * abs(top)
    reach = xp.where(varies, reach, 1)
    shifted = varies * shifted / reach
    count = xp.maximum(is_known.sum(0, keepdims=True), 1).astype(values.dtype)
    mean = shifted.sum(0, keepdims=True) / count
    centred = is_known * (shifted - mean)
    deviation = xp.sqrt(xp.where(varies, (centred**2).sum(0, keepdims=True) / count, 1))
    # A feature that never varied says nothing, whatever value a new line has.
    return centred / deviation, (top + reach * mean)[0], xp.where(varies, reach * deviation, np.inf)[0]


def _row_space(group: AnyArray) -> AnyArray | None:
    """A ridge regression sees only the inner products of the lines, which this basis keeps, to first order too."""
    if group.shape[1] <= len(group):
        return None
    return thin.qr(jax.lax.stop_gradient(group).T)[0] if is_traced(group) else np.linalg.qr(group.T)[0]
