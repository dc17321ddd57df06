"""Puts the times of a table on a regular grid."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.support.wording import counted
from jaxcomp.tables import dates
from jaxcomp.tables.dates import DAY
from jaxcomp.tables.labels import Labels

JITTER = 0.2  # of a step. A logger's clock may be off by this much, and a step that changes is off by more.
MOST_STEPS_PER_TIME = 20  # A grid that is emptier than this comes from a mistyped date.
FEWEST_CYCLES = 3  # in which a time of the day or week must be absent to count as closed
HOUR = 3600


class Grid(NamedTuple):
    slots: np.ndarray  # of each line
    may_repeat: np.ndarray  # marks the lines in an hour that daylight saving may have doubled
    labels: Labels
    name: Any
    description: str

    @classmethod
    def of_rows(cls, count: int) -> "Grid":
        order = np.arange(count)
        return cls(order, order < 0, Labels(order.tolist(), order), None, "Took the rows as equally spaced times.")

    @classmethod
    def of(cls, labels: Labels, name: Any) -> "Grid":
        for row in labels.gaps[:1]:
            raise ValueError(f"Row {row + 1} of the data has no time in column {name!r}. Add it, or remove the row.")
        times = dates.read(labels.names, name)
        # Hourly times are regular in UTC, and daily ones on the wall clock.
        clocks = [] if times.offsets is None else [(times.local - times.offsets, "s")]
        if not clocks or len(np.unique(times.local)) == len(np.unique(clocks[0][0])):
            clocks.append((times.local, "s" if times.are_dates else ""))
        if times.are_dates and (months := _months(times.local)) is not None:
            clocks = [(months, "month")]
        found = [(*_places(clock), unit) for clock, unit in clocks]
        places, step, misfit, unit = min(found, key=lambda one: (one[2] is not None, one[0].max()))
        spacing = str(datetime.timedelta(seconds=step)) if unit == "s" else f"{step:g} {unit}".strip()
        spacing = spacing.removesuffix(", 0:00:00")
        if misfit is not None:
            first, second = (labels.names[code] for code in misfit)
            raise ValueError(
                f"The times in column {name!r} are irregular: the usual step is {spacing}, but {first!r} is followed "
                f"by {second!r}. Round or resample them to one step, or go by the order of the rows: time=True, or "
                "--time rows."
            )
        present = np.unique(places)
        if present[-1] >= MOST_STEPS_PER_TIME * len(present):
            after = np.argmax(np.diff(present))
            first, second = (labels.names[np.argmax(places == present[after + side])] for side in range(2))
            raise ValueError(
                f"The times in column {name!r} fill under 1 in {MOST_STEPS_PER_TIME} steps of {spacing}. The longest "
                f"gap is from {first!r} to {second!r}. Correct the dates, or fill the stretches one by one."
            )
        is_open = np.ones(present[-1] + 1, bool)
        if unit == "s":
            is_open = _open_times(present, step, np.round((times.local - times.local.min()) / step).astype(int), places)
        text = f"Read {name!r} as {counted(len(present), 'time')} in steps of {spacing}."
        if closed := np.sum(~is_open):
            text += f" Skipped {counted(closed, 'step')} at times of the day or week that never occur."
        if absent := is_open.sum() - len(present):
            text += f" Took {counted(absent, 'absent time')} as gaps."
        may_repeat = _is_at_clock_change(times.local) & (times.are_dates and times.offsets is None and step <= HOUR)
        return cls((np.cumsum(is_open) - 1)[places[labels.codes]], may_repeat[labels.codes], labels, name, text)

    def first_repeat(self, groups: np.ndarray) -> int | None:
        """A line whose time occurs again in its group, unless the end of daylight saving explains that."""
        _, inverse, counts = np.unique(groups * (self.slots.max() + 1) + self.slots, False, True, True)
        is_repeat = counts[inverse] > 1 + self.may_repeat
        return int(np.argmax(is_repeat)) if is_repeat.any() else None


def _places(clock: np.ndarray) -> tuple[np.ndarray, float, tuple[int, int] | None]:
    """Each time's number of steps from the first, the step, and the first two neighbours that do not fit it."""
    distinct, firsts, inverse = np.unique(clock, return_index=True, return_inverse=True)
    gaps = np.diff(distinct)
    if len(gaps) == 0:
        return inverse, 1, None
    failures = []
    # Most neighbours are one step apart, unless over half of the times are absent.
    for share in (0.5, 0.1):
        step = np.quantile(gaps, share, method="lower")
        step = float(gaps[np.abs(gaps / step - 1) <= 2 * JITTER].mean())
        counts = np.maximum(np.round(gaps / step), 1)
        is_off = np.abs(gaps / step - counts) > JITTER
        places = np.concatenate([[0], np.cumsum(counts)]).astype(int)[inverse]
        if not is_off.any():
            return places, float(f"{gaps.sum() / counts.sum():.5g}"), None
        failures.append((places, float(np.median(gaps)), tuple(firsts[np.argmax(is_off) :][:2])))
    return failures[0]


def _months(seconds: np.ndarray) -> np.ndarray | None:
    """Their numbers, if every time is in a month of its own and near the same end of it."""
    days = (np.unique(seconds) // DAY).astype(int).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    is_monthly = len(np.unique(months)) == len(days) and np.ptp((days - months).astype(int)) <= 5  # a last working day
    return months.astype(int)[np.unique(seconds, return_inverse=True)[1]].astype(float) if is_monthly else None


def _open_times(present: np.ndarray, step: float, local: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Marks the steps other than nights, weekends and the like. `local` counts each time's steps on the wall clock."""
    steps = np.arange(present[-1] + 1)
    order = np.argsort(places)
    shift = (local - places)[order][np.searchsorted(places[order], steps, "right") - 1]
    for seconds in (7 * DAY, DAY):
        cycle = round(seconds / step)
        if cycle > 1 and abs(seconds / step - cycle) < JITTER and len(steps) >= FEWEST_CYCLES * cycle:
            phases = (steps + shift) % cycle
            return np.isin(phases, phases[present])
    return np.ones(len(steps), bool)


def _is_at_clock_change(seconds: np.ndarray) -> np.ndarray:
    """Clocks go back on a Saturday night or early on a Sunday, in autumn of either hemisphere."""
    hours = (seconds // HOUR + 1 - 3 * 24) % (7 * 24)  # from 23:00 on a Saturday; 1970 began on a Thursday
    months = (seconds // DAY).astype(int).astype("datetime64[D]").astype("datetime64[M]").astype(int) % 12 + 1
    return (hours < 5) & np.isin(months, (2, 3, 4, 9, 10, 11))
