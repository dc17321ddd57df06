"""`save` and `load` for either kind of solution. One of series is an `.npz` file of the arrays named here."""

import os
import zipfile

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomp.results import storage
from jaxcomp.results.solution import Solution
from jaxcomp.series.axes import Axes
from jaxcomp.series.harmonics import Harmonics
from jaxcomp.series.learning import Model, padded_length
from jaxcomp.series.process import Process
from jaxcomp.series.solution import SeriesSolution
from jaxcomp.series.transform import Transform
from jaxcomp.support import atomic, checks
from jaxcomp.support.tracing import is_traced

VERSION = 1
VERSION_NAME = "jaxcomp_series_format"
# In the order of the leaves, with their axes after those of a batch: series, times, principal axes, components,
# frequencies, harmonics and terms of the mean.
_ARRAYS = {
    **dict.fromkeys(["data", "scores"], "st"),
    **dict.fromkeys(["exponent", "origin", "unit", "centre", "scale"], "s1"),
    **{
        "axes": "sa",
        "spectra": "cf",
        "ceiling": "",
        "period": "",
        "harmonics": "h",
        "deviations": "cm",
        "inflation": "",
        "status": "",
    },
}


def save(path: str | os.PathLike[str], solution: Solution | SeriesSolution) -> None:
    """Writes a solution to exactly that path. An existing file is replaced only once the new one is whole."""
    if not isinstance(solution, SeriesSolution):
        return storage.save(path, solution)
    if is_traced(solution):
        raise TypeError("A traced solution cannot be saved. Return it from jit first.")
    arrays = dict(zip(_ARRAYS, map(np.asarray, jax.tree.leaves(solution)), strict=True))
    with atomic.replacing(path) as file:
        return np.savez(file, **{VERSION_NAME: np.int32(VERSION)}, **arrays)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str]) -> Solution | SeriesSolution:
    """Reads what `save` wrote, and runs no code from the file. Float64 needs JAX's float64 to stay so."""
    if not _holds_series(path):
        return storage.load(path)
    arrays = storage._read(path)
    if not np.array_equal(arrays[VERSION_NAME], VERSION):
        raise ValueError(f"{path} has a format for series that this release does not know. Upgrade jaxcomp.")
    batch, sizes = np.shape(arrays.get("status", 0)), {"1": 1}
    for name, axes in _ARRAYS.items():
        array = arrays.get(name, np.array(""))
        expected = (sizes.setdefault(*pair) for pair in zip(axes, array.shape[len(batch) :], strict=False))
        if array.dtype.kind not in "if" or array.ndim != len(batch) + len(axes) or array.shape != (*batch, *expected):
            raise ValueError(f"{path} is damaged: {name!r} is absent or malformed. Save the solution again.")
    components = sizes["s"] + sizes["a"] * (sizes["a"] < sizes["s"])
    if (sizes["c"], 2 * sizes["f"] - 2, sizes["m"]) != (components, padded_length(sizes["t"]), 2 + 2 * sizes["h"]):
        raise ValueError(f"{path} is damaged: the model does not match the data. Save the solution again.")
    checks.finite_values("data", arrays["data"], ~np.isnan(arrays["data"]))
    data, scores, *transform, basis, spectra, ceiling, period, numbers, deviations, inflation, status = (
        jnp.asarray(arrays[name]) for name in _ARRAYS
    )
    model = Model(Process(Axes(basis), spectra, ceiling), Harmonics(period, numbers), deviations)
    return SeriesSolution(data, scores, Transform(*transform), model, inflation, status)


def _holds_series(path: str | os.PathLike[str]) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return f"{VERSION_NAME}.npy" in archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return False  # the other reader says what is wrong
