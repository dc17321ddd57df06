"""A grid point: all the settings of one kind of random problem, checked."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxcomp.experiments.problems.designs import Design
from jaxcomp.experiments.problems.measurements import LIKELIHOODS
from jaxcomp.experiments.problems.spectra import SPECTRA, values_of
from jaxcomp.support import checks

# The settings that only one choice of factors or pattern has, with their defaults.
FACTORS: dict[str, dict[str, float]] = {
    "gaussian": {},
    "power-law": {"decay": 0.5},
    "sparse": {"left_density": 0.3, "right_density": 0.5},
}
AMOUNTS, RATES = ("oversampling", "fraction"), ("zero_rate", "nonzero_rate")
PATTERNS = {"covering": AMOUNTS, "uniform": AMOUNTS, "banded": AMOUNTS, "near-pairs": AMOUNTS, "structured": RATES}

MAX_ENTRIES = 2**31 - 1  # places in a list are int32
WORDS = ("spectrum", "factors", "pattern")  # the other settings are numbers


@dataclasses.dataclass(frozen=True)
class Point:
    """Settings that do not apply are None. Build it with `make_point` or `own_point`.

    A setting that a release adds has a default, at which it changes nothing: not even the seed.
    """

    rows: int
    cols: int
    rank: int
    condition: float
    oversampling: float | None
    fraction: float | None  # if it was given; the oversampling then follows from it
    noise: float
    spectrum: str  # a name, or numbers between spaces
    factors: str
    decay: float | None
    left_density: float | None
    right_density: float | None
    pattern: str
    zero_rate: float | None
    nonzero_rate: float | None
    outliers: float = 0.0
    likelihood: str = "gaussian"
    solver_rank: float | None = None  # infinite if the solver learns it
    problem: str = ""  # the name of the caller's function, whose settings are all in `own`
    own: tuple[tuple[str, Any], ...] = ()
    source: Any = dataclasses.field(default=None, compare=False, repr=False)  # a `Design`, or that function's `Call`
    obstacle: str | None = dataclasses.field(default=None, compare=False)  # why there can be no such trial

    @classmethod
    def of_row(cls, columns: dict[str, np.ndarray], row: int, own: Sequence[str]) -> "Point":
        """From the columns of a sweep's file, where NaN stands for None. `own` names the columns that it adds."""
        cells = {name: columns[name].item(row) for name in _FIELDS if name in columns and name not in own}
        point = cls(**{name: cell if cell == cell else None for name, cell in cells.items()})  # type: ignore[arg-type]
        if not point.problem:
            return point
        settings = {name: getattr(point, name) for name in SHARED if getattr(point, name) != ""}
        settings |= {name: columns[name].item(row) for name in own}
        settings = {name: parse_setting(str(value)) for name, value in settings.items()}
        found = own_point(point.shape, point.rank, point.problem, point.likelihood, settings)
        return dataclasses.replace(found, solver_rank=point.solver_rank)

    @property
    def cells(self) -> dict[str, Any]:
        """Its part of a row of the file."""
        return vars(self) | {name: str(value) for name, value in self.own}

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.cols

    @property
    def degrees_of_freedom(self) -> int:
        return self.rank * (self.rows + self.cols - self.rank)

    @property
    def count(self) -> int:
        """The length of the list of entries."""
        if self.problem:
            return self.source.length
        if self.fraction is not None:
            return round(self.fraction * self.rows * self.cols)
        if self.oversampling is not None:
            return round(self.oversampling * self.degrees_of_freedom)
        return self.rows * self.cols

    @property
    def singular_values(self) -> np.ndarray:
        return values_of(self.spectrum, self.rank, self.condition)


_FIELDS = [field.name for field in dataclasses.fields(Point)]
SETTINGS = ("shape", *_FIELDS[_FIELDS.index("rank") : _FIELDS.index("solver_rank")])
# The caller's own function may have these too. Its likelihood only says how to fit.
SHARED = tuple(name for name in SETTINGS if name not in ("shape", "rank", "likelihood"))


