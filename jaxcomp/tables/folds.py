"""Chooses which of a long table's three labels names the columns of its matrix, by held-out cells."""

import numpy as np

from jaxcomp.tables import held_out
from jaxcomp.tables.models import covariances
from jaxcomp.tables.models.gaussian import Rows
from jaxcomp.tables.roles import Columns, Roles
from jaxcomp.tables.units import Summary

# With a sample of this many of each label's names, every fold is a narrow table, and nothing is compiled.
MOST_NAMES = 48
# The last label names the columns unless another lowers the error by a tenth, which chance does not on this many cells.
CLEARLY_BETTER, FEWEST_TESTED = 0.9, 20


def best(columns: Columns, roles: Roles, values: np.ndarray) -> Roles:
    if not roles.is_guessed or len(roles.rows) != 2:
        return roles
    keys, random = (*roles.rows, roles.col), np.random.default_rng(0)
    sizes = [len(columns.labels(key).names) for key in keys]
    codes = np.array(
        [random.permutation(size)[columns.labels(key).codes] for key, size in zip(keys, sizes, strict=True)]
    )
    is_sampled, shape = np.all(codes < MOST_NAMES, 0), np.minimum(sizes, MOST_NAMES)
    tensor, is_blank = np.full(shape, np.nan), np.zeros(shape, bool)
    tensor[*codes[:, is_sampled]], is_blank[*codes[:, is_sampled]] = values[is_sampled], True
    wanted = np.isnan(tensor) & (is_blank if np.isnan(values).any() else True)

    # Holes are lent along the longest axis, so that those which span either of the others still do.
    places = _unfolded(np.arange(tensor.size).reshape(shape), int(np.argmax(sizes)))
    hidden, tested = (places[mask] for mask in held_out.like_holes(tensor.flat[places], wanted.flat[places]))
    if len(tested) < FEWEST_TESTED:
        return roles
    truth, tensor.flat[hidden] = tensor.flat[tested], np.nan
    errors = np.abs([_filled(tensor, axis).flat[tested] - truth for axis in range(3)])
    # Cells may differ in their units, so each counts by its share of the three errors.
    shares = np.sum(errors / np.maximum(errors.sum(0), np.finfo(float).tiny), 1)
    col = keys[np.argmin(shares)] if shares.min() < CLEARLY_BETTER * shares[-1] else roles.col
    return roles._replace(rows=tuple(key for key in keys if key != col), col=col)


def _unfolded(tensor: np.ndarray, axis: int) -> np.ndarray:
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


def _filled(tensor: np.ndarray, axis: int) -> np.ndarray:
    """By a quick fit of one unfolding, whose shorter side makes the columns."""
    places = _unfolded(np.arange(tensor.size).reshape(tensor.shape), axis)
    places = places.T if len(places) < places.shape[1] else places
    table, cols, result = tensor.flat[places], np.arange(places.shape[1]), np.empty_like(tensor)
    units = Summary.of_table(table).own_units
    rows = Rows(units.standardise(table, cols))
    gaussian = covariances.full_rank(Rows(rows.values[rows.known.any(1)]), covariances.SKETCHED)
    result.flat[places] = units.restore(rows.predict(gaussian)[0], cols)
    return result
