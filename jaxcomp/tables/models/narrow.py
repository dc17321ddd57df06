"""The model of a table with few columns: a low-rank covariance, blended with a full one as far as that helps.

With few columns a whole covariance can be learned, and measured tables need it: their spectra have no gap.
Held-out cells set the blend, weigh what mixtures of Gaussians add, and calibrate the intervals. All of it is
NumPy, so nothing is compiled.
"""

from typing import NamedTuple

import numpy as np
import scipy.special

from jaxcomp.tables.models import covariances
from jaxcomp.tables.models.gaussian import VARIANCE_FLOOR, Gaussian, Rows
from jaxcomp.tables.models.leverage import Leverage
from jaxcomp.tables.models.mixtures import Mixture
from jaxcomp.tables.models.overlap import Overlap

HELD_OUT_SHARE = 0.1
MAX_FOLDS = 5
ENOUGH_HELD_OUT = 1000
# With fewer held-out errors, their quantiles say less than the Gaussian's do.
FEWEST_FOR_QUANTILES = 30
# Mixtures of these sizes are averaged. Held-out cells test the first alone, and must give it this weight.
MIXTURE_SIZES = 4, 2, 8
LEAST_TRUST = 0.3
FEWEST_TO_MIX = 30  # rows
# A column's own held-out errors set its intervals, and those of the table count for this many beside them.
POOLED_ERRORS = 20
TIED = 0.4  # a column's mean surprise: half of a Gaussian's
# The pattern does not determine a cell if it leaves this many times the variance that the column's known cells have
# given their rows, which doubles the interval, and a tenth of the column's standard deviation if the cause is
# that columns share no rows. Leverage reaches that in a chance extreme row, so there it takes a third.
MAGNIFIED, SOME_LEFT, MUCH_LEFT = 4, 0.01, 0.1