def parse_setting(text: str) -> Any:
    """The value of one of the caller's own settings. A whole number is an `int`, if int32 can hold it."""
    try:
        number = float(text)
    except ValueError:
        return {"True": True, "False": False, "None": None}.get(text, text)
    if math.isnan(number):
        return text
    number = number if number.is_integer() else _tidy(number)
    return int(number) if number.is_integer() and abs(number) <= MAX_ENTRIES else number


def own_point(shape: Any, rank: Any, problem: str, likelihood: str, settings: dict[str, Any]) -> Point:
    """A setting that has a column already leaves it empty if it is None."""
    (rows, cols), rank = checks.matrix_shape(shape), checks.whole_number("rank", rank)
    own = sorted(item for item in settings.items() if item[1] is not None or item[0] not in SHARED)
    blank: dict[str, Any] = {name: "" if name in WORDS else None for name in SHARED}
    checks.one_of("likelihood", likelihood, *LIKELIHOODS)
    obstacle = _too_high("rank", rank, (rows, cols))
    return Point(rows, cols, rank, **blank, likelihood=likelihood, problem=problem, own=tuple(own), obstacle=obstacle)


def with_solver_rank(point: Point, rank: Any) -> Point:
    if rank is None:
        return point
    if isinstance(rank, str):
        if rank != "learn":
            raise ValueError(f'solver_rank must be a whole number or "learn", but it is {rank!r}.')
        return dataclasses.replace(point, solver_rank=math.inf)
    obstacle = point.obstacle or _too_high("solver_rank", checks.whole_number("solver_rank", rank), point.shape)
    return dataclasses.replace(point, solver_rank=float(rank), obstacle=obstacle)


def with_choices(settings: dict[str, Any]) -> dict[str, Any]:
    """Fills in the spectrum, the factors and the pattern from the other settings."""
    is_structured = settings.get("pattern") == "structured" or any(name in settings for name in RATES)
    implied = [choice for choice, own in FACTORS.items() if own.keys() & settings.keys()]
    factors = implied[0] if implied else "sparse" if is_structured else "gaussian"
    chosen = {"spectrum": "geometric", "factors": factors, "pattern": "structured" if is_structured else "covering"}
    chosen |= {"likelihood": "gaussian"} | settings
    checks.one_of("likelihood", chosen["likelihood"], *LIKELIHOODS)
    checks.one_of("factors", chosen["factors"], *FACTORS)
    if not isinstance(chosen["pattern"], Design):
        checks.one_of("pattern", chosen["pattern"], *PATTERNS)
    if isinstance(chosen["spectrum"], str):
        checks.one_of("spectrum", chosen["spectrum"], *SPECTRA)
    return chosen


def applicable(settings: dict[str, Any]) -> set[str]:
    """The settings that mean something for this choice of spectrum, factors and pattern."""
    names = {"shape", "rank", "spectrum", "factors", "pattern", "likelihood"}
    if settings["likelihood"] == "gaussian":
        names |= {"noise", "outliers"}
    if isinstance(settings["spectrum"], str) and settings["spectrum"] != "flat":
        names.add("condition")
    return names | {*FACTORS[settings["factors"]], *PATTERNS.get(settings["pattern"], ())}


