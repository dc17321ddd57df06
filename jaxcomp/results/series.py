"""What `complete_series` returns."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.backend.precision import full_precision
from jaxcomp.linalg.scalars import sqrt
from jaxcomp.results.formats import SERIES, Arrays
from jaxcomp.results.status import Status
from jaxcomp.series.axes import Axes
from jaxcomp.series.harmonics import Harmonics
from jaxcomp.series.learning import Model, padded, span_of
from jaxcomp.series.process import Panel, Process, normal
from jaxcomp.series.transform import Transform, varies
from jaxcomp.support import checks
from jaxcomp.support.tracing import is_traced

DRAWS = 32  # behind the intervals, whose widths they give to an eighth


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SeriesSolution:
    """Completed series and their posterior. Known cells come back exactly, and have no uncertainty.

    `numpy.asarray(solution)` is the full matrix. Under `vmap` every array gains a batch axis.
    """

    _data: Panel  # with NaN in the holes
    _scores: Panel  # the posterior mean, on the transformed scale
    _transform: Transform
    _model: Model
    _inflation: Float[Array, ""]
    _status: Int[Array, ""]

    @property
    def status(self) -> Status | Int[Array, "..."]:
        """`SETTLED`, `MAX_STEPS` or `INVALID_INPUT`, or its integer code where the solution is traced or batched."""
        return self._status if is_traced(self._status) or self._status.ndim else Status(int(self._status))

    @property
    def converged(self) -> Bool[Array, ""]:
        return self._status <= int(Status.SETTLED)

    def todense(self) -> Float[Array, "series times"]:
        """The data, with the posterior median in each hole."""
        return _dense(self)

    def at(self, rows: ArrayLike, cols: ArrayLike) -> Array:
        """The completed series `rows` at the times `cols`, which broadcast together."""
        return _values(self, *self._cells("at", rows, cols), 0)

    def interval(self, rows: ArrayLike, cols: ArrayLike, level: ArrayLike = 0.9) -> tuple[Array, Array]:
        """`(low, high)`, between which each missing value lies with probability `level`.

        The first call takes about as long as the fit. Outside `jit`, later ones reuse its work.
        """
        rows, cols = self._cells("interval", rows, cols)
        checks.in_range("level", level, 0, 1)
        if not is_traced(level) and level in (0, 1):
            raise ValueError(f"level is {level}, but it must lie strictly between 0 and 1, such as 0.9.")
        if (deviation := self.__dict__.get("_deviation")) is None:
            deviation = _deviation(self)
            if not is_traced(deviation):
                self.__dict__["_deviation"] = deviation
        z = 2**0.5 * jax.lax.erf_inv(jnp.asarray(level, deviation.dtype))
        margin = (z + (z**3 + z) / (4 * DRAWS)) * deviation[rows, cols]  # Student's t, by Cornish and Fisher
        return _values(self, rows, cols, -margin), _values(self, rows, cols, margin)

    def sample(self, key: Array, rows: ArrayLike, cols: ArrayLike, count: int) -> Array:
        """Joint draws of those cells, of shape `(count, *rows.shape)`. Use them for a sum or a mean over a gap."""
        rows, cols = self._cells("sample", rows, cols)
        return _sample(self, jax.random.split(key, checks.whole_number("count", count)), rows, cols)

    def _cells(self, method: str, rows: ArrayLike, cols: ArrayLike) -> tuple[Array, Array]:
        if self._data.ndim != 2:
            raise ValueError(f"This solution is a batch. Map over it: jax.vmap(lambda one: one.{method}(...))(batch).")
        return checks.query(rows, cols, (self._data.shape[0], self._data.shape[1]))

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __reduce__(self) -> tuple:
        return restored_series, (self._arrays(),)

    def _arrays(self) -> Arrays:
        return SERIES.marked(dict(zip(SERIES.required, jax.tree.leaves(self, lambda x: x is None), strict=True)))

    def __repr__(self) -> str:
        if not isinstance(self._status, jax.Array | np.ndarray):
            return object.__repr__(self)
        return f"SeriesSolution(shape={self._data.shape}, status={self.status})"


def restored_series(arrays: Arrays, source: object = "The pickle") -> SeriesSolution:
    """Pickles name this function, and nothing else of the library."""
    SERIES.check_version(source, arrays)
    data, scores, *transform, basis, spectra, ceiling, period, numbers, deviations, inflation, status = (
        arrays[name] for name in SERIES.required
    )
    model = Model(Process(Axes(basis), spectra, ceiling), Harmonics(period, numbers), deviations)
    return SeriesSolution(data, scores, Transform(*transform), model, inflation, status)


@jax.jit
def _dense(solution: SeriesSolution) -> Array:
    return jnp.where(jnp.isnan(solution._data), solution._transform.inverse(solution._scores), solution._data)


@jax.jit
def _values(solution: SeriesSolution, rows: Array, cols: Array, errors: Array) -> Array:
    """A traced index that is out of range gives NaN."""
    data = solution._data.at[rows, cols].get(mode="fill", fill_value=np.inf)
    filled = solution._transform.of_rows(rows).inverse(solution._scores[rows, cols] + errors)
    return jnp.where(jnp.isnan(data), filled, jnp.where(jnp.isinf(data), jnp.nan, data))


def _error(solution: SeriesSolution, key: Array) -> Panel:
    """One draw of the error on the transformed scale."""
    known, dtype = ~jnp.isnan(solution._data), solution._scores.dtype
    is_modelled = varies(solution._data, known)
    basis = solution._model.harmonics.basis(padded(span_of(known.any(0)), False), dtype)
    keys = jax.random.split(key, 3)
    holes = ~known & is_modelled
    parts = solution._model.error(keys[0], basis, padded(holes, True), padded(holes, False))
    guess = (normal(keys[1], known.shape, dtype) + normal(keys[2], is_modelled.shape, dtype)) / 2**0.5
    return jnp.where(is_modelled, solution._inflation * jnp.add(*parts)[:, : known.shape[1]], guess)


@jax.jit
@full_precision
def _deviation(solution: SeriesSolution) -> Panel:
    add = jax.checkpoint(lambda total, key: (total + _error(solution, key) ** 2, None))
    return sqrt(
        jax.lax.scan(add, jnp.zeros_like(solution._scores), jax.random.split(jax.random.key(1), DRAWS))[0] / DRAWS
    )


@jax.jit
@full_precision
def _sample(solution: SeriesSolution, keys: Array, rows: Array, cols: Array) -> Array:
    return jax.lax.map(
        jax.checkpoint(lambda key: _values(solution, rows, cols, _error(solution, key)[rows, cols])), keys
    )
