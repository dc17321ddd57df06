"""The arrays in which solutions are saved and pickled.

The names below are the format. Every version must open in every later release, so a change
to them needs a new version and a reader for the old one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxcomp.kernels.cavity import Prior
from jaxcomp.matrices.side_information import Units
from jaxcomp.results import stored_likelihoods
from jaxcomp.results.posterior import Factor, Forecast, LineNoise, Mixture, Posterior, Slack

Arrays = dict[str, Any]


class Format(NamedTuple):
    mark: str  # the name of the array that holds the version
    version: int
    required: Mapping[str, str]
    optional: tuple[Mapping[str, str], ...] = ()  # Each group is whole or absent.

    def marked(self, arrays: Arrays) -> Arrays:
        return {self.mark: np.int32(self.version)} | arrays

    def check_version(self, source: object, arrays: Arrays) -> None:
        if (found := arrays[self.mark]) > self.version:
            raise ValueError(
                f"{source} has format version {found}, and this release reads up to {self.version}. Upgrade jaxcomp."
            )


# Each array's axes, after those of a batch: rows, columns, components, steps, marks, quantiles and the two sides.
# For features: those given, what they are rotated onto, that with a constant, and the parts of the regression.
_FIT = {"left": "mr", "right": "nr", "rank": "", "steps": "", "residual": "", "status": "", "history": "s"}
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
_SINGLES = _ROW_NOISE | _EXPLAINED | _WEIGHT | _CALIBRATION
_GROUPS = _POSTERIOR, _SLACK, _MIXTURE, _DOUBTED, _LINE_NOISE, _UNITS | _FORECAST, _ROTATION
FIT = Format("jaxcomp_format", 4, _FIT, (_NOISE, _ROW_NOISE, _EXPLAINED, _WEIGHT, _CALIBRATION, *_GROUPS))
# Text, with no batch axes: the field of the solution, and the axis of an array that it labels.
LABELS = {"column_labels": ("_columns", "right", -2), "feature_labels": ("_feature_columns", "feature_sizes", -1)}

# In the order of the leaves. The axes are series, times, principal axes, components, frequencies, harmonics and
# terms of the mean.
_SCORES = {"data": "st", "scores": "st"} | dict.fromkeys(["exponent", "origin", "unit", "centre", "scale"], "s1")
_MODEL = {"axes": "sa", "spectra": "cf", "ceiling": "", "period": "", "harmonics": "h", "deviations": "cm"}
SERIES = Format("jaxcomp_series_format", 1, _SCORES | _MODEL | {"inflation": "", "status": ""})


def of_posterior(posterior: Posterior, *, is_pickled: bool) -> Arrays:
    factors = posterior.u.mean, posterior.u.covariance, posterior.v.mean, posterior.v.covariance
    arrays = dict(zip(_POSTERIOR, (*factors, *posterior.prior, posterior.noise_variance, posterior.scale), strict=True))
    if (slack := posterior.slack) is not None:
        arrays |= zip(_SLACK, (slack.rows, slack.cols, slack.inherited), strict=True)
    singles = posterior.row_noise, posterior.explained, posterior.typical_weight, posterior.calibration
    arrays |= {name: x for name, x in zip(_SINGLES, singles, strict=True) if x is not None}
    for names, parts in (
        (_MIXTURE, posterior.mixture),
        (_DOUBTED, posterior.doubted),
        (_LINE_NOISE, posterior.line_noise),
    ):
        arrays |= zip(names, parts or (), strict=parts is not None)
    if (forecast := posterior.forecast) is not None:
        units, regression = forecast.units, (forecast.coefficients, forecast.covariance, forecast.variance)
        leaves = units.centre, units.size, forecast.origin, forecast.basis, *regression
        arrays |= zip(_UNITS | _FORECAST, leaves, strict=True)
        if units.rotation is not None:
            arrays["feature_rotation"] = units.rotation
    if posterior.likelihood is not None:
        arrays |= stored_likelihoods.as_arrays(posterior.likelihood, is_pickled=is_pickled)
    return arrays


def as_posterior(source: object, arrays: Arrays) -> Posterior:
    forecast = None
    if "forecast_origin" in arrays:
        units = Units(arrays["feature_centres"], arrays["feature_sizes"], arrays.get("feature_rotation"))
        forecast = Forecast(units, *(arrays[name] for name in _FORECAST))
    return Posterior(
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
        stored_likelihoods.from_arrays(source, arrays) if stored_likelihoods.NAME in arrays else None,
        arrays.get("typical_weight"),
        arrays.get("calibrated_quantiles"),
    )
