"""A solution as one `.npz` file of plain arrays.

The names below are the format. Files of every version must open in every later release, so a change
to them needs a new version and a reader for the old one.
"""

import dataclasses
import io
import os
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcomp.kernels.cavity import Prior
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.matrices.side_information import Units
from jaxcomp.results import stored_likelihoods
from jaxcomp.results.calibration import LEVELS
from jaxcomp.results.posterior import Factor, Forecast, LineNoise, Mixture, Posterior, Slack
from jaxcomp.results.solution import Solution
from jaxcomp.support import atomic, checks
from jaxcomp.support.tracing import is_traced

VERSION = 4
VERSION_NAME = "jaxcomp_format"

# Each array's axes, after those of a batch: rows, columns, components, steps, marks, quantiles and the two sides.
# For features: those given, what they are rotated onto, that with a constant, and the parts of the regression.
_SOLUTION = {"left": "mr", "right": "nr", "rank": "", "steps": "", "residual": "", "status": "", "history": "s"}
_NOISE = {"noise": ""}
_POSTERIOR = {
    "row_means": "mr",
    "row_covariances": "mrr",
    "column_means": "nr",
    "column_covariances": "nrr",
    "prior_mean": "r",
    "prior_root": "rr",
    "noise_variance": "",
    "scale": "",
}
_SLACK = {"slack_rows": "mk", "slack_columns": "nk", "slack_inherited": "nk"}
# From version 2 on.
_ROW_NOISE = {"row_noise": "m"}
_MIXTURE = {"outlier_share": "", "outlier_variance": ""}
_DOUBTED = {"doubted_rows": "m", "doubted_columns": "n"}
_LINE_NOISE = {"column_noise_levels": "n", "noise_pliancy": ""}
_EXPLAINED = {"explained_by_features": "2"}
_UNITS = {"feature_centres": "g", "feature_sizes": "g"}
_FORECAST = {
    "forecast_origin": "r",
    "forecast_basis": "rp",
    "forecast_coefficients": "pc",
    "forecast_covariances": "pcc",
    "forecast_variances": "p",
}
_ROTATION = {"feature_rotation": "gd"}
# From version 3 on, with the arrays of `stored_likelihoods`.
_WEIGHT = {"typical_weight": ""}
# From version 4 on.
_CALIBRATION = {"calibrated_quantiles": "q"}
_OPTIONAL = (
    _CALIBRATION,
    _WEIGHT,
    _NOISE,
    _POSTERIOR,
    _SLACK,
    _ROW_NOISE,
    _MIXTURE,
    _DOUBTED,
    _LINE_NOISE,
    _EXPLAINED,
    _UNITS | _FORECAST,
    _ROTATION,
)
# Text, with no batch axes: the field of the solution, and the axis of an array that it labels.
_LABELS = {"column_labels": ("_columns", "right", -2), "feature_labels": ("_feature_columns", "feature_sizes", -1)}


def save(path: str | os.PathLike[str], solution: Solution) -> None:
    """Writes a solution to exactly that path. An existing file is replaced only once the new one is whole."""
    if not isinstance(solution, Solution):
        raise TypeError(f"Call save(path, solution) with a Solution, not a {type(solution).__name__}.")
    if is_traced(solution):
        raise TypeError("A traced solution cannot be saved. Return it from jit first.")
    arrays = {name: np.asarray(array) for name, array in _named_arrays(solution).items()}
    for name, (field, *_) in _LABELS.items():
        if (labels := getattr(solution, field)) is not None:
            arrays[name] = np.array(labels, str)
    if (likelihood := solution._likelihood) is not None:
        arrays |= stored_likelihoods.as_arrays(likelihood)
    with atomic.replacing(path) as file:
        np.savez(file, **{VERSION_NAME: np.int32(VERSION)}, **arrays)  # type: ignore[arg-type]


def load(path: str | os.PathLike[str]) -> Solution:
    """Reads what `save` wrote, and runs no code from the file. Float64 needs JAX's float64 to stay so."""
    arrays = _read(path)
    version = arrays.pop(VERSION_NAME, None)
    if version is None or version.shape != () or version.dtype.kind not in "iu":
        raise ValueError(f"{path} was not written by jaxcomp.save. For other arrays, use numpy.load.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade jaxcomp."
        )
    _check_shapes(path, arrays)
    _check_range(path, arrays)
    fields: dict[str, Any] = {}
    for name, (field, labelled, axis) in _LABELS.items():
        if (labels := arrays.pop(name, None)) is not None:
            if labels.dtype.kind != "U" or labelled not in arrays or labels.shape != (arrays[labelled].shape[axis],):
                raise ValueError(f"{path} is damaged: {name!r} does not match the rest. Save the solution again.")
            fields[field] = tuple(labels.tolist())
    likelihood = stored_likelihoods.take_from(path, arrays)
    solution = _from_arrays({name: jnp.asarray(array) for name, array in arrays.items()}, likelihood)
    return dataclasses.replace(solution, **fields)


