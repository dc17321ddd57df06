"""Fits a table on its own scale, on a warped one, or on both, as cells that were left out decide."""

from collections.abc import Callable, Iterator

import numpy as np

from jaxcomp.tables import fitting, held_out, limits
from jaxcomp.tables.entries import Entries, by_column
from jaxcomp.tables.fitting import DEFAULT_LEVEL, TableFit
from jaxcomp.tables.models.curves import Warp
from jaxcomp.tables.models.warping import Menu, Sketch

CLEARLY_WORSE = 1.5
# The columns of a wide table have curves of their own if they typically have this many values.
ENOUGH_FOR_A_CURVE = 50
MOST_FOR_A_CURVE = 20_000
# A warp of a wide table costs further fits. It is tried if the part of the values' variance that is not linear in
# their images is at least this share of the part that the plain fit leaves.
WORTH_TRYING = 0.1


def of_narrow(values: np.ndarray, rank: int | None, plain: Sketch, warped: Sketch) -> tuple[TableFit, ...]:
    """The fits to average. Each known cell is predicted from the rest of its row, on either scale and on both."""
    share = 0.0
    if not warped.warp.is_straight:
        loss = _loss(Entries.of(values), warped.warp)
        own, curved = plain.leave_one_out(values), warped.leave_one_out(values)
        share = min((0, 0.5, 1), key=lambda share: loss(own + share * (curved - own)))
        if loss(own) > CLEARLY_WORSE * loss(curved):
            return (fitting.fit_narrow(values, rank, warped.warp, warped.gaussian),)
    # A sketch cannot tell that a fit will turn out exact, so in a close race the table's own scale gets a full one.
    first = fitting.fit_narrow(values, rank, None, plain.gaussian)
    if share == 0 or first.model.is_exact:
        return (first,)
    second = fitting.fit_narrow(values, rank, warped.warp, warped.gaussian)
    return (second,) if share == 1 or second.model.is_exact else (first, second)


def of_wide(known: Entries, rank: int | None) -> TableFit:
    """The fit on the best scale."""
    plain = fitting.fit_wide(known, rank, None)
    warp = _best_warp(known, rank, plain)
    return plain if warp is None else fitting.fit_wide(known, rank, warp)


def _best_warp(known: Entries, rank: int | None, plain: TableFit) -> Warp | None:
    """Rivals are fitted without a tenth of the cells, and judged on those."""
    left = plain.model.unexplained(plain.standardise(known.values, known.cols)) if plain.model else 0
    rivals = [warp for warp in _warps(known) if _curvature(known, warp) > WORTH_TRYING * left] if left else []
    hidden = held_out.at_random(known.cols, seed=0)
    if not rivals or not hidden.any():
        return None
    kept, tested = known.pick(~hidden), known.pick(hidden)
    loss = _loss(tested, rivals[0], known)
    return min(
        [None, *rivals], key=lambda warp: loss(fitting.fit_wide(kept, rank, warp).at(*tested[:2], DEFAULT_LEVEL)[0])
    )


def _loss(tested: Entries, warp: Warp, known: Entries | None = None) -> Callable[[np.ndarray], float]:
    """Of guesses at some cells. It counts on both scales: on a skewed one, the few largest cells would decide alone."""
    known, cols = known or tested, tested.cols
    if not known.summary.differ_in_units and len(warp.curves) == 1:
        known, cols = known._replace(cols=np.zeros_like(known.cols)), np.zeros_like(cols)
    ends, images = limits.extremes(known), warp.forward(tested.values, cols)
    own, curved = (each.summary.own_units.scale[cols] for each in (known, _warped(known, warp)))

    def loss(guess: np.ndarray) -> float:
        guess = ends.clip(guess, cols)
        return float(
            np.mean(abs(guess - tested.values) / own) * np.mean(abs(warp.forward(guess, cols) - images) / curved)
        )

    return loss


def _warps(known: Entries) -> Iterator[Warp]:
    """The logarithm, and the curves that suit the values best on their own."""
    random, summary = np.random.default_rng(0), known.summary

    def menu(values: np.ndarray) -> Menu:
        ends = [values.min(), values.max()]
        return Menu(values if len(values) <= MOST_FOR_A_CURVE else np.r_[ends, random.choice(values, MOST_FOR_A_CURVE)])

    whole = menu(known.values)
    if whole.logarithm:
        yield Warp((whole.curves[whole.logarithm],))
    if summary.differ_in_units or np.median(summary.count) >= ENOUGH_FOR_A_CURVE:
        chosen = [whole.curves[0]] * known.shape[1]
        for col, places in by_column(known.cols):
            own = menu(known.values[places])
            chosen[col] = own.curves[own.alone()]
        yield Warp(tuple(chosen))
    elif whole.alone() not in (0, whole.logarithm):
        yield Warp((whole.curves[whole.alone()],))


def _warped(known: Entries, warp: Warp) -> Entries:
    return known._replace(values=warp.forward(known.values, known.cols))


def _curvature(known: Entries, warp: Warp) -> float:
    """The share of the variance within columns that is not linear in the images."""
    own, curved = (each.summary.own_units.standardise(each.values, each.cols) for each in (known, _warped(known, warp)))
    return float(1 - (own @ curved) ** 2 / ((own @ own) * (curved @ curved))) if own.any() and curved.any() else 0.0
