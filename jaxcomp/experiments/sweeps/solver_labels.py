"""Solvers as text: `matrix-irls:p=0.5` on the command line, and their labels and options in a sweep's file."""

import ast
import dataclasses
import difflib
import functools
import hashlib
import importlib
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxcomp
from jaxcomp.experiments.sweeps import functions
from jaxcomp.experiments.sweeps.functions import Function
from jaxcomp.solvers.base import Solver, checked
from jaxcomp.support.keys import as_plain

_SPELLINGS = {"LRGeomCG": "lrgeomcg", "LMaFit": "lmafit", "OptSpace": "optspace"}


class Request(NamedTuple):
    """A solver as the caller gave it."""

    label: str
    solver: Solver | Function
    has_own_label: bool
    written: frozenset[str] | None  # the options that its text sets; an object does not tell


def requested(solvers: Any) -> list[Request]:
    if isinstance(solvers, Mapping):
        requests = [_request(solver)._replace(label=label, has_own_label=True) for label, solver in solvers.items()]
    else:
        listed = solvers if isinstance(solvers, Iterable) and not isinstance(solvers, str) else [solvers]
        requests = [_request(solver) for solver in listed]
    if not requests:
        raise ValueError("solver is empty. Give at least one, or leave it out for the default.")
    for label, *_ in requests:
        if not isinstance(label, str) or not label or label != label.strip() or not label.isprintable():
            raise ValueError(f"A solver's label must be one line of text without outer spaces, but it is {label!r}.")
    return requests


def parse(text: str) -> Any:
    """`name:option=value:...`, where the name is one of ours, or any solver's `module.Class` or `module.function`."""
    kind, options = _kind_and_options(text)
    return kind(**options)


def _kind_and_options(text: str) -> tuple[type, dict[str, Any]]:
    name, *items = (part.strip() for part in text.split(":"))
    written = [item.partition("=")[0].strip().replace("-", "_") for item in items]
    kind = _imported(name, written) if "." in name else _built_in(name)
    known = [field.name for field in dataclasses.fields(kind) if field.init]
    options = {}
    for item, option in zip(items, written, strict=True):
        _, equals, value = item.partition("=")
        if not equals or option not in known:
            raise ValueError(
                f"{item!r} does not set an option of {name}. Write {name}:option=value with one of {', '.join(known)}."
            )
        options[option] = literal(value.strip())
    return kind, options


def name_of(kind: type) -> str:
    return _SPELLINGS.get(kind.__name__) or re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower()


def label_of(solver: Solver | Function) -> str:
    """The name and the options that are not at their defaults, as `parse` reads them."""
    return ":".join([name_of(type(solver)), *(f"{name}={text}" for name, text in changed_options(solver).items())])


def record_of(solver: Solver | Function) -> str:
    """The class and every option, between spaces."""
    return " ".join([type(solver).__name__, *(f"{name}={text}" for name, text in options_of(solver).items())])


def options_of(solver: Solver | Function) -> dict[str, str]:
    return {field.name: show(getattr(solver, field.name)) for field in dataclasses.fields(solver)}


def changed_options(solver: Solver | Function) -> dict[str, str]:
    defaults = {field.name: show(default_of(field)) for field in dataclasses.fields(solver)}
    return {name: text for name, text in options_of(solver).items() if text != defaults[name]}


def _request(given: Any) -> Request:
    """Text may begin with a label of its own: `IRLS=matrix-irls:p=0.5`."""
    if not isinstance(given, str):
        is_function = callable(given) and not isinstance(given, Solver) and not _is_solver_class(given)
        kinds = 'a name such as "matrix-irls", a function or a jaxcomp.Solver'
        solver: Any = functions.as_solver(given) if is_function else checked("solver", given, kinds)
        return Request(label_of(solver), solver, False, None)
    has_own_label = "=" in given.partition(":")[0]
    label, _, text = given.partition("=") if has_own_label else ("", "", given)
    kind, options = _kind_and_options(text)
    solver = kind(**options)
    return Request(label.strip() if has_own_label else label_of(solver), solver, has_own_label, frozenset(options))


def _built_in(name: str) -> type[Solver]:
    classes = (getattr(jaxcomp, public) for public in jaxcomp.__all__ if public[0].isupper())
    known = {name_of(kind): kind for kind in classes if _is_solver_class(kind)}
    for spelling, kind in known.items():
        if spelling.replace("-", "") == re.sub("[-_]", "", name.lower()):
            return kind
    hint = "".join(f" Did you mean {match}?" for match in difflib.get_close_matches(name.lower(), known, 1))
    raise ValueError(
        f"There is no solver {name!r}.{hint} The solvers are {', '.join(sorted(known))}. For your own, write "
        "module.function or module.Class."
    )


def imported(path: str, what: str, form: str) -> Any:
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise ValueError(f"The {what} {path} cannot be imported: {error}. Write it as {form}.") from error


def _imported(path: str, options: list[str]) -> type:
    found = imported(path, "solver", "module.function or module.Class")
    if _is_solver_class(found):
        return found
    if isinstance(found, type) or not callable(found):
        raise TypeError(f"{path} is not a subclass of jaxcomp.Solver, nor a function.")
    return functions.class_of(found, [option for option in options if option.isidentifier()])


def _is_solver_class(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Solver) and kind is not Solver


def literal(text: str) -> Any:
    try:
        return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false", "none") else text)
    except (ValueError, SyntaxError):
        return text


def default_of(field: dataclasses.Field) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def show(value: Any) -> str:
    """Text without spaces that is the same in every process, and for 1 and 1.0."""
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        array = np.asarray(as_plain(value))
        return show(array.tolist()) if array.size <= 8 else "#" + hashlib.sha256(array.tobytes()).hexdigest()[:12]
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return type(value).__name__ + show(fields)
    if isinstance(value, Mapping):
        return f"({';'.join(f'{name}={show(item)}' for name, item in value.items())})"
    if isinstance(value, list | tuple):
        return f"({';'.join(map(show, value))})"
    if isinstance(value, functools.partial):
        return show((value.func, value.args, value.keywords))
    text = getattr(value, "__qualname__", None) or str(value)
    return "_".join(re.sub(r" at 0x[0-9a-fA-F]+", "", text).split())