def _named_arrays(solution: Solution) -> dict[str, jax.Array]:
    matrix, posterior = solution.matrix, solution._posterior
    record = solution.rank, solution.steps, solution.residual, solution._status, solution._history
    arrays = dict(zip(_SOLUTION, (matrix.left, matrix.right, *record), strict=True))
    if solution.noise is not None:
        arrays["noise"] = solution.noise
    if posterior is not None:
        factors = posterior.u.mean, posterior.u.covariance, posterior.v.mean, posterior.v.covariance
        arrays |= zip(_POSTERIOR, (*factors, *posterior.prior, posterior.noise_variance, posterior.scale), strict=True)
        if (slack := posterior.slack) is not None:
            arrays |= zip(_SLACK, (slack.rows, slack.cols, slack.inherited), strict=True)
        single = posterior.row_noise, posterior.explained, posterior.typical_weight, posterior.calibration
        names = _ROW_NOISE | _EXPLAINED | _WEIGHT | _CALIBRATION
        arrays |= {name: x for name, x in zip(names, single, strict=True) if x is not None}
        for names, parts in (
            (_MIXTURE, posterior.mixture),
            (_DOUBTED, posterior.doubted),
            (_LINE_NOISE, posterior.line_noise),
        ):
            arrays |= zip(names, parts or (), strict=parts is not None)
        if (forecast := posterior.forecast) is not None:
            rotation = {} if forecast.units.rotation is None else _ROTATION
            arrays |= zip(_UNITS | rotation | _FORECAST, jax.tree.leaves(forecast), strict=True)
    return arrays


def _from_arrays(arrays: Mapping[str, jax.Array], likelihood: Any) -> Solution:
    posterior = forecast = None
    if "forecast_origin" in arrays:
        units = Units(arrays["feature_centres"], arrays["feature_sizes"], arrays.get("feature_rotation"))
        forecast = Forecast(units, *(arrays[name] for name in _FORECAST))
    if "scale" in arrays:
        posterior = Posterior(
            Factor(arrays["row_means"], arrays["row_covariances"]),
            Factor(arrays["column_means"], arrays["column_covariances"]),
            Prior(arrays["prior_mean"], arrays["prior_root"]),
            arrays["noise_variance"],
            arrays["scale"],
            Slack(*(arrays[name] for name in _SLACK)) if "slack_rows" in arrays else None,
            arrays.get("row_noise"),
            Mixture(*(arrays[name] for name in _MIXTURE)) if "outlier_share" in arrays else None,
            (arrays["doubted_rows"], arrays["doubted_columns"]) if "doubted_rows" in arrays else None,
            LineNoise(*(arrays[name] for name in _LINE_NOISE)) if "noise_pliancy" in arrays else None,
            forecast,
            arrays.get("explained_by_features"),
            likelihood,
            arrays.get("typical_weight"),
            arrays.get("calibrated_quantiles"),
        )
    left, right, rank, steps, residual, status, history = (arrays[name] for name in _SOLUTION)
    return Solution(LowRank(left, right), rank, steps, residual, arrays.get("noise"), status, history, posterior)


def _read(path: str | os.PathLike[str]) -> dict[str, np.ndarray]:
    with open(path, "rb") as file:
        if not b"PK\x03\x04".startswith(file.read(4)):
            raise ValueError(f"{path} was not written by jaxcomp.save: it is not an .npz file.")
        file.seek(0)
        try:
            with zipfile.ZipFile(file) as archive:
                return {name.removesuffix(".npy"): _read_array(archive, name) for name in archive.namelist()}
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError) as error:
            raise ValueError(f"{path} is cut off or damaged ({error}). Copy or save it again.") from None
        except ValueError as error:
            raise ValueError(f"{path} is damaged, or was not written by jaxcomp.save ({error}).") from None


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    # Reading it whole checks its checksum before its header is trusted.
    return np.lib.format.read_array(io.BytesIO(archive.read(name)), allow_pickle=False)


def _check_shapes(path: str | os.PathLike[str], arrays: Mapping[str, np.ndarray]) -> None:
    batch = arrays["status"].shape if "status" in arrays else ()
    sizes = {"q": len(LEVELS)}
    for group in (_SOLUTION, *_OPTIONAL):
        if group is not _SOLUTION and not group.keys() & arrays.keys():
            continue
        for name, axes in group.items():
            array = arrays.get(name)
            if array is None or array.dtype.kind not in "biuf" or array.ndim != len(batch) + len(axes):
                raise ValueError(f"{path} is damaged: {name!r} is absent or malformed. Save the solution again.")
            expected = (sizes.setdefault(*pair) for pair in zip(axes, array.shape[len(batch) :], strict=True))
            if array.shape != (*batch, *expected):
                raise ValueError(f"{path} is damaged: {name!r} does not match the rest. Save the solution again.")


def _check_range(path: str | os.PathLike[str], arrays: Mapping[str, np.ndarray]) -> None:
    left, right = arrays["left"], arrays["right"]
    limits = np.finfo(checks.working_dtype(left))
    size = float(np.abs(left).max(initial=0)) * float(np.abs(right).max(initial=0))
    if limits.dtype != left.dtype and (size > float(limits.max) or 0 < size < float(limits.tiny / limits.eps)):
        raise ValueError(
            f"{path} holds values near {size:.0e}, outside the range of {limits.dtype}. Before loading it, call "
            'jax.config.update("jax_enable_x64", True).'
        )
