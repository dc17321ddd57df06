"""Two estimates of the covariance between standardised columns, both by expectation maximisation.

`low_rank` is factor analysis: a few components, and a noise level for each column. It is the best there
is when the table is of low rank. `full_rank` also keeps the many weak ties that measured columns have.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcomp.tables.models.gaussian import VARIANCE_FLOOR, Gaussian, Rows

# The change of the covariance in one step at which a fit ends, one that only serves a comparison, and a first look.
SETTLED = 5e-3
ROUGHLY_SETTLED = 2e-2
SKETCHED = 4e-2
POLISHED = 2e-4  # for a fit that has turned out exact, or that extrapolates
MAX_STEPS = 1000
# Once the fast directions have settled, every step falls short. Lengthening it is stable below a factor of 2.
PLAIN_STEPS = 8
OVERSHOOT = 1.7
# The share of the ridge that is the same for all columns. The rest follows each column's own noise.
SHARED_RIDGE = 0.5
# A column's noise level is drawn to the common one with the weight of this many cells.
SHARED_NOISE_CELLS = 10
# A step moves a column only by the share of its cells that is known. Below this share, the column is also
# regressed on its own rows alone, which has the same fixed point and reaches it far sooner.
RARE = 0.15
# The search for the rank ends after this many ranks that did no better.
PATIENCE = 3
# A table that asks for more components than this, and for this share of its columns, has no gap in its spectrum.
# Factor analysis then creeps on for ever as single columns lose their noise, and the ranks nearby do equally well.
FEW_COMPONENTS = 8
NO_GAP = 0.3
# Such a fit goes on only while the whole noise falls by this share a step, as on the way to an exact one.
STILL_FALLING = 0.005


class Factors(NamedTuple):
    model: Gaussian
    rank: int
    noise: np.ndarray  # the variance of each column that the components leave

    @property
    def is_exact(self) -> bool:
        return bool(self.noise.max() < 100 * VARIANCE_FLOOR)


def full_rank(rows: Rows, tolerance: float = 2 * SETTLED, start: Gaussian | None = None) -> Gaussian:
    """The covariance with a ridge that is learned too, and that vanishes if the table is exactly of low rank.

    The ridge is an inverse-Wishart prior of the fewest degrees of freedom that give it a mean.
    """
    count, width = rows.values.shape
    rare = {col: Rows(rows.values[seen]) for col, seen in enumerate(rows.known.T) if 1 < seen.sum() < RARE * count}
    if len(rare) == width:
        rare = {}  # then there is no rest to regress on

    def maximise(rows: Rows, model: Gaussian) -> tuple[np.ndarray, np.ndarray]:
        count, (mean, scatter) = len(rows.values), rows.moments(model)
        unexplained = 1 / np.diag(model.precision)
        ridge = (width + 2) * ((1 - SHARED_RIDGE) * unexplained + SHARED_RIDGE * unexplained.mean())
        added_rows = ridge.sum() / max(np.trace(model.covariance), VARIANCE_FLOOR)
        return mean, (count * scatter + np.diag(ridge)) / (count + added_rows)

    def step(model: Gaussian) -> Gaussian:
        model = Gaussian(*maximise(rows, model))
        for col, own_rows in rare.items():
            model = _with_regression(model, col, Gaussian(*maximise(own_rows, model)))
        return model

    return _settle(step, start or Gaussian(np.zeros(width), np.eye(width)), tolerance)


def low_rank(rows: Rows, start: Gaussian, rank: int, tolerance: float = SETTLED) -> Factors:
    """Factor analysis at one rank."""
    count, cells = len(rows.values), rows.known.sum(0)
    noise, totals = np.ones(len(cells)), []

    def project(mean: np.ndarray, scatter: np.ndarray) -> Gaussian:
        nonlocal noise
        for _ in range(2):
            loadings = _leading_components(scatter, noise, rank)
            left = np.diag(scatter) - np.sum(loadings**2, 1)
            pooled = (cells * left + SHARED_NOISE_CELLS * left.mean()) / (cells + SHARED_NOISE_CELLS)
            noise = np.maximum(pooled, VARIANCE_FLOOR)
        totals.append(noise.sum())
        return Gaussian(mean, loadings @ loadings.T + np.diag(noise))

    def step(model: Gaussian) -> Gaussian:
        mean, scatter = rows.moments(model)
        # Each column's loadings and mean soak up the noise of rank + 1 rows, which is put back.
        return project(mean, scatter + np.diag(noise) * min((rank + 1) / count, 0.5))

    def has_stalled() -> bool:
        is_late = len(totals) > PLAIN_STEPS + 2 and not _has_gap(rank, len(cells))
        return bool(is_late and totals[-1] > (1 - STILL_FALLING) ** 2 * totals[-3])

    model = _settle(step, project(start.mean, start.covariance), tolerance, has_stalled)
    return Factors(model, rank, noise)


def best_low_rank(rows: Rows, start: Gaussian, bound: int | None) -> Factors:
    """Factor analysis at the rank, up to `bound`, that the Bayesian information criterion prefers."""
    count, width = rows.values.shape
    ranks = [rank for rank in range(width if bound is None else min(bound + 1, width)) if _can_test(rows, rank)] or [0]

    def score(factors: Factors) -> float:
        loadings = factors.rank * (width - (factors.rank - 1) / 2)
        return rows.deviance(factors.model) + np.log(max(count, width)) * loadings

    # One step at each rank finds the neighbourhood, and full fits walk from there.
    scores: list[float] = []
    for rank in ranks:
        scores.append(score(low_rank(rows, start, rank, tolerance=np.inf)))
        if rank >= np.argmin(scores) + PATIENCE:
            break
    best = low_rank(rows, start, int(np.argmin(scores)))
    if not (best.is_exact or _has_gap(best.rank, width)):
        return best
    best_score, first = score(best), best.rank
    for direction in (-1, 1):
        while best.rank + direction in ranks and (direction < 0 or (best.rank >= first and not best.is_exact)):
            rival = low_rank(rows, best.model if direction < 0 else start, best.rank + direction)
            if (rival_score := score(rival)) >= best_score:
                break
            best, best_score = rival, rival_score
    return best


def _has_gap(rank: int, width: int) -> bool:
    return rank <= max(FEW_COMPONENTS, NO_GAP * width)


def _with_regression(model: Gaussian, col: int, source: Gaussian) -> Gaussian:
    """The same model of the other columns, with this one depending on them as it does in `source`."""
    mixing = np.eye(len(model.mean))
    mixing[col] -= source.precision[col] / source.precision[col, col]
    covariance = mixing @ model.covariance @ mixing.T
    covariance[col, col] += 1 / source.precision[col, col]
    return Gaussian(source.mean + mixing @ (model.mean - source.mean), covariance)


def _can_test(rows: Rows, rank: int) -> bool:
    """Whether cells are left over once the rows and the columns have taken their degrees of freedom."""
    spare = np.maximum(rows.known.sum(1) - rank, 0).sum()
    return bool(spare > (rank + 1) * (rows.values.shape[1] - rank))


def _leading_components(scatter: np.ndarray, noise: np.ndarray, rank: int) -> np.ndarray:
    """The loadings of greatest likelihood, if the noise variances are known up to a common factor."""
    deviation = np.sqrt(noise / noise.max())[:, None]
    variances, axes = np.linalg.eigh(scatter / deviation / deviation.T)
    rest = len(variances) - rank
    return deviation * axes[:, rest:] * np.sqrt(np.maximum(variances[rest:] - max(variances[:rest].mean(), 0), 0))


def _settle(
    step: Callable[[Gaussian], Gaussian], model: Gaussian, tolerance: float, has_stalled: Callable[[], bool] = bool
) -> Gaussian:
    stepped = model
    for number in range(MAX_STEPS):
        before, stepped = stepped, step(model)
        # At the floor of the variances, a lengthened step is undone each time and only the results stand still.
        if min(stepped.distance(model), stepped.distance(before)) < tolerance or has_stalled():
            break
        model = stepped if number < PLAIN_STEPS else model.towards(stepped, OVERSHOOT)
        if model.variances[-1] > 2 * stepped.variances[-1]:  # near the floor, the geodesic magnifies rounding
            model = stepped
    return stepped
