"""Problems from the caller's own function: its settings as grid points, and one compiled draw for many of them."""

import collections
import contextlib
import dataclasses
import functools
import inspect
import itertools
import numbers
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxcomp.experiments.problems import measurements, points
from jaxcomp.experiments.problems.grid import axis
from jaxcomp.experiments.problems.points import Point
from jaxcomp.experiments.problems.problem import Problem
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.support import checks

Make = Callable[..., Problem]


@dataclasses.dataclass(frozen=True)
class Call:
    """The function with the settings that a trace of it depends on. Points that differ in the others share it."""

    function: Make
    fixed: tuple[tuple[str, Any], ...]
    traced: tuple[str, ...]
    length: int = 0  # of the list of entries
    width: int = 0  # of the truth's factors

    def __call__(self, key: PRNGKeyArray, shape: tuple[int, int], rank: int, values: Any) -> Problem:
        settings = dict(self.fixed) | {name: values[place] for place, name in enumerate(self.traced)}
        return _checked(self.function(key, shape, rank, **settings), shape)


class Settings(NamedTuple):
    """What picks a point among those that share a compilation."""

    call: Any
    traced: Any

    @classmethod
    def of(cls, calls: tuple[Call, ...], point: Point) -> "Settings":
        values = [dict(point.own)[name] for name in point.source.traced]
        return cls(np.int32(calls.index(point.source)), np.array(values, jax.dtypes.canonicalize_dtype(float)))


def draw(calls: tuple[Call, ...], shape: tuple[int, int], rank: int, settings: Settings, key: PRNGKeyArray) -> Problem:
    """Each call is a branch, padded to the longest, so that the solver is compiled once for them all."""
    length, width = max(call.length for call in calls), max(call.width for call in calls)

    def padded(call: Call, key: PRNGKeyArray, values: Any) -> Problem:
        made = call(key, shape, rank, values)
        lists = made.rows, made.cols, made.values, made.mask
        rows, cols, listed, mask = (jnp.pad(items, (0, length - call.length)) for items in lists)
        truth = jax.tree.map(lambda factor: jnp.pad(factor, ((0, 0), (0, width - call.width))), made.truth)
        return Problem(rows, cols, listed, mask, truth)

    # The solver's key is never the function's: a random start could then be the truth.
    own_key, solver_key = jax.random.split(key)
    made = jax.lax.switch(settings.call, [functools.partial(padded, call) for call in calls], own_key, settings.traced)
    return dataclasses.replace(made, key=solver_key)


def grid(
    make: Make, reserved: Collection[str], shape: Any, rank: Any, likelihood: Any = "gaussian", **settings: Any
) -> list[Point]:
    """Every combination of the settings, with the function's plain defaults. New settings avoid `reserved` names."""
    name = name_of(make)
    axes = {}
    for setting, given in _with_defaults(make, settings).items():
        if (setting.lower() in reserved and setting not in points.SHARED) or not setting.isidentifier():
            raise ValueError(f"{name} has the setting {setting}, but a sweep uses that name itself. Rename it.")
        axes[setting] = [_plain(setting, value) for value in axis(setting, given)]
    combinations = itertools.product(
        axis("shape", shape), axis("rank", rank), axis("likelihood", likelihood), *axes.values()
    )
    found = [
        points.own_point(shape, rank, name, likelihood, dict(zip(axes, values, strict=True)))
        for shape, rank, likelihood, *values in combinations
    ]
    return with_calls(list(dict.fromkeys(found)), make)


def with_calls(found: list[Point], make: Make) -> list[Point]:
    """Traces the function. Where it raises a ValueError the point is impossible."""
    axes = collections.defaultdict(set)
    for name, value in itertools.chain.from_iterable(point.own for point in found):
        axes[name].add((type(value), value))
    # Whole numbers are likely to set shapes. The others are traced wherever the function allows it.
    candidates = [
        name
        for name, values in sorted(axes.items())
        if len(values) > 1
        and float in {kind for kind, _ in values} <= {int, float}
        and all(name in dict(point.own) for point in found)
    ]
    function = functools.partial(make)  # a new object, so that no compilation outlives a global that it has read

    @functools.cache
    def measured(call: Call, shape: tuple[int, int], rank: int) -> Call:
        made = jax.eval_shape(
            lambda values: call(jax.random.key(0, impl="threefry2x32"), shape, rank, values), np.zeros(len(call.traced))
        )
        return dataclasses.replace(call, length=made.rows.shape[0], width=made.truth.left.shape[1])

    def call_at(point: Point, traced: tuple[str, ...]) -> Call:
        fixed = tuple((name, value) for name, value in point.own if name not in traced)
        return measured(Call(function, fixed, traced), point.shape, point.rank)

    def placed(point: Point, traced: tuple[str, ...]) -> Point:
        try:
            return point if point.obstacle else dataclasses.replace(point, source=call_at(point, traced))
        except ValueError as error:
            return dataclasses.replace(point, obstacle=str(error) or repr(error))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"{point.problem} needs the values of random numbers, but a sweep traces it as jax.jit does. Draw with "
                "jax.random, and let the lists keep one length, with a mask for the items that are not observed."
            ) from error

    traced: tuple[str, ...] = ()
    possible = (point for point in found if candidates and not placed(point, ()).obstacle)
    if (example := next(possible, None)) is not None:
        for name in candidates:
            with contextlib.suppress(Exception):  # whatever a function says of a number that it cannot read
                traced = call_at(example, (*traced, name)).traced
    while True:
        try:
            return [placed(point, traced) for point in found]
        except TypeError:
            if not traced:
                raise
            traced = traced[:-1]  # at other settings the function does read one of them