def make_point(settings: dict[str, Any]) -> Point:
    """The point for settings that `with_choices` has filled in. Those that do not apply are left out."""
    given = {"condition": 1, "noise": 0, "outliers": 0} | FACTORS[settings["factors"]]
    given |= {name: settings[name] for name in applicable(settings) & settings.keys()}
    rows, cols = checks.matrix_shape(settings["shape"])
    rank = checks.whole_number("rank", settings["rank"])
    design = settings["pattern"] if isinstance(settings["pattern"], Design) else None
    if design is not None:
        if design.shape != (rows, cols):
            raise ValueError(f"The pattern has shape {design.shape}, but the matrix {(rows, cols)}. They must match.")
        given["fraction"] = len(design.rows) / (rows * cols)

    def number(name: str, low: float = 0, high: float = math.inf) -> Any:
        if name not in given:
            return None
        checks.in_range(name, given[name], low, high)
        return _tidy(given[name])

    spectrum, condition = settings["spectrum"], number("condition", low=1)
    if not isinstance(spectrum, str):
        spectrum, condition = _given_spectrum(spectrum, rank)
    point = Point(
        rows=rows,
        cols=cols,
        rank=rank,
        condition=condition,
        oversampling=number("oversampling"),
        fraction=number("fraction", high=1),
        noise=number("noise"),
        spectrum=spectrum,
        factors=settings["factors"],
        decay=number("decay"),
        left_density=number("left_density", 1e-6, 1),
        right_density=number("right_density", 1e-6, 1),
        pattern=settings["pattern"] if design is None else design.name,
        zero_rate=number("zero_rate", high=1),
        nonzero_rate=number("nonzero_rate", high=1),
        outliers=number("outliers", high=1),
        likelihood=settings["likelihood"],
        source=design,
    )
    obstacle = _obstacle_of_rates(point) if point.pattern == "structured" else _obstacle_of_amount(point)
    if too_high := _too_high("rank", rank, point.shape):
        return dataclasses.replace(point, obstacle=too_high)
    if obstacle is None and point.count > MAX_ENTRIES:
        raise ValueError(f"A {rows} × {cols} problem would list {point.count:,} entries, above {MAX_ENTRIES:,}.")
    derived = point.oversampling if point.fraction is None else float(f"{point.count / point.degrees_of_freedom:.6g}")
    return dataclasses.replace(point, oversampling=derived, obstacle=obstacle)


def _too_high(name: str, rank: int, shape: tuple[int, int]) -> str | None:
    if rank <= min(shape):
        return None
    return f"{name} is {rank}, but a {shape[0]} × {shape[1]} matrix has rank at most {min(shape)}. Lower the {name}."


def _tidy(value: Any) -> float:
    """Without the rounding error of `linspace` and the like, which would make 1.2 two different points."""
    return float(f"{float(value):.12g}") + 0.0


def _given_spectrum(values: Sequence[float], rank: int) -> tuple[str, float]:
    if np.shape(values) != (rank,):
        raise ValueError(f"The spectrum {values!r} must be a name, or {rank} singular values for rank {rank}.")
    for value in values:
        checks.in_range("A singular value", value, low=1e-100, high=1e100)
    falling = sorted(map(_tidy, values), reverse=True)
    return " ".join(f"{value:.12g}" for value in falling), _tidy(falling[0] / falling[-1])


def _obstacle_of_rates(point: Point) -> str | None:
    if point.factors != "sparse":
        raise ValueError(
            f"The structured pattern samples zeros at their own rate, but {point.factors} factors give no zeros. "
            "Use sparse factors."
        )
    if point.zero_rate is None or point.nonzero_rate is None:
        raise ValueError("The structured pattern needs both zero_rate and nonzero_rate, each from 0 to 1.")
    if point.zero_rate == point.nonzero_rate == 0:
        return "With zero_rate and nonzero_rate both 0 no entry is observed. Raise one of them."
    return None


def _obstacle_of_amount(point: Point) -> str | None:
    if (point.oversampling is None) == (point.fraction is None):
        raise ValueError(
            "Give either oversampling, the entries per degree of freedom, or fraction, the share of all entries."
        )
    cells = point.rows * point.cols
    name, unit = ("oversampling", point.degrees_of_freedom) if point.fraction is None else ("fraction", cells)
    cause = (
        f"{name} {getattr(point, name):g} gives {point.count:,} entries of a {point.rows} × {point.cols} matrix "
        f"of rank {point.rank}"
    )
    if point.count > cells:
        return f"{cause}, which has only {cells:,}. Use at most {math.floor(1e4 * cells / unit) / 1e4:g}."
    if point.count < 1:
        return f"{cause}. Raise the {name}."
    least = point.rank * max(point.shape)
    if point.pattern == "covering" and point.count < least:
        return (
            f"{cause}, and it takes {least:,} to give every line {point.rank}. Use at least "
            f"{math.ceil(1e6 * least / unit) / 1e6:g}, or the uniform pattern."
        )
    return None
