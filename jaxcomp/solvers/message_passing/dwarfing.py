"""Lines that dwarf the others. Each begins with a prior and a noise level of its own size.

Without the first it would be held far below its values, and without the second it would take a component for itself.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxcomp.backend.control import when
from jaxcomp.kernels.side import Slots
from jaxcomp.likelihoods.data import Data, line_sums
from jaxcomp.linalg.trees import frozen
from jaxcomp.solvers.message_passing.iteration import Belief, Beliefs

DWARFING = 300  # times the typical square. Among Gaussian factors, hardly a line has a tenth of that.
LASTING = 8  # Smaller sizes only help the start. One Gaussian spans them, and predicts better than a guess at each.
UNEXPLAINED = 0.25  # of a line's square. With more left as error, it may be large only by its noise.


def levels_and_sizes(data: Data) -> tuple[list[Array], list[Array]]:
    """Of the rows and of the columns. Both are about 1, unless a line's typical value is far above the others'.

    A size allows for chance, since too wide a prior does harm. As a power of 2 it has no derivative.
    """
    logarithms, chance = data.log_sizes
    squares = jnp.exp(2 * jnp.stack([logarithms, logarithms - chance]))
    levels, surely = 1 + squares * (squares / (squares + DWARFING))
    sizes = jnp.exp2(jax.lax.round(jnp.log2(frozen(surely)) / 2))
    return jnp.split(levels, data.layout.shape[:1]), jnp.split(sizes, data.layout.shape[:1])


def reviewed(
    data: Data, beliefs: Beliefs, errors: Slots, is_due: Bool[Array, ""], has_emerged: Bool[Array, ""]
) -> Beliefs:
    """Once the noise holds still, only lines that are far larger than the others, and well predicted, keep their sizes.

    If there are components to find, the others also lose their noise levels, which learning would only confirm.
    """
    (u, v, learned), lines = beliefs, sum(data.layout.shape)

    def bounds(_: Array) -> Array:
        """Below which a squared size is lost."""
        is_poor = line_sums(data.layout, frozen(errors**2 - UNEXPLAINED * data.guess**2)) > 0
        return jnp.where(is_poor, jnp.inf, jnp.full(lines, LASTING**2, errors.dtype))

    of_rows, of_cols = jnp.split(when(is_due, bounds, jnp.zeros(lines, errors.dtype), is_cheap=True), [len(u.mean)])

    def unstretched(belief: Belief, bound: Array) -> Belief:
        if (old := belief.prior.sizes) is None:
            return belief
        return belief._replace(prior=belief.prior._replace(sizes=jnp.where(old**2 < bound, 1, old)))

    if (levels := learned.noise.levels) is not None:
        rows, cols = (
            jnp.where(has_emerged & (old < bound), 1, old)
            for old, bound in ((levels.rows, of_rows), (levels.cols, of_cols))
        )
        levels = levels._replace(rows=rows, cols=cols)
        learned = learned._replace(noise=learned.noise._replace(levels=levels))
    return Beliefs(unstretched(u, of_rows), unstretched(v, of_cols), learned)