def refuse_if_faulty(made: Problem, point: Point, trial: int) -> None:
    """A problem without entries is a trial that fails. Any other bad input is a fault of the function."""
    try:
        for factor in (made.truth.left, made.truth.right):
            if not np.isfinite(factor).all():
                raise ValueError("Its truth holds NaN or infinity.")
        if np.any(made.mask):
            measurements.for_solver(point.likelihood, made.observed)
    except ValueError as error:
        where = ", ".join(f"{name}={value}" for name, value in (("rank", point.rank), *point.own))
        raise ValueError(f"{point.problem} made a faulty problem in trial {trial} at {where}. {error}") from None


def name_of(make: Any) -> str:
    if not callable(make):
        raise TypeError(f"problem must be a function make(key, shape, rank, **settings), but it is {make!r}.")
    return name_of(make.func) if isinstance(make, functools.partial) else getattr(make, "__name__", type(make).__name__)


def _with_defaults(make: Make, settings: dict[str, Any]) -> dict[str, Any]:
    signature = inspect.signature(make)
    try:
        signature.bind("key", "shape", "rank", **settings)
    except TypeError as error:
        raise TypeError(
            f"{name_of(make)}{signature} is called with a key, a shape, a rank and the settings "
            f"({', '.join(settings) or 'none'}), which do not fit: {error}."
        ) from None
    defaults = {
        name: parameter.default
        for name, parameter in list(signature.parameters.items())[3:]
        if isinstance(parameter.default, numbers.Real | str | None)
    }
    return dict(sorted((defaults | settings).items()))


def _plain(name: str, value: Any) -> Any:
    """The value as a sweep's file gives it back."""
    value = value.item() if isinstance(value, np.generic) else value
    stored = points.parse_setting(str(value)) if isinstance(value, numbers.Real | str | None) else ""
    is_word = isinstance(stored, str)
    if is_word != isinstance(value, str) or (
        is_word and not (stored and stored == stored.strip() and stored.isprintable())
    ):
        raise ValueError(
            f"{name} has the value {value!r}, but a setting must be a number, a word, True, False or None, so that it "
            "fits in a column. Bind anything else with functools.partial, or choose it by a word."
        )
    if name in points.SHARED and value is not None and is_word != (name in points.WORDS):
        kind = "words" if name in points.WORDS else "numbers"
        raise ValueError(f"{name} is {value!r}, but a sweep's column of that name holds {kind}. Rename the setting.")
    return stored


def _checked(made: Any, shape: tuple[int, int]) -> Problem:
    """In the dtypes of the library's own problems. These are faults of the function, at whatever point."""
    if not isinstance(made, Problem) or not isinstance(made.truth, LowRank | SVD):
        found = f"has a {type(made.truth).__name__} as its truth" if isinstance(made, Problem) else "is not one"
        raise TypeError(
            f"problem must return Problem(rows, cols, values, mask, truth) with a LowRank as truth, but its result "
            f"{found}. A dense matrix is LowRank(matrix, jnp.eye(cols))."
        )
    truth = LowRank(
        *(checks.real_array("truth", factor).astype(float) for factor in (made.truth.left, made.truth.right))
    )
    if (found := (*truth.left.shape[:-1], *truth.right.shape[:-1])) != shape:  # type: ignore[assignment]
        raise TypeError(f"problem was asked for the shape {shape}, but its truth has the shape {found}.")
    lists = {name: np.shape(getattr(made, name)) for name in ("rows", "cols", "values", "mask")}
    if len(set(lists.values())) > 1 or len(lists["rows"]) != 1:
        raise TypeError(f"problem must return four flat lists of one length, but their shapes are {lists}.")
    rows, cols, mask = map(jnp.asarray, (made.rows, made.cols, made.mask))
    if rows.dtype.kind not in "iu" or cols.dtype.kind not in "iu" or mask.dtype != bool:
        raise TypeError(
            f"problem must return integer rows and cols and a boolean mask, not {rows.dtype}, {cols.dtype} and "
            f"{mask.dtype}."
        )
    values = jnp.asarray(checks.real_array("values", made.values), float)
    return Problem(rows.astype(jnp.int32), cols.astype(jnp.int32), values, mask, truth)
