"""`complete_series`: check, choose a transform, learn, warn."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxcomp.completion import complete
from jaxcomp.linalg.scalars import divide
from jaxcomp.results.status import ConvergenceWarning, Status, UndeterminedWarning
from jaxcomp.series import holdout
from jaxcomp.series.learning import Fit, Mask, Schedule, first_fill, learn
from jaxcomp.series.process import Panel, normal
from jaxcomp.series.solution import SeriesSolution
from jaxcomp.series.transform import EXPONENTS, FEWEST_VALUES, Transform, varies
from jaxcomp.support import checks
from jaxcomp.support.precision import full_precision
from jaxcomp.support.tracing import is_traced, namespace
from jaxcomp.support.wording import listed

# The error on held-out gaps levels off after about this many steps. EM's own fixed point is no better.
SCHEDULE = Schedule(steps=18, seasonal=5, revealed=12, averaged=4)
# Transforms are compared by a few steps on a part of the data.
TRIAL, TRIAL_SHAPE = Schedule(steps=5, seasonal=5, revealed=5, averaged=1), (24, 4096)
# With so few times in all, and for each series, the axes need the prior on the factors that `complete` has.
SHORT, TIMES_PER_SERIES = 100, 4
# A fill has not settled if the last step moved it by these shares of its deviation and of the series' own.
MOVING, NEGLIGIBLE = 0.7, 0.02


def complete_series(data: Any) -> SeriesSolution:
    """Fills the gaps in series over time, from their own past and future and from each other. There is nothing to tune.

    It learns the correlations between the series, their smoothness, trends and seasons, and whether roots or logarithms
    of the values are easier to predict. It works under `jit`, `vmap` and `grad`.

    Args:
        data: An array with a row for each series and a column for each of equally spaced times, or one flat series.
            NaN or a mask marks what is missing. Columns of NaN at the end are a forecast.

    Returns:
        A solution with `todense`, `at`, `interval` and `sample`.

    Warns:
        UndeterminedWarning: A series has fewer than three values.
        ConvergenceWarning: The fill was still changing at the last step.
    """
    solution, cautions = solve(data)
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)
    return solution


def solve(data: Any) -> tuple[SeriesSolution, list[Warning]]:
    """Returns the warnings, for callers that have their own names for the series."""
    data = _checked(data)
    solution = _fit(data)
    cautions: list[Warning] = []
    if is_traced(solution):
        return solution, cautions
    if poor := np.flatnonzero(np.sum(~np.isnan(data), 1) < FEWEST_VALUES).tolist():
        cautions.append(
            UndeterminedWarning(
                f"There are fewer than {FEWEST_VALUES} values in {listed('row', list(map(str, poor)))}. Such a series "
                "gets a constant and wide intervals. Each row must be a series, and each column a time."
            )
        )
    if not solution.converged:
        cautions.append(
            ConvergenceWarning(
                "The fill was still changing at the last step, so it may be poor and its intervals too narrow. The "
                "gaps may be too long for the values around them: leave out the emptiest series or times."
            )
        )
    return solution, cautions


def _checked(data: Any) -> Any:
    if not (hasattr(data, "__array__") or isinstance(data, list | tuple)):
        raise TypeError(f"The data are a {type(data).__name__}. Pass a dense array with NaN for the missing values.")
    index = getattr(data, "index", None)
    if getattr(data, "ndim", 0) == 2 and getattr(getattr(index, "dtype", None), "kind", "") == "M":
        raise ValueError(
            "The frame has a row for each time, but complete_series takes a row for each series. Pass frame.T, or "
            "call impute(frame, time=frame.index.name)."
        )
    hidden = np.ma.getmaskarray(data) if np.ma.isMaskedArray(data) else False
    array = checks.real_array("data", data, hidden)
    if array.ndim not in (1, 2) or array.size == 0:
        raise ValueError(
            f"data has shape {array.shape}, but it must have a row for each series and a column for each time. For a "
            "batch, use jax.vmap."
        )
    array = namespace(array).atleast_2d(namespace(array).where(hidden, np.nan, array))
    if is_traced(array):
        times = array.shape[1]
    else:
        checks.finite_values("data", array, ~np.isnan(array))
        times = np.sum(~np.isnan(array), 1).max()
    if times < FEWEST_VALUES:
        raise ValueError(
            f"No series has more than {times} of the {FEWEST_VALUES} values that it takes to learn anything of time. "
            f"Each row must be a series, and the data have shape {array.shape}. For unordered data, use complete."
        )
    return array.astype(checks.working_dtype(array))


@jax.jit
@full_precision
def _fit(data: Panel) -> SeriesSolution:
    is_valid = ~jnp.isinf(data).any() & (jnp.sum(~jnp.isnan(data), 1).max() >= FEWEST_VALUES)
    data = jnp.where(is_valid, data, 0)
    known = ~jnp.isnan(data)
    values, is_modelled = jnp.where(known, data, 0), varies(data, known)
    held = holdout.choose(known | ~is_modelled & known.any(0)[None]) & known & is_modelled

    if data.shape[1] <= min(SHORT, TIMES_PER_SERIES * len(data)):
        transform, fit = _fit_short(values, known, held)
    else:
        transform = Transform.of(values, known, _best_exponent(jax.lax.stop_gradient(values), known, held))
        fit = _learn(transform, values, known, held, SCHEDULE)

    errors = fit.blind_mean - transform.forward(jnp.where(known, values, transform.origin))
    inflation = holdout.inflation(errors, fit.blind_error, held)
    holes = ~known & is_modelled
    is_moving = jnp.sum(holes * fit.change**2) > jnp.sum(holes * ((MOVING * inflation * fit.error) ** 2 + NEGLIGIBLE**2))
    status = jnp.select(
        [~is_valid, ~jnp.isfinite(fit.mean).all(), is_moving],
        [int(Status.INVALID_INPUT), int(Status.DIVERGED), int(Status.MAX_STEPS)],
        int(Status.SETTLED),
    )
    return SeriesSolution(data, fit.mean * is_modelled, transform, fit.model, inflation, status.astype(jnp.int32))


def _learn(
    transform: Transform, values: Panel, known: Mask, held: Mask, schedule: Schedule, start: Panel | None = None
) -> Fit:
    # White noise stands in for a series that is constant or all but empty, since it says nothing of the others.
    is_modelled = varies(values, known)
    noise = normal(jax.random.key(2), values.shape, values.dtype)
    scores = jnp.where(is_modelled, transform.forward(jnp.where(known, values, transform.origin)), noise)
    is_seen = known.any(0)
    known = known | ~is_modelled & is_seen[None]
    first = first_fill(scores, known & ~held)
    if start is not None:
        first = jnp.where((known & ~held) | ~(known & ~held).any(0)[None], first, transform.forward(start))
    return learn(scores, known, held, is_seen, first, schedule)


def _best_exponent(values: Panel, known: Mask, held: Mask) -> Array:
    rows = np.unique(np.linspace(0, len(values) - 1, TRIAL_SHAPE[0]).round().astype(int))
    times = min(values.shape[1], TRIAL_SHAPE[1])
    totals = jnp.cumsum(jnp.pad(held[rows].sum(0), (1, 0)))
    first = jnp.argmax(totals[times:] - totals[:-times])  # of the stretch with the most held-out cells
    values, known, held = (jax.lax.dynamic_slice_in_dim(x[rows], first, times, 1) for x in (values, known, held))
    exponents = jnp.array(EXPONENTS, values.dtype)
    units = Transform.of(values, known, exponents[0]).scale

    def loss(exponent: Array) -> Array:
        transform = Transform.of(values, known, exponent)
        guess = transform.inverse(_learn(transform, values, known, held, TRIAL).mean)
        return holdout.loss(divide(guess - values, units), held)

    losses = jax.lax.map(loss, exponents)
    return exponents[jnp.argmin(jnp.where(jnp.isnan(losses), jnp.inf, losses))]


def _fit_short(values: Panel, known: Mask, held: Mask) -> tuple[Transform, Fit]:
    """Starts from `complete`. EM stays near its start in long gaps, so the held-out ones need a run of their own."""

    def run(held: Mask) -> tuple[Transform, Fit]:
        shown = known & ~held
        start = jnp.where(shown, values, complete(jnp.where(shown, values, jnp.nan)).todense())
        start = jnp.where(varies(values, known), start, values)
        counted = jnp.where(varies(values, known), shown.any(0)[None], known)
        transform = Transform.of(start, counted, jnp.ones((), values.dtype))
        fit = _learn(transform, values, known, held, SCHEDULE._replace(revealed=SCHEDULE.steps), start)
        return transform, fit._replace(blind_mean=transform.inverse(fit.mean), blind_error=transform.scale * fit.error)

    both = jax.lax.map(run, jnp.stack([held, jnp.zeros_like(held)]))
    (_, blind), (transform, fit) = (jax.tree.map(lambda x, run=run: x[run], both) for run in range(2))
    return transform, fit._replace(
        blind_mean=transform.forward(blind.blind_mean), blind_error=divide(blind.blind_error, transform.scale)
    )
