"""The rows of one batch, given beliefs in the columns."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxcomp.kernels.cavity import Cavity, HalfSweep, Sites, half_sweep
from jaxcomp.kernels.packing import occupied_columns, positions
from jaxcomp.likelihoods.base import Learned, Propagated
from jaxcomp.likelihoods.data import Controls, Data
from jaxcomp.likelihoods.gaussian import Gaussian
from jaxcomp.likelihoods.measuring import measured
from jaxcomp.likelihoods.noise import Noise
from jaxcomp.linalg import blocks
from jaxcomp.linalg.trees import select
from jaxcomp.matrices.inputs import as_weights
from jaxcomp.matrices.observations import Observations
from jaxcomp.nn.memory import Hyperparameters, State
from jaxcomp.results.posterior import Factor
from jaxcomp.support.devices import per_device

# Of expectation propagation within each row. Gaussian sites need none.
PROPAGATIONS, DAMPING = 4, 0.2
# The weight that an entry still has in its column when its row returns, after all others have replaced their shares.
STILL_HELD = 1 / (math.e - 1)


class Batch(NamedTuple):
    observed: Observations  # measured, with weights in the caller's units
    prior_mean: Float[Array, "rows rank"] | None

    @classmethod
    def of(
        cls,
        observed: Observations,
        weights: Array | None,
        prior_mean: Array | None,
        given: Propagated,
        state: State,
        axes: tuple,
    ) -> "Batch":
        is_empty, slots = observed.count == 0, None
        if weights is not None:
            observed, slots = as_weights(weights, observed)
        seen = observed.slots, observed.layout.rows.mask & (slots is None or slots > 0)
        values, mask = jax.lax.all_gather(seen, axes) if axes else seen  # all devices must find the same levels
        likelihood = per_device(type(given)._for_data, axes)(given, values, mask, observed.shape[1], None)
        likelihood = select(state.steps == 0, likelihood, likelihood._after(state.learned.likelihood))
        observed = measured(observed, likelihood, slots)
        valid, found = observed.valid | is_empty, observed.measurements
        assert found is not None
        if found.weights is not None and found.weight_unit is not None:
            found = found._replace(weights=found.weights * found.weight_unit)
        if prior_mean is not None:
            valid &= jnp.isfinite(prior_mean).all()
            prior_mean = jnp.where(jnp.isfinite(prior_mean), prior_mean, 0).astype(observed.dtype)
        return cls(dataclasses.replace(observed, measurements=found, valid=valid), prior_mean)

    @property
    def likelihood(self) -> Propagated:
        return self.observed._likelihood

    def data(self, scale: Array) -> Data:
        return Data.of(dataclasses.replace(self.observed, scale=scale))

    def compact(self) -> tuple["Batch", Int[Array, " some"] | None]:
        """On its own columns alone, whose numbers come with it."""
        layout, numbers = occupied_columns(self.observed.layout)
        if numbers is None:
            return self, None
        found = self.observed.measurements._replace(likelihood=self.likelihood._in_columns(numbers))  # type: ignore[union-attr]
        return self._replace(observed=dataclasses.replace(self.observed, layout=layout, measurements=found)), numbers

    def flags(self, state: State) -> tuple[Int[Array, " rows"], Int[Array, " rows"]]:
        """Each row's places in the Bloom filter: by its columns, and by its columns and values."""
        layout, values = self.observed.layout, self.observed.measurements.values  # type: ignore[union-attr]
        cols = _mixed(positions(layout)[1].astype(jnp.uint32) + 1)
        entries = _mixed(cols ^ jax.lax.bitcast_convert_type(values.astype(jnp.float32), jnp.uint32))
        sums = [layout.rows.collect(layout.rows.keep(x).sum(1, dtype=jnp.uint32)) for x in (cols, entries)]
        return sums[0] % len(state.has_seen), sums[1] % len(state.has_seen)

    @property
    def has_entries(self) -> Bool[Array, " rows"]:
        return self.observed.layout.rows.degrees > 0


def infer(
    batch: Batch, learned: Hyperparameters, columns: Factor, returns: Bool[Array, " rows"]
) -> tuple[HalfSweep, Sites, Learned]:
    """The rows' posteriors, the sites that they rest on, and the likelihood's own record of those.

    The columns already hold the entries of a row that `returns`. Its own influence on them is taken out, to first
    order, by the Onsager term of approximate message passing.
    """
    data, likelihood, rank = batch.data(learned.scale), batch.likelihood, columns.mean.shape[1]
    layout, side = data.layout, data.layout.rows
    is_held = side.spread(returns)[:, None] & side.mask
    # An entry counts for less where its column is uncertain.
    covariances = columns.covariance.reshape(-1, rank**2)
    by_column = covariances @ learned.row_moment.reshape(-1, 1)
    uncertainty = side.sample(jnp.ones((side.lines, 1), data.guess.dtype), by_column)
    crossing = Cavity(layout.cols.in_slots(columns.mean), layout.transpose(jnp.where(is_held, 0, uncertainty)))
    centres, spread = learned.row_prior
    centres = jnp.broadcast_to(centres if batch.prior_mean is None else batch.prior_mean, (side.lines, rank))
    fixed = likelihood._begin(data)._replace(noise=Noise(learned.noise_variance), parameters=learned.parameters)

    def rows_given(own: Learned) -> HalfSweep:
        sites = likelihood._sites(data, own)
        plain, held = half_sweep(layout, sites, crossing, None, (centres, spread), 0), is_held * sites.precision
        onsager = side.times(held, covariances).reshape(-1, rank, rank)
        damped = blocks.inverse(blocks.inverse(plain.covariance) + onsager)
        mean = plain.mean - blocks.apply(damped, blocks.apply(onsager, plain.mean))
        # Under this prior a row has that mean, so its cavities follow.
        rows = half_sweep(layout, sites, crossing, None, (centres - blocks.apply(onsager, mean) @ spread, spread), 0)
        rest = 1 - STILL_HELD * jnp.minimum(uncertainty * held / (1 + held * rows.variance), 1)
        return HalfSweep(
            mean, plain.covariance, rows.cavity, rows.error / rest, rows.variance + is_held * uncertainty / rest
        )

    def propagate(own: Learned, _: None) -> tuple[Learned, None]:
        rows = rows_given(own)
        sites = likelihood._update(data, own, rows.error, rows.variance, Controls(DAMPING, 0))[0].sites
        return own._replace(sites=sites), None

    if not isinstance(likelihood, Gaussian):
        fixed = jax.lax.scan(propagate, fixed, length=PROPAGATIONS)[0]
    return rows_given(fixed), likelihood._sites(data, fixed), fixed


def _mixed(bits: Array) -> Array:
    """A multiplicative hash."""
    for _ in range(3):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(2654435761)
    return bits ^ (bits >> 15)
