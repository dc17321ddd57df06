"""Beliefs as the start of a least-squares solver."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxcomp.backend.control import select, when
from jaxcomp.likelihoods.data import Data
from jaxcomp.likelihoods.gaussian import Heteroscedastic
from jaxcomp.matrices.entries import Entries
from jaxcomp.matrices.low_rank import LowRank
from jaxcomp.solvers.message_passing import clustering, convergence, schedule
from jaxcomp.solvers.message_passing.iteration import Model
from jaxcomp.solvers.message_passing.starts import incremental, random

# The incremental start is much the same from every key. So it is taken only where its left-out error is clearly the
# lower one, and elsewhere keys keep leading to different minima.
CLEARLY_LOWER = 0.8


def start(
    observed: Entries, rank: int, key: PRNGKeyArray, iterations: int, attempt: Int[Array, ""]
) -> tuple[LowRank, Int[Array, ""]]:
    """With the number of components to fit at first: spare ones would leave exact data undetermined.

    Odd attempts get plain random factors.
    """
    data = Data.of(Entries(observed.layout, observed.slots))
    draws = random.draw(key, observed.shape, rank, observed.dtype)
    model = Model(data, Heteroscedastic(), (None, None))
    learned, may_grow = model.likelihood._begin(data), incremental.is_possible(data.layout)

    def is_ready(course: convergence.Course) -> Array:
        return schedule.predicts_well(course, course.components.resolved())

    def grown(_: convergence.Course) -> convergence.Course:
        first_row = incremental.first_row(data.layout, draws, attempt)
        return random.begin(model, draws, incremental.grow(data, draws, first_row)[0], learned)

    def once(carry: tuple) -> tuple:
        is_incremental, _, (_, _, lowest) = carry

        def advance(course: convergence.Course) -> convergence.Course:
            # Noise levels keep bad lines from bending a chain. But they draw every key to one weighted fit, so the
            # random start does without them, as least squares does.
            progress = course.progress._replace(learns_levels=course.progress.learns_levels & is_incremental)
            return convergence.advance(model, course._replace(progress=progress))[0]

        course = random.begin(model, draws, None, learned)
        course = jax.lax.while_loop(
            lambda course: (course.progress.iterations < iterations) & ~is_ready(course),
            advance,
            when(is_incremental, grown, course) if may_grow else course,
        )
        cost = course.progress.plain_error / jnp.where(is_incremental, CLEARLY_LOWER, 1)
        found = course.beliefs.matrix, jnp.where(is_ready(course), course.components.resolved(), rank), cost
        is_better = (cost < lowest) | is_ready(course)
        return jnp.array(False), is_incremental & ~is_ready(course), select(is_better, found, carry[2])

    plain = draws, jnp.int32(rank), jnp.full_like(data.count, jnp.inf)
    if not iterations:
        return plain[:2]
    is_clustered = clustering.is_clustered(data.layout) if may_grow else jnp.array(False)
    return jax.lax.while_loop(lambda carry: carry[1], once, (is_clustered, attempt % 2 == 0, plain))[2][:2]
