"""When a trial counts as recovered. Unless the caller gives a bound, it follows the noise and the weakest component."""

import functools
from typing import NamedTuple

import numpy as np

from jaxcomp.experiments.problems import spectra
from jaxcomp.experiments.report import file_format
from jaxcomp.experiments.report.file_format import Columns
from jaxcomp.results.status import EXACT_FIT

SUCCESS = 1e-4
NOISE_FACTOR = 2  # least squares on noisy data errs by less than this many noise levels, except on the fewest entries
DISCRETE_SUCCESS = 0.5  # Bits and counts allow no exact recovery. This error leaves a quarter of the variance.
# Shares of the weakest component. A fit that lacks it errs by all of it at least (Eckart and Young), so the first asks
# for one digit of it. Where noise or rounding leaves no such digit, the second still asks that it is there.
RIGHT, PRESENT = 0.1, 0.9


class Success(NamedTuple):
    """A trial counts if that column is below the bound."""

    bound: float | None = None
    value: str = "error"


def measure(table: Columns, value: str) -> np.ndarray:
    if value not in (known := ["error", "residual", *file_format.metrics(table)]):
        raise ValueError(f"value must be one of {', '.join(known)}, but it is {value!r}.")
    return table[value]


def recovered(table: Columns, success: Success) -> np.ndarray:
    (bound, value), found = success, measure(table, success.value)
    if bound is None and value != "error":
        raise ValueError(f"Only the error has a default bound. Give success, the {value} below which a trial counts.")
    if bound is None:
        return (found < _bounds(table)) & ~_lacks_rank(table)
    if not bound > 0 and value == "error":
        raise ValueError(f"success is the error below which a trial counts, so it must be positive, not {bound}.")
    return found < bound


def criterion(table: Columns, success: Success) -> str:
    if success.bound is not None:
        return f"{success.value} < {success.bound:g}"
    is_discrete, bounds = _is_discrete(table), _bounds(table)
    text = f"error < {DISCRETE_SUCCESS if is_discrete.all() else SUCCESS:g}"
    text += f" or {NOISE_FACTOR} times the noise" * bool((NOISE_FACTOR * table["noise"] > SUCCESS).any())
    text += f" or {DISCRETE_SUCCESS} if discrete" * bool(is_discrete.any() and not is_discrete.all())
    if (is_lowered := bounds < _usual(table)).any():
        text += f" or down to {bounds[is_lowered].min():.2g} for a weak component"
    return text + ", with all components" * bool(_lacks_rank(table).any())


def _usual(table: Columns) -> np.ndarray:
    return np.where(_is_discrete(table), DISCRETE_SUCCESS, np.fmax(SUCCESS, NOISE_FACTOR * table["noise"]))


def _bounds(table: Columns) -> np.ndarray:
    """A component below the noise is not asked for. In bits and counts the noise is as large as the whole matrix."""
    is_single = np.broadcast_to(table.get("precision", "float64") == "float32", len(table["trial"]))
    epsilon = np.where(is_single, np.finfo(np.float32).eps, np.finfo(np.float64).eps)
    weakest, noise = _weakest(table, epsilon), np.nan_to_num(table["noise"])
    wanted = np.maximum(RIGHT * weakest, np.maximum(NOISE_FACTOR * noise, EXACT_FIT * epsilon))
    wanted = np.where(weakest > noise, np.minimum(wanted, PRESENT * weakest), wanted)
    return np.fmin(_usual(table), np.where(_is_discrete(table), np.nan, wanted))


def _weakest(table: Columns, epsilon: np.ndarray) -> np.ndarray:
    """Where a file does not record it, the settings tell. It is NaN for a function that has no `condition`."""

    @functools.cache
    def of_settings(spectrum: str, rank: int, condition: float, epsilon: float) -> float:
        if not condition >= 1:
            return np.nan
        return float(spectra.weakest_share(spectra.values_of(spectrum, rank, condition), epsilon))

    found = np.array(table.get("weakest_share", np.full(len(epsilon), np.nan)))
    rows = np.flatnonzero(np.isnan(found))
    is_named = "spectrum" in table and "problem" not in table
    names = table["spectrum"] if is_named else np.full(len(found), "geometric")
    settings = (column[rows].tolist() for column in (names, table["rank"], table["condition"], epsilon))
    found[rows] = [of_settings(*each) for each in zip(*settings, strict=True)]
    return found


def _lacks_rank(table: Columns) -> np.ndarray:
    return table.get("solver_rank", np.nan) < table["rank"]


def _is_discrete(table: Columns) -> np.ndarray:
    return np.asarray(table.get("likelihood", "gaussian") != "gaussian")
