"""A plain function as a solver. It gets NumPy arrays, and is never traced."""

import dataclasses
import functools
import inspect
import itertools
import time
import traceback
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import numpy as np

from jaxcomp.experiments.problems.problem import Problem
from jaxcomp.experiments.problems.spectra import weakest_share
from jaxcomp.experiments.report import file_format
from jaxcomp.experiments.sweeps import batch
from jaxcomp.linalg.svd import SVD
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.results.solution import Solution
from jaxcomp.results.status import Status
from jaxcomp.support import checks

ARGUMENTS = "rows", "cols", "values", "shape", "rank"
FORMS = "a matrix, a pair of factors or a LowRank"
LONGEST_REASON = 300  # characters


class Function:
    """Each function has a dataclass whose fields are its keywords. So it is labelled and recorded as a `Solver` is."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field]]
    __wrapped__: ClassVar[Callable[..., Any]]


def class_of(function: Callable[..., Any], more: Any = ()) -> type[Function]:
    """`more` names the options that it will be given. Those count as keywords too, if it takes any."""
    name, signature = getattr(function, "__name__", type(function).__name__), inspect.signature(function)
    try:
        taken = signature.bind(*ARGUMENTS, **dict.fromkeys(more)).arguments.keys() - set(more)
    except TypeError as error:
        raise TypeError(
            f"The solver {name}{signature} is called as {name}({', '.join([*ARGUMENTS, *more])}), which does not fit: "
            f"{error}. A solver is a function of those five and its options, or a subclass of jaxcomp.Solver."
        ) from None
    optional = (each for each in signature.parameters.values() if each.default is not each.empty)
    defaults = {each.name: each.default for each in optional if each.name not in taken}
    fields = {option: dataclasses.field() for option in more}
    fields |= {
        option: dataclasses.field(default_factory=itertools.repeat(x).__next__) for option, x in defaults.items()
    }
    return dataclasses.make_dataclass(
        "_".join(name.split()),
        [(option, Any, field) for option, field in sorted(fields.items())],
        bases=(Function,),
        namespace={"__wrapped__": staticmethod(function)},
        kw_only=True,
    )


def as_solver(function: Callable[..., Any]) -> Function:
    """The keywords of a `functools.partial` are its options."""
    if isinstance(function, functools.partial) and not function.args:
        return class_of(function.func, function.keywords)(**function.keywords)
    return class_of(function)()


def outcome(solver: Function, problem: Problem, rank: int, given_rank: int, is_timed: bool) -> batch.Outcome:
    """All in NumPy, and in float64: the result can have any rank, which would be compiled each time."""
    rows, cols, values = (np.asarray(x)[np.asarray(problem.mask)] for x in (problem.rows, problem.cols, problem.values))
    left, right = np.asarray(problem.truth.left, float), np.asarray(problem.truth.right, float)
    sizes, epsilon, nan = _singular_values(left, right), np.finfo(values.dtype).eps, np.float64(np.nan)
    row: dict[str, Any] = {"ticket": batch.EMPTY, "entries": len(rows), "steps": 0}
    row |= {"error": nan, "residual": nan, "found_rank": nan, "weakest_share": weakest_share(sizes[:rank], epsilon)}
    lists, began = (rows.astype(np.intp), cols.astype(np.intp), values.copy()), time.perf_counter()
    try:
        result = jax.block_until_ready(solver.__wrapped__(*lists, problem.truth.shape, given_rank, **vars(solver)))
    except (Exception, SystemExit) as error:  # A wrapper of a program may exit where that does.
        return batch.Outcome(**row, status=file_format.FAILED, reason=_reason(error))
    row["seconds"] = time.perf_counter() - began if is_timed else None
    u, v = _factors(type(solver).__name__, result, problem.truth.shape)
    if not (np.isfinite(u).all() and (v is None or np.isfinite(v).all())):
        return batch.Outcome(**row, status=str(Status.DIVERGED))

    with np.errstate(all="ignore"):  # A result that has blown up is a row like any other.
        if v is None:
            found, fitted, distance = np.linalg.svdvals(u), u[rows, cols], np.linalg.norm(u - left @ right.T)
        else:
            found, fitted = _singular_values(u, v), np.einsum("kr,kr->k", u[rows], v[cols])
            distance = np.linalg.norm(_core(np.hstack([u, -left]), np.hstack([v, right])))
        row["error"] = distance / (np.linalg.norm(sizes) or 1)
        row["residual"] = np.linalg.norm(fitted - values) / (np.linalg.norm(values) or 1)
    row["found_rank"] = np.sum(found > found.max(initial=0) * max(problem.truth.shape) * epsilon)
    return batch.Outcome(**row, status=file_format.RETURNED, result=(u, v))


def _factors(name: str, result: Any, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray | None]:
    """Or a whole matrix and None. Any other form is a fault of the function itself, so it stops the sweep."""
    result = result.matrix if isinstance(result, Solution) else result
    is_ours = isinstance(result, LowRank | SVD)
    parts = (result.left, result.right) if is_ours else result if isinstance(result, tuple | list) else [result]
    shapes = [getattr(part, "shape", None) for part in parts]
    if shapes == [shape] or (len(shapes) == 2 and all(len(own or ()) == 2 for own in shapes)):
        left, *others = (np.array(checks.real_array(f"The result of {name}", x), float) for x in parts)
        if not others:
            return left, None
        right = others[0]
        if left.shape == shape and right.shape == (shape[1], shape[1]) and not is_ours:
            raise TypeError(
                f"{name} returned a square right factor, which may or may not be transposed. Return the product, or "
                "LowRank(left, right) for left @ right.T."
            )
        for candidate in right, right.T:
            if (len(left), len(candidate)) == shape and left.shape[1] == candidate.shape[1]:
                return left, candidate
    found = f"the shapes {shapes}"[:100] if all(shapes) and shapes else f"a {type(result).__name__}"
    raise TypeError(f"{name} returned {found}, but must return {FORMS} for the shape {shape}. To fail, it can raise.")


def _reason(error: BaseException) -> str:
    """On one line, as the rows of the file are."""
    place = traceback.extract_tb(error.__traceback__)[-1]
    words = f"{type(error).__name__}: {error}"[:LONGEST_REASON].encode(errors="replace").decode().split()
    return " ".join([*filter(str.isprintable, words), f"(in {place.name}, line {place.lineno})"])


def _core(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """A small matrix with the singular values of `left @ right.T`."""
    return np.linalg.qr(left, "r") @ np.transpose(np.linalg.qr(right, "r"))


def _singular_values(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.linalg.svdvals(np.nan_to_num(_core(left, right)))
