"""A fitted likelihood in a saved fit: its class and plain fields as JSON, and its arrays beside them.

Loading imports nothing and runs no constructor, so a user's class must already be defined.
"""

import dataclasses
import json
from collections.abc import Iterator
from typing import Any

import equinox as eqx

from jaxcomp.likelihoods.base import Likelihood, Propagated
from jaxcomp.likelihoods.custom import Custom
from jaxcomp.support.pickling import Extensible

NAME = "likelihood"


def as_arrays(likelihood: Propagated, *, is_pickled: bool) -> dict[str, Any]:
    """A pickle keeps a user's own objects among the arrays, so that they can hold anything and import themselves."""
    arrays: dict[str, Any] = {}

    def described(part: Any) -> Any:
        if eqx.is_array(part) or (is_pickled and not _is_ours(type(part))):
            arrays[name := f"{NAME}_{len(arrays)}"] = part
            return {"array": name}
        if isinstance(part, Likelihood):
            fields = {field.name: described(getattr(part, field.name)) for field in dataclasses.fields(part)}
            return {"class": _name_of(type(part)), "fields": fields}
        if type(part) in (tuple, list):
            return {type(part).__name__: [*map(described, part)]}
        if part is None or isinstance(part, bool | int | float | str):
            return part
        raise TypeError(
            f"{likelihood._name} has a field that holds a {type(part).__name__}, and a saved fit holds only arrays, "
            "numbers, text, lists and likelihoods. Pickle this solution instead."
        )

    text = json.dumps(described(likelihood))
    return arrays | {NAME: text}


def from_arrays(source: object, arrays: dict[str, Any]) -> Propagated:
    classes = {_name_of(kind): kind for kind in _subclasses(Likelihood)}

    def built(part: Any) -> Any:
        if not isinstance(part, dict):
            return part
        if "array" in part:
            return arrays[part["array"]]
        if "class" not in part:
            return tuple(map(built, part["tuple"])) if "tuple" in part else [*map(built, part["list"])]
        if part["class"] not in classes:
            raise LookupError(part["class"])
        found: Any = object.__new__(classes[part["class"]])
        fields = {field.name: field.default for field in dataclasses.fields(found) if isinstance(found, Extensible)}
        fields |= part["fields"]
        vars(found).update({field.name: built(fields[field.name]) for field in dataclasses.fields(found)})
        return found

    try:
        likelihood = built(json.loads(arrays[NAME]))
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{source} is damaged, or its likelihood has other fields now ({error!r}). Fit it again."
        ) from None
    except LookupError as error:
        raise ValueError(
            f"{source} needs the likelihood {error}. Define or import that class before loading."
        ) from None
    if not isinstance(likelihood, Propagated):
        raise ValueError(f"{source} is damaged: {NAME!r} is malformed. Save the solution again.")
    return likelihood


def _name_of(kind: type) -> str:
    """Ours go by their names alone, so that they can move. A user's keeps working if a script becomes a module."""
    return f"jaxcomp.{kind.__name__}" if _is_ours(kind) else kind.__qualname__


def _is_ours(kind: type) -> bool:
    return kind.__module__.rpartition(".")[0] == Custom.__module__.rpartition(".")[0]


def _subclasses(kind: Any) -> Iterator[type]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)
