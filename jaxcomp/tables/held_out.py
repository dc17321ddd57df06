"""Chooses the known cells to hide from a fit, and to test it on."""

import numpy as np

from jaxcomp.tables.units import Summary

SHARE = 0.1
FEWEST = 2
# A column with holes gives as many cells as it has holes, or this many, which measure an error to a tenth. It keeps
# two thirds, for the fit to be nearly as good as the real one.
ENOUGH = 50
# These bound the time of the search for similar rows.
MOST_PATTERNS = 1000
SEARCHED_CELLS, FEWEST_SEARCHED_ROWS = 100_000, 100
# The squared distance that a cell counts for if a row lacks it: twice that between two standardised cells at random.
UNKNOWN = 4


def at_random(cols: np.ndarray, seed: int) -> np.ndarray:
    """Picks among cells, given by their columns, so that every column keeps one. None, if there are too few."""
    hidden = np.random.default_rng(seed).permutation(len(cols)) < round(SHARE * len(cols))
    hidden &= np.isin(cols, cols[~hidden])
    return hidden & (hidden.sum() >= FEWEST)


def like_holes(table: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells to hide, and those of them to test, which stand for the `wanted` holes.

    A row with such a hole lends its pattern to its nearest neighbour that knows the cell. So blocks are tested as
    blocks, and holes beyond the known rows are tested at the edge of those.
    """
    random, known, summary = np.random.default_rng(0), ~np.isnan(table), Summary.of_table(table)
    hidden, tested = np.zeros((2, *table.shape), bool)
    donors = random.permutation(np.flatnonzero(wanted.any(1)))[:MOST_PATTERNS]
    pool = random.permutation(len(table))[: max(SEARCHED_CELLS // table.shape[1], FEWEST_SEARCHED_ROWS)]
    lent, searched = (summary.own_units.standardise(table[rows], np.arange(table.shape[1])) for rows in (donors, pool))
    is_free, left, budget = known[pool], summary.count.copy(), max(SHARE * known.sum(), FEWEST)
    least = left - np.minimum(left // 3, np.maximum(wanted.sum(0), ENOUGH))
    for turn in np.resize(np.arange(len(donors)), MOST_PATTERNS if len(donors) else 0):
        own, has_room = known[donors[turn]], (left > least) & is_free.any(0)
        if summary.count.sum() - left.sum() >= budget:
            break
        if not len(cols := np.flatnonzero(wanted[donors[turn]] & has_room)):
            continue
        col = random.choice(cols)
        free = np.flatnonzero(is_free[:, col])
        distances = np.nan_to_num((searched[np.ix_(free, own)] - lent[turn, own]) ** 2, nan=UNKNOWN).sum(1)
        is_free[nearest := free[np.argmin(distances)]] = False
        row = pool[nearest]
        # The neighbour has holes of its own. So it loses the cells that mostly go missing with this one, and of the
        # lender's other holes only as many as leave it the same number of cells.
        goes_along = 2 * known[donors[wanted[donors, col]]].mean(0) < summary.count / len(table)
        spare = np.flatnonzero(known[row] & ~own)
        order = np.lexsort((random.random(len(spare)), ~goes_along[spare], spare != col))
        lost = spare[order[: max(goes_along[spare].sum(), known[row].sum() - own.sum())]]
        if np.all(2 * (left[lost] - 1) > summary.count[lost]):
            hidden[row, lost], tested[row, lost] = True, wanted[donors[turn], lost]
            left[lost] -= 1
    return hidden, tested & (tested.sum() >= FEWEST)
