"""From settings with one value or many to the list of their combinations."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcomp.experiments.problems.designs import Design
from jaxcomp.experiments.problems.points import SETTINGS, Point, applicable, make_point, with_choices


def grid(**settings: Any) -> list[Point]:
    """Every combination, each once. A setting is ignored at points where it means nothing, but not at all of them."""
    for name in settings.keys() - set(SETTINGS):
        raise TypeError(f"{name} is not a setting of a problem. Those are {', '.join(SETTINGS)}.")
    axes = {name: axis(name, values) for name, values in settings.items() if values is not None}
    for name in {"shape", "rank"} - axes.keys():
        raise TypeError(f"{name} is missing: a problem needs a shape and a rank.")
    if "pattern" in axes:
        axes["pattern"] = [each if isinstance(each, str) else Design.of(each) for each in axes["pattern"]]

    combinations = [with_choices(dict(zip(axes, values, strict=True))) for values in itertools.product(*axes.values())]
    for name in axes.keys() - set().union(*map(applicable, combinations)):
        first = combinations[0]
        spectrum = first["spectrum"] if isinstance(first["spectrum"], str) else "given"
        pattern = first["pattern"] if isinstance(first["pattern"], str) else "given"
        if name in ("noise", "outliers"):
            raise ValueError(f"{name} has no effect with the {first['likelihood']} likelihood. Leave it out.")
        raise ValueError(
            f"{name} has no effect with a {spectrum} spectrum, {first['factors']} factors and the "
            f"{pattern} pattern. Leave it out, or change those."
        )
    return list(dict.fromkeys(map(make_point, combinations)))


def axis(name: str, values: Any) -> list[Any]:
    if name == "pattern" and len(getattr(values, "shape", ())) == 2:
        return [values]
    if hasattr(values, "tolist"):
        values = values.tolist()
    if isinstance(values, str) or not isinstance(values, Iterable):
        return [values]
    values = list(values)
    if not values:
        raise ValueError(f"{name} is an empty list. Give at least one value.")
    is_one_list_of_numbers = all(np.isscalar(value) and not isinstance(value, str) for value in values)
    return [values] if name in ("shape", "spectrum") and is_one_list_of_numbers else values
