"""Signs that the noise is not as a noisy fit took it to be."""

import functools
from collections.abc import Iterator

import numpy as np

from jaxcomp.diagnosis.evidence import Evidence
from jaxcomp.likelihoods.contaminated import has_heavy_tails
from jaxcomp.support.wording import listed

MUCH_NOISE = 0.3  # of the values' standard deviation
HEAVY_SHAPE = 0.08  # below a Gaussian's, which is about where Laplace's distribution is
SWAMPED = 3  # times a column's standard deviation: noise under which nothing of it can be fitted
LEAST_EXPLAINED = 0.2  # of the variance. Fitting noise alone can explain about as much.
BY_CHANCE = 1e-3  # the probability of a needless warning
FEWEST = 5  # entries that tell a column's size


def other_likelihood(evidence: Evidence) -> Iterator[str]:
    solution, measured = evidence.solution, evidence.observed.measurements
    if solution.noise is None or evidence.is_exact:
        return
    values, fitted = evidence.probed.values, evidence.probed.fitted
    if solution._likelihood is not None:
        yield from filter(None, [solution._likelihood._misfit(values, fitted)])
        yield from _constant_lines(evidence)
    elif (measured and measured.likelihood) is None and np.all((values >= 0) & (values % 1 == 0)):
        if values.max() == 1:
            yield "All values are 0 or 1. For probabilities, pass likelihood=jaxcomp.likelihoods.Bernoulli()."
        elif _is_skewed(values) and (evidence.has_outliers or _has_heavy_tails(evidence)):
            yield (
                "The values look like counts, and under Gaussian noise the large ones look like outliers. Try "
                "likelihood=jaxcomp.likelihoods.Poisson() or NegativeBinomial()."
            )


def heavy_tails(evidence: Evidence) -> Iterator[str]:
    """Where the solver found much noise and no outliers."""
    solution = evidence.solution
    if solution.noise is None or evidence.is_exact or evidence.has_outliers or solution._likelihood is not None:
        return
    (rows, cols, values, fitted, levels), noise = evidence.probed, float(solution.noise)
    errors = (values - fitted) / noise / np.sqrt(levels)
    if MUCH_NOISE * np.std(values / noise) < 1 and all(_are_heavy_within(lines, errors) for lines in (rows, cols)):
        yield (
            "A few entries account for most of a large error, so they may be outliers that the solver could not "
            "set apart, and that spoil the result. Find them with solution.outlier_probability, insist with "
            "MessagePassing(outliers=True), or transform skewed values first."
        )


def little_explained(evidence: Evidence) -> Iterator[str]:
    solution = evidence.solution
    if not solution.noise or evidence.is_exact or evidence.has_outliers or solution._likelihood is not None:
        return
    _, _, values, fitted, _ = evidence.probed
    errors, values = (x / float(solution.noise) for x in (values - fitted, values))
    if np.var(errors) > (1 - LEAST_EXPLAINED) * np.var(values):
        yield (
            f"The fit explains under {LEAST_EXPLAINED:.0%} of the values' variation. The entries may be too few for "
            "their noise or their outliers, or the matrix may not be of low rank."
        )


def uneven_units(evidence: Evidence) -> Iterator[str]:
    if evidence.solution._likelihood is None and (is_swamped := swamped_columns(evidence)).any():
        yield (
            f"The columns differ so much in size that the noise of the large ones swamps "
            f"{listed('column', np.flatnonzero(is_swamped))}. Scale each column to a standard deviation of 1 first, "
            "or use jaxcomp.impute, which does."
        )


def swamped_columns(evidence: Evidence) -> np.ndarray:
    """The levels of the noise can differ only so far, and small columns then drown in the noise of large ones."""
    _, cols, values, fitted, levels = evidence.probed
    noise = float(evidence.solution.noise)  # type: ignore[arg-type]
    values, errors = values / noise, (values - fitted) / noise
    if not evidence.solution.converged:  # then the levels mean little, and what is left of the errors can go anywhere
        levels = np.full_like(levels, np.mean(errors**2))
    counts = np.bincount(cols)

    def mean(terms: np.ndarray) -> np.ndarray:
        return np.bincount(cols, terms) / np.maximum(counts, 1)

    variances = mean((values - mean(values)[cols]) ** 2)
    varies = (counts >= 2 * FEWEST) & (variances > np.finfo(values.dtype).eps * mean(values**2))
    is_swamped = varies & (SWAMPED**2 * variances < mean(levels))
    return is_swamped & (np.sum(is_swamped) > np.sum(varies) / 10)


def _constant_lines(evidence: Evidence) -> Iterator[str]:
    """One line cannot have a component to itself, so it differs from the others only as they do from each other."""
    rows, cols, values, *_ = evidence.probed
    for noun, lines in (("row", rows), ("column", cols)):
        one = np.zeros(lines.max() + 1)
        one[lines] = values
        is_constant = (np.bincount(lines, values != one[lines]) == 0) & (np.bincount(lines) >= 2 * FEWEST)
        if not is_constant[lines].all() and (chosen := is_constant[lines]).any():
            log_probs = evidence.solution.log_prob(rows[chosen], cols[chosen], values[chosen])
            if (unlikely := np.bincount(lines[chosen], log_probs) < np.log(BY_CHANCE / len(one))).any():
                yield (
                    f"The values do not vary in {listed(noun, np.flatnonzero(unlikely))}, which the fit finds very "
                    "unlikely. Its predictions there lean towards what is typical. Fill in that value yourself."
                )


def _has_heavy_tails(evidence: Evidence) -> bool:
    """Of errors that are large enough to matter."""
    values, errors = evidence.probed.values, evidence.probed.values - evidence.probed.fitted
    is_large = np.std(errors) > MUCH_NOISE * np.std(values)
    return bool(is_large and has_heavy_tails(errors, np.ones_like(errors), HEAVY_SHAPE, _dot))


def _dot(*factors: np.ndarray) -> float:
    return float(functools.reduce(np.multiply, factors).sum())


def _is_skewed(values: np.ndarray) -> bool:
    return bool(np.mean((values - values.mean()) ** 3) > np.std(values) ** 3)


def _are_heavy_within(lines: np.ndarray, errors: np.ndarray) -> bool:
    """Each line's errors count relative to their own mean size, so lines may differ in their noise."""
    counts = np.bincount(lines)[lines]
    sizes = np.bincount(lines, np.abs(errors))[lines] / counts
    weights = sizes**2 * (counts >= FEWEST)
    return bool(has_heavy_tails(errors / np.where(sizes > 0, sizes, 1), weights, HEAVY_SHAPE, _dot))