class NarrowModel(NamedTuple):
    gaussian: Gaussian
    rank: int
    surprises: np.ndarray  # held-out errors over their predicted standard deviations, in size
    counts: np.ndarray  # of the cells that each column was learned from
    share: float = 0.0  # of the full covariance
    mixtures: tuple[Mixture, ...] = ()
    trust: float = 0.0  # in the mixtures
    is_exact: bool = False
    widening: np.ndarray | float = 1.0  # for columns whose held-out errors were larger than the others'
    leverage: Leverage | None = None
    overlap: Overlap | None = None

    def predict(self, values: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The value of each missing cell, the half-width of its interval, and whether it is undetermined."""
        rows, is_open = Rows(values), np.zeros(values.shape, bool)
        mean, variance = rows.predict(self.gaussian)
        mean += sum(self.trust / len(self.mixtures) * (mixture.predict(rows) - mean) for mixture in self.mixtures)
        if self.overlap is not None:
            mean, variance, is_open = self.overlap.temper(rows, mean, variance)
        is_calibrated = len(self.surprises) >= max(FEWEST_FOR_QUANTILES, 2 / (1 - level))
        correction = np.quantile(self.surprises, level) / scipy.special.ndtri((1 + level) / 2) if is_calibrated else 1
        if self.leverage is None:  # as in older pickles
            variance = correction**2 * variance * (1 + 1 / self.counts)
        else:
            of_slopes, usual = self.leverage.of_slopes(mean, ~rows.known), MAGNIFIED * self.leverage.noise
            is_open &= variance > np.maximum(usual, SOME_LEFT)
            of_slopes[is_open] = 0  # their variance already takes those slopes for unknown
            is_open |= of_slopes > np.maximum(usual, MUCH_LEFT)
            variance = variance + of_slopes + self.leverage.of_extrapolation(mean)
            # Held-out errors may narrow what the fit explains, but a column's whole variance, of 1, is measured.
            factor = (correction * self.widening) ** 2
            variance *= factor + np.maximum(1 - factor, 0) * np.minimum(variance, 1)
        student = scipy.special.stdtrit(self.counts - 1, (1 + level) / 2)  # a column's spread is an estimate too
        return mean, student * np.sqrt(variance), is_open

    def on(self, rows: Rows) -> "NarrowModel":
        """With what the pattern of the rows that it was fitted to leaves open."""
        fit = rows, self.gaussian, self.rank
        return self._replace(leverage=Leverage.of(*fit), overlap=Overlap.of(*fit))

    def refit(self, values: np.ndarray) -> "NarrowModel":
        """Learns the covariance from scratch, with the same rank and weights."""
        rows = Rows(values)
        tolerance = covariances.SETTLED if self.is_exact else covariances.ROUGHLY_SETTLED
        gaussian = _blend(*_converged(rows, *_both(rows, self.rank, tolerance), self.rank), self.share)
        mixtures = tuple(Mixture.of(values, gaussian, len(mixture.parts)) for mixture in self.mixtures)
        return self._replace(gaussian=gaussian, counts=np.maximum(rows.known.sum(0), 2), mixtures=mixtures).on(rows)


class _Fold(NamedTuple):
    rows: Rows
    hidden: np.ndarray
    low: Gaussian
    full: Gaussian


def fit(values: np.ndarray, bound: int | None, start: Gaussian | None = None) -> NarrowModel:
    """Learns from standardised columns. With a bound on the rank, the low-rank model stands alone."""
    rows = Rows(values)
    full = covariances.full_rank(rows, start=start)
    low = covariances.best_low_rank(rows, full, bound)
    counts = rows.known.sum(0)
    if low.is_exact:
        polished = covariances.low_rank(rows, low.model, low.rank, covariances.POLISHED)
        gaussian = (polished if polished.is_exact else low).model
        return NarrowModel(gaussian, low.rank, np.zeros(0), counts, is_exact=True).on(rows)

    folds = [_fold(values, hidden, low.rank) for hidden in _held_out(values)]
    share = _best_share(values, folds) if bound is None else 0.0
    found, may_mix = [np.zeros((4, 0))], bound is None and values.shape[1] > 1 and len(values) >= FEWEST_TO_MIX
    for fold in folds:
        gaussian = _blend(fold.low, fold.full, share)
        mean, variance = fold.rows.predict(gaussian)
        uncertain = fold.hidden & (variance > 1e3 * VARIANCE_FLOOR)
        mixed = Mixture.of(fold.rows.values, gaussian, MIXTURE_SIZES[0]).predict(fold.rows) if may_mix else mean
        variance += Leverage.of(fold.rows, gaussian, low.rank).of_slopes(mean, fold.hidden)
        parts = values - mean, mixed - mean, np.sqrt(variance), np.indices(values.shape)[1]
        found.append(np.array([part[uncertain] for part in parts]))
    errors, offers, deviations, cols = np.concatenate(found, 1)
    gaussian = _blend(*_converged(rows, low.model, full, low.rank), share)
    trust = _weight(errors, offers) if offers.any() else 0.0
    trust *= trust >= LEAST_TRUST
    mixtures = tuple(Mixture.of(values, gaussian, size) for size in MIXTURE_SIZES if trust)
    surprises, widening = _by_column(np.abs(errors - trust * offers) / deviations, cols.astype(int), len(counts))
    # An average of several strays less than the one that was tested.
    model = NarrowModel(gaussian, low.rank, surprises, counts, share, mixtures, min(1.5 * trust, 1), widening=widening)
    return model.on(rows)


def _by_column(surprises: np.ndarray, cols: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray | float]:
    """The surprises on a common scale, and each column's factor on that.

    Columns that are tied exactly err by far less than the model allows, which says nothing of the others.
    """
    counts, totals = np.bincount(cols, minlength=width), np.bincount(cols, surprises, width)
    is_telling = (totals > TIED * counts)[cols]
    if not is_telling.any():
        return surprises, 1.0
    factors = np.maximum((totals / surprises[is_telling].mean() + POOLED_ERRORS) / (counts + POOLED_ERRORS), 1)
    return (surprises / factors[cols])[is_telling], factors


def _held_out(values: np.ndarray) -> list[np.ndarray]:
    """Disjoint sets of known cells, each of which leaves every column two. The order of columns has no say."""
    known, parts, random = ~np.isnan(values), round(1 / HELD_OUT_SHARE), np.random.default_rng(0)
    order = np.argsort(random.random(len(values)) @ np.nan_to_num(values))
    part = np.full(known.shape, -1)
    part[known[:, order]] = random.permutation(known.sum()) % parts
    part = part[:, np.argsort(order)]
    wanted = min(MAX_FOLDS, -(-ENOUGH_HELD_OUT * parts // known.sum()))
    sets = [(part == number) & ((known & (part != number)).sum(0) >= 2) for number in range(wanted)]
    return [hidden for hidden in sets if hidden.any()]


def _fold(values: np.ndarray, hidden: np.ndarray, rank: int) -> _Fold:
    rows = Rows(np.where(hidden, np.nan, values))
    return _Fold(rows, hidden, *_both(rows, rank, covariances.ROUGHLY_SETTLED))


def _both(rows: Rows, rank: int, tolerance: float) -> tuple[Gaussian, Gaussian]:
    full = covariances.full_rank(rows, tolerance)
    return covariances.low_rank(rows, full, rank, tolerance).model, full


def _converged(rows: Rows, low: Gaussian, full: Gaussian, rank: int) -> tuple[Gaussian, Gaussian]:
    """Where holes carry most of the information on a slope, the steps are short long before it is reached."""
    is_slow = Leverage.of(rows, low, rank).extrapolates(rows.predict(low)[0], ~rows.known)
    if not is_slow[rows.known.mean(0) >= covariances.RARE].any():  # rare columns have a faster step of their own
        return low, full
    low = covariances.low_rank(rows, low, rank, covariances.POLISHED).model
    return low, covariances.full_rank(rows, covariances.POLISHED, low)


def _best_share(values: np.ndarray, folds: list[_Fold]) -> float:
    """The weight of the full model that predicts the held-out cells best, or a half if they cannot tell."""
    needed, offered = [np.zeros(0)], [np.zeros(0)]
    for fold in folds:
        low, full = (fold.rows.predict(model)[0][fold.hidden] for model in (fold.low, fold.full))
        needed.append(values[fold.hidden] - low)
        offered.append(full - low)
    need, offer = np.concatenate(needed), np.concatenate(offered)
    return _weight(need, offer) if offer.any() else 0.5


def _weight(need: np.ndarray, offer: np.ndarray) -> float:
    """By least squares, under a prior that is as wide as the range from 0 to 1."""
    prior_weight = 4 * np.sum((need * offer) ** 2) / (offer @ offer)
    return float(np.clip((need @ offer + prior_weight / 2) / (offer @ offer + prior_weight), 0, 1))


def _blend(low: Gaussian, full: Gaussian, share: float) -> Gaussian:
    mean = (1 - share) * low.mean + share * full.mean
    return Gaussian(mean, (1 - share) * low.covariance + share * full.covariance)
