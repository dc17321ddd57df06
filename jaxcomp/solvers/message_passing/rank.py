"""Orders the components from strong to weak, and drops those that cannot be told from noise."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxcomp.linalg import thin
from jaxcomp.linalg.balancing import Square, balance
from jaxcomp.linalg.scalars import divide
from jaxcomp.solvers.message_passing.iteration import Beliefs, Model

# A component is faint if it has less than this share of the least energy that can be told from noise.
FAINT = 0.3
EMERGING_GROWTH = 1.1  # in one iteration. A spare component can creep up to a small fixed point.
RESOLVED = 0.5  # certainty


class Components(NamedTuple):
    """In the balanced basis, in which the next iteration works. Those that were dropped are last, and zero."""

    bases: tuple[Square, Square]  # that lead there
    strengths: Float[Array, " rank"]  # the mean square that each adds to an entry of the estimate
    certainties: Float[Array, " rank"]  # that, over what it is expected to add to the true matrix
    is_emerging: Bool[Array, " rank"]
    alive: Int[Array, ""]
    has_faint: Bool[Array, ""]  # some have just been dropped, or may yet be

    @classmethod
    def first(cls, strengths: Float[Array, " rank"]) -> "Components":
        rank, identity = len(strengths), jnp.eye(len(strengths), dtype=strengths.dtype)
        nothing = jnp.zeros_like(strengths)
        return cls((identity, identity), strengths, nothing, jnp.ones(rank, bool), jnp.int32(rank), jnp.array(False))

    def resolved(self, certainty: ArrayLike = RESOLVED) -> Int[Array, ""]:
        """The number of leading components that the data have pinned down."""
        places = jnp.arange(len(self.strengths), dtype=jnp.int32)
        return jnp.min(jnp.where(self.certainties > certainty, len(places), places))


def assess(model: Model, beliefs: Beliefs, old: Components, steadiness: Float[Array, ""]) -> Components:
    """On ill-conditioned data weak components emerge one after another as the noise falls. So a faint one is dropped
    only once the noise has held still, at a `steadiness` of 1.
    """
    places = jnp.arange(len(old.strengths))
    is_faint = _over_detectable(model, beliefs) < FAINT
    is_living = (places < old.alive) & ~(is_faint & ~old.is_emerging & (steadiness >= 1))
    # The first always stays. A dead one that is expected to outweigh a living one gets longer.
    is_kept = is_living | (places == 0) | ((places < jnp.max(places * is_living)) & (steadiness < 3))
    *bases, sizes = balance(beliefs.u.second_moment, beliefs.v.second_moment, is_kept)
    of_u, of_v = (basis * (side.moment_of_means @ basis) for side, basis in zip(beliefs[:2], bases, strict=True))
    strengths, alive = of_u.sum(0) * of_v.sum(0), jnp.sum(is_kept, dtype=jnp.int32)
    return Components(
        (bases[0], bases[1]),
        strengths,
        divide(strengths, sizes**2),
        strengths > EMERGING_GROWTH * old.strengths,
        alive,
        (alive < old.alive) | jnp.any(is_faint & is_kept & (places > 0)),
    )


def degrees_of_freedom(rows: ArrayLike, cols: ArrayLike, rank: ArrayLike) -> Array:
    """Of the matrices of one shape and rank. A float, since the count can overflow int32."""
    rank = jnp.asarray(rank, float)
    return rank * (rows + cols - rank)


def _over_detectable(model: Model, beliefs: Beliefs) -> Float[Array, " rank"]:
    """Each component's strength over the least that shows: the noise variance over a line's number of entries.

    That is the threshold of Baik, Ben Arous and Péché. Lines count by their entries: in ratings, a few long lines
    reveal what the typical line never could.
    """
    ratio, count = 1 / beliefs.learned.noise.variance, model.data.count
    for side, belief, features in zip(model.data.layout.sides, beliefs[:2], model.features, strict=True):
        entries = side.degrees.astype(count.dtype)
        length = jnp.maximum(divide(thin.dot(entries, entries), count) - 1, count / len(entries))
        energy = divide(thin.total(entries[:, None] * belief.mean**2), count) * jnp.sqrt(length)
        ratio = ratio * jnp.maximum(energy, belief.prior.energy_of_features(features, divide(entries, count), count))
    return ratio
