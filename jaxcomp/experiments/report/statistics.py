"""Confidence intervals for success rates, and for the point where a rate crosses one half."""

import numpy as np

Z_95 = 1.959963984540054  # the standard normal's 97.5% point

# The logistic curves that are compared: crossings in steps of this share of the range, and out to as far
# again on either side, with slopes from nearly flat to a step between two neighbouring crossings.
RESOLUTION = 1e-3
SLOPES = np.geomspace(1e-2, 1e4, 121)
SMALLEST, LARGEST = 1e-17, 1e8  # errors are clipped to what a logarithmic axis can show


def wilson(successes: np.ndarray, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Wilson's 95% interval for a binomial rate. Unlike the normal one it has a width at 0% and 100%."""
    middle = successes + Z_95**2 / 2
    radius = Z_95 * np.sqrt(successes * (trials - successes) / trials + Z_95**2 / 4)
    return (middle - radius) / (trials + Z_95**2), (middle + radius) / (trials + Z_95**2)


def crossing(x: np.ndarray, successes: np.ndarray, trials: np.ndarray) -> tuple[float, float, float]:
    """Where a success rate that rises with x crosses one half, and a 95% interval, by profile likelihood.

    The curve is logistic. Profiling stays sound where the usual fit has no answer: if all trials fail up to
    one x and succeed from the next, the interval is that gap and the estimate its middle. A value that
    the data do not place inside the range of x is infinite.
    """
    low, span = x.min(), np.ptp(x)
    candidates = np.arange(-1, 2, RESOLUTION) + RESOLUTION / 2
    distance = ((x - low) / span)[None] - candidates[:, None]
    likelihood = np.full(len(candidates), -np.inf)
    for slope in SLOPES:
        logit = slope * distance
        likelihood = np.maximum(likelihood, logit @ successes - np.logaddexp(0, logit) @ trials)

    def in_units(candidate: float) -> float:
        return -np.inf if candidate < 0 else np.inf if candidate > 1 else float(low + span * candidate)

    best = candidates[likelihood >= likelihood.max() - 1e-6]
    plausible = candidates[likelihood >= likelihood.max() - Z_95**2 / 2]
    return in_units((best[0] + best[-1]) / 2), in_units(plausible[0]), in_units(plausible[-1])


def quartiles(values: np.ndarray) -> np.ndarray:
    """Along the first axis. NaN counts as the largest error."""
    return np.percentile(np.clip(np.nan_to_num(values, nan=LARGEST), SMALLEST, LARGEST), [25, 50, 75], axis=0)


def known_quartiles(values: np.ndarray) -> np.ndarray:
    """Of a measure that can have any sign and size. Trials without a finite one are left out."""
    known = values[np.isfinite(values)]
    return np.percentile(known, [25, 50, 75]) if len(known) else np.full(3, np.nan)


def spans_decades(values: np.ndarray) -> bool:
    """Whether a linear scale would hide the small ones."""
    known = values[np.isfinite(values)]
    return bool(len(known) and 0 < 100 * known.min() < known.max())
