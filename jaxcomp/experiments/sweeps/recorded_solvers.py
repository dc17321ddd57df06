"""Finds the solvers of a request among those of a file, so that new rows run with the options of the old ones.

A label lists the options that differed from the defaults of its day, and a record lists all that there were.
Both can differ from what the same request gives today.
"""

import dataclasses
import logging
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxcomp.experiments.sweeps import solver_labels
from jaxcomp.experiments.sweeps.solver_labels import Request, options_of, record_of, show

# In the metadata of an option's field: the value at which the solver runs as it did before it had the option.
FORMERLY = "formerly"

Records = dict[str, list[str]]  # by label. A label has several once its solver has gained an option.


def as_recorded(requests: list[Request], overrides: dict[str, Any], records: Records, file: str) -> dict[str, Any]:
    """The solvers to run, by label. `overrides` are for all that have those options, and labels leave them out."""
    found: dict[str, Any] = {}
    for request in requests:
        own = {name: value for name, value in overrides.items() if name in options_of(request.solver)}
        solver = dataclasses.replace(request.solver, **own) if own else request.solver
        chosen = {*own, *(request.written or solver_labels.changed_options(request.solver))}
        insisted = {name: text for name, text in options_of(solver).items() if name in chosen}
        label = request.label if request.has_own_label else _label_in_file(request, insisted, records, found)
        if label in records:
            solver = _with_recorded_options(solver, chosen, records[label], f"In {file}, {label}")
        if label in found and _identity(found[label]) != _identity(solver):
            raise ValueError(f"Two different solvers would be labelled {label}. Give each a label of its own.")
        found[label] = solver
    return found


def _identity(solver: Any) -> tuple:
    """Functions can share a name, as all lambdas do."""
    return record_of(solver), getattr(solver, "__wrapped__", None)


def _label_in_file(request: Request, insisted: dict[str, str], records: Records, taken: Iterable[str]) -> str:
    """The label that this request got under the defaults of the file's day, or else today's."""
    name, *items = request.label.split(":")
    options = options_of(request.solver)
    possible = {f"{option}={options[option]}" for option in (options if request.written is None else request.written)}

    def is_todays(label: str) -> bool:
        return sorted(label.split(":")) == sorted([name, *items])

    def could_be(label: str) -> bool:
        old_name, *old_items = label.split(":")
        is_same_call = old_name == name and possible.issuperset(old_items)
        return is_same_call and insisted.items() <= _recorded(request.solver, records[label]).items()

    # Today's label counts even if its record disagrees: that is refused.
    labels = [*filter(could_be, records)] or [*filter(is_todays, records)] or [request.label]
    return min(labels, key=lambda label: (label in taken, not is_todays(label), -label.count(":"), label))


def _recorded(solver: Any, records: list[str]) -> dict[str, str]:
    """Each of today's options as it was for these rows."""
    written = dict(item.partition("=")[::2] for record in records for item in record.split()[1:])
    return {
        field.name: written.get(field.name, show(_former_value(solver, field))) for field in dataclasses.fields(solver)
    }


def _former_value(solver: Any, field: dataclasses.Field) -> Any:
    value = field.metadata.get(FORMERLY, solver_labels.default_of(field))
    return getattr(solver, field.name) if value is dataclasses.MISSING else value


def _with_recorded_options(solver: Any, chosen: set[str], records: list[str], subject: str) -> Any:
    def refusal(old: str, new: str) -> ValueError:
        return ValueError(
            f"{subject} ran with {old}, and now it has {new}. Use the same options, or give it a label of its own "
            f"as in new={solver_labels.label_of(solver)}, or write to another file."
        )

    for kind in {record.partition(" ")[0] for record in records} - {type(solver).__name__}:
        raise refusal(kind, type(solver).__name__)
    recorded, today = _recorded(solver, records), options_of(solver)
    differing = [field for field in dataclasses.fields(solver) if recorded[field.name] != today[field.name]]
    values = {}
    for field in (field for field in differing if field.init):
        values[field.name] = value = _value_of(recorded[field.name], getattr(solver, field.name), field)
        if field.name in chosen or value is dataclasses.MISSING:
            raise refusal(f"{field.name}={recorded[field.name]}", f"{field.name}={today[field.name]}")
    restored = dataclasses.replace(solver, **values) if values else solver
    for name, text in options_of(restored).items() - recorded.items():
        raise refusal(f"{name}={recorded[name]}", f"{name}={text}")
    if values:
        kept = " ".join(f"{name}={recorded[name]}" for name in values)
        logging.getLogger("jaxcomp").warning("%s ran with %s, and so do its new trials.", subject, kept)
    return restored


def _value_of(text: str, like: Any, field: dataclasses.Field) -> Any:
    """Undoes `show` for plain values. Of a function or a large array the record has only a name: that is MISSING."""
    if FORMERLY in field.metadata and text == show(field.metadata[FORMERLY]):
        return field.metadata[FORMERLY]
    value = solver_labels.literal(text.replace(";", ",").replace(")", ",)") if text.startswith("(") else text)
    if isinstance(value, str):
        is_word = isinstance(like, str) or any(kind in str(field.type) for kind in ("str", "Literal"))
        return text if is_word else dataclasses.MISSING
    if hasattr(like, "dtype") and value is not None:
        return np.asarray(value, like.dtype)
    return float(value) if isinstance(like, float) and type(value) is int else value
