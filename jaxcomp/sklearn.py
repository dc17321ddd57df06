"""A scikit-learn transformer that fills missing cells. It needs the extra: `pip install jaxcomp[sklearn]`."""

import re
import warnings
from collections.abc import Mapping
from typing import Any, Self

import numpy as np

try:
    from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
    from sklearn.impute import MissingIndicator
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("jaxcomp.sklearn needs scikit-learn 1.6 or newer: pip install 'jaxcomp[sklearn]'") from error

from jaxcomp.results.status import UndeterminedWarning
from jaxcomp.tables import filler, fitting, imputing
from jaxcomp.tables.bounds import Bounds, Pair
from jaxcomp.tables.containers import container_of, objects

__all__ = ["LowRankImputer"]

LEARNED = ("rank_", "n_features_in_", "feature_names_in_", "indicator_", "_fit", "_bounds")


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fills missing cells as `jaxcomp.impute` does, and new rows from the same fit.

    Every column must hold numbers: route others around it with a `ColumnTransformer`.

    Args:
        rank: An upper bound on the rank. By default the data decide.
        bounds: `(low, high)` for all filled values, or a dict of such pairs by column name or number.
        missing_values: A number that stands for a missing cell, as NaN always does.
        add_indicator: Whether to append, for each column that had missing cells in `fit`, one that marks them.
        keep_empty_features: Of a column that has no values in `fit`: True fills it with 0, and False drops it.
            By default it stays missing, with a warning.

    Attributes:
        rank_: The rank that was learned.
        indicator_: The fitted `MissingIndicator`, or None.
    """

    def __init__(
        self,
        rank: int | None = None,
        bounds: Pair | Mapping[Any, Pair] | None = None,
        *,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        keep_empty_features: bool | None = None,
    ):
        self.rank = rank
        self.bounds = bounds
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features

    def fit(self, X: Any, y: Any = None) -> Self:
        """If it fails, the imputer is left unfitted, whatever it had learned before."""
        self._forget()
        try:
            self._learn(X)
        except BaseException:
            self._forget()
            raise
        return self

    def transform(self, X: Any) -> np.ndarray:
        """`X` with its missing cells filled. Each row's result depends on that row alone."""
        values, (filled,) = self._fill(X, None)
        return filled if self.indicator_ is None else np.hstack([filled, self.indicator_.transform(values)])

    def interval(self, X: Any, level: float = fitting.DEFAULT_LEVEL) -> tuple[np.ndarray, np.ndarray]:
        """Arrays `(low, high)` that hold each missing cell with this probability. Known cells are their own ends."""
        imputing.check_options(None, level)
        _, (_, low, high) = self._fill(X, level)
        return low, high

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        names = super().get_feature_names_out(input_features)
        marks = [] if self.indicator_ is None else self.indicator_.get_feature_names_out(names)
        return np.array([*names[self._kept], *marks], object)

    def _forget(self) -> None:
        for name in LEARNED:
            self.__dict__.pop(name, None)

    def _learn(self, X: Any) -> None:
        imputing.check_options(self.rank, None)
        if not (objects.is_number(self.missing_values) or objects.is_absent(self.missing_values)):
            raise ValueError(f"missing_values must be a number, NaN or None, but it is {self.missing_values!r}.")
        values = self._numbers(X, reset=True).astype(float, copy=False)
        self._bounds = Bounds.of(self.bounds, self._names)
        for warning in imputing.inspect(values, self._names, self._bounds):
            if self.keep_empty_features is None or not isinstance(warning, UndeterminedWarning):
                warnings.warn(warning, stacklevel=3)
        self._fit, _ = filler.fit(values, self.rank)
        self.rank_ = self._fit.rank
        indicator = MissingIndicator(error_on_new=False).set_output(transform="default")
        self.indicator_ = indicator.fit(values) if self.add_indicator else None

    @property
    def _names(self) -> list[Any]:
        return list(getattr(self, "feature_names_in_", range(self.n_features_in_)))

    @property
    def _kept(self) -> np.ndarray:
        return (self._fit.summary.count > 0) | (self.keep_empty_features is None or bool(self.keep_empty_features))

    def _fill(self, X: Any, level: float | None) -> tuple[np.ndarray, list[np.ndarray]]:
        check_is_fitted(self)
        values = self._numbers(X, reset=False)
        exact = values.astype(float, copy=False)
        filled = self._fit.fill(exact, self._bounds, level)
        for warning in filled.findings.of_fills(self._names):
            warnings.warn(warning, stacklevel=3)
        parts = [part.astype(values.dtype, copy=False) for part in filled.tables(exact)]
        if self.keep_empty_features is None:
            return values, parts
        return values, [np.nan_to_num(part[:, self._kept]) for part in parts]

    def _numbers(self, X: Any, reset: bool) -> np.ndarray:
        # scikit-learn would read what lies under a mask, and refuses pd.NA among Python objects.
        if np.ma.isMaskedArray(X):
            X = np.where(np.ma.getmaskarray(X), np.nan, np.ma.getdata(X))
        elif hasattr(X, "notna") and np.ndim(X) == 2 and any(dtype == np.dtype(object) for dtype in X.dtypes):
            X = X.where(X.notna(), np.nan)
        if hasattr(X, "column_names") or (hasattr(X, "columns") and hasattr(X, "dtypes")):
            _refuse_dates(X)
        try:
            values = validate_data(self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        except (ValueError, TypeError) as error:
            if re.search("could not convert|not '(date|Timestamp)", str(error)):
                container = container_of(X)
                _refuse([(container.names[place], kind) for place, kind in container.numbers().others.items()])
            raise
        is_marked = objects.is_number(self.missing_values) and values == values.dtype.type(self.missing_values)
        return np.where(is_marked, np.nan, values) if np.any(is_marked) else values

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release had fewer options, and stored one `TableFit`."""
        if isinstance(state.get("_fit"), fitting.TableFit):
            state = state | {"_fit": filler.Filler.of(state["_fit"]), "indicator_": None}
        super().__setstate__(vars(LowRankImputer()) | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _refuse_dates(frame: Any) -> None:
    """Some libraries would turn them into numbers without a word."""
    is_arrow = hasattr(frame, "column_names")
    names, types = (frame.column_names, frame.schema.types) if is_arrow else (frame.columns, frame.dtypes)
    pairs = zip(names, types, strict=True)
    _refuse([(name, "date") for name, kind in pairs if re.match("(?i)date|time|period|duration", str(kind))])


def _refuse(columns: list[tuple[Any, str]]) -> None:
    if columns:
        raise ValueError(
            "Column {!r} does not hold numbers ({}). Route it around the imputer with a ColumnTransformer, or use "
            "jaxcomp.impute, which passes such columns through.".format(*columns[0])
        )
