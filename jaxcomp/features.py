"""Features for `complete`, from the pattern of observed positions or from a graph. On the host, in SciPy."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from jaxcomp.matrices.inputs import as_observations
from jaxcomp.support import checks
from jaxcomp.support.tracing import is_traced

__all__ = ["of_graph", "of_pattern"]

PATTERN_VECTORS = 12
STRONG_VECTORS = 4  # Each group learns its own weight, so these stand apart from the weak ones.
SMALL = 120  # lines, for which a dense decomposition is as fast
ROUGHLY = 1e-3  # Any basis of about the right space will do.


def of_pattern(data: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """`(row_features, col_features)` from which entries are observed, whatever their values.

    What a person chose to rate says much about them. The features are each line's number of entries and the
    leading singular vectors of the pattern. `complete` tries them by itself when it learns the rank.

    Args:
        data: Anything that `complete` takes.
    """
    if is_traced(data):
        raise TypeError("of_pattern reads the positions on the host, so it cannot be traced. Call it outside jit.")
    observed = as_observations(data)
    return of_positions(*observed.to_entries()[:2], observed.shape)


def of_graph(adjacency: Any, count: int = 16) -> np.ndarray:
    """A group of features that vary smoothly along a graph of the rows, or of the columns.

    Args:
        adjacency: A square array or SciPy sparse matrix with the weight of each link, and 0 elsewhere.
            A link may be given in either direction or in both. Lines without links get NaN.
        count: The most features to give, smoothest first. A graph of many communities needs one for each.
    """
    links, count = _as_links(adjacency), checks.whole_number("count", count)
    degrees = links.sum(1)
    if not degrees.any():
        return np.full((len(degrees), 1), np.nan)
    scale = _scale(degrees, links.data.mean())
    normalised = scale @ links @ scale
    if len(degrees) <= max(SMALL, 2 * count):
        values, vectors = np.linalg.eigh(normalised.toarray())
    else:
        values, vectors = scipy.sparse.linalg.eigsh(normalised, count, which="LA", tol=ROUGHLY, v0=_start(len(degrees)))
    smoothest = np.argsort(-values)[: min(count, max(np.sum(values > ROUGHLY * values.max()), 1))]
    return np.where(degrees[:, None] > 0, scale @ vectors[:, smoothest], np.nan)


def of_positions(
    rows: np.ndarray, cols: np.ndarray, shape: tuple[int, int]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """`of_pattern` for lists of positions."""
    pattern = scipy.sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape)
    degrees = pattern.sum(1), pattern.sum(0)
    by_row, by_col = (_scale(own, own[own > 0].mean()) for own in degrees)
    normalised = by_row @ pattern @ by_col
    if min(shape) <= SMALL:
        short = normalised if shape[0] <= shape[1] else normalised.T
        squares, basis = np.linalg.eigh((short @ short.T).toarray())
        values, vectors = np.sqrt(np.maximum(squares, 0)), (basis, short.T @ basis)[:: 1 if short is normalised else -1]
    else:
        left, values, right = scipy.sparse.linalg.svds(
            normalised, PATTERN_VECTORS, tol=ROUGHLY**0.5, v0=_start(min(shape))
        )
        vectors = left, right.T
    leading = np.argsort(-values)[: min(PATTERN_VECTORS, np.sum(values > ROUGHLY * values.max()))]

    def groups(vectors: np.ndarray, degrees: np.ndarray) -> list[np.ndarray]:
        # Nothing is known of lines with fewer entries than any that has some.
        size = np.log(np.maximum(degrees, degrees[degrees > 0].min()))
        columns = np.column_stack([size, vectors[:, leading]])
        return [group for group in np.split(columns, [1 + STRONG_VECTORS], 1) if group.size]

    return groups(vectors[0], degrees[0]), groups(vectors[1], degrees[1])


def _scale(degrees: np.ndarray, more: float) -> scipy.sparse.dia_array:
    """Without `more`, the leading vectors would only mark stray bits of the graph (Qin and Rohe, 2013)."""
    return scipy.sparse.diags_array((degrees + more) ** -0.5)


def _start(length: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(length)


def _as_links(adjacency: Any) -> scipy.sparse.csr_array:
    """Symmetric, and without links from a line to itself."""
    if is_traced(adjacency):
        raise TypeError("of_graph reads the links on the host, so it cannot be traced. Call it outside jit.")
    if not scipy.sparse.issparse(adjacency):
        adjacency = checks.real_array("adjacency", adjacency)
    if adjacency.ndim != 2 or adjacency.shape[0] != adjacency.shape[1]:
        raise ValueError(
            f"adjacency has shape {adjacency.shape}, but it must be square. For a list of pairs, pass "
            "scipy.sparse.coo_array((numpy.ones(len(pairs)), pairs.T), shape=(lines, lines))."
        )
    links = scipy.sparse.coo_array(adjacency)
    weights = checks.real_array("adjacency", links.data).astype(float)
    if (bad := ~np.isfinite(weights) | (weights < 0)).any():
        first = np.argmax(bad)
        raise ValueError(
            f"adjacency[{links.row[first]}, {links.col[first]}] is {weights[first]}, but a link's weight must be "
            "finite and not negative. Use 0 where there is no link."
        )
    links = scipy.sparse.csr_array((weights * (links.row != links.col), (links.row, links.col)), links.shape)
    links.eliminate_zeros()
    return links.maximum(links.T)
