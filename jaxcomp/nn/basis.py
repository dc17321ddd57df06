"""Keeps the components of a `Factorization` apart.

If a dominant one, such as the rows' offsets, is spread over all of them, rounding loses the others. A change of basis
then gives it one of its own. That touches every column, but a stream needs it a few times at most.
"""

import jax.numpy as jnp
from jaxtyping import Array

from jaxcomp.backend.control import when_in_place
from jaxcomp.linalg import blocks
from jaxcomp.linalg.balancing import Square, balance
from jaxcomp.nn.memory import State

MOST_INFLATION = 1e3  # of a variance, by the other components. Beyond it a solve in float32 has under three digits.
LEAST_GAIN = 10  # What a change of basis cannot mend must not cause one in every step.


def kept_apart(state: State, of_cols: Square, is_allowed: Array) -> State:
    """`of_cols` is the second moment of the columns, each in its own units."""
    spread = state.learned.row_prior.covariance
    of_rows = state.learned.row_moment + spread
    for_rows, for_cols, _ = balance(of_rows, of_cols, jnp.ones(len(spread), bool))
    now = _inflation(of_rows, of_cols, spread)
    then = _inflation(for_rows.T @ of_rows @ for_rows, for_cols.T @ of_cols @ for_cols, for_rows.T @ spread @ for_rows)
    is_due = jnp.nan_to_num(now, nan=jnp.inf) > jnp.maximum(MOST_INFLATION, LEAST_GAIN * then)

    def balanced(state: State) -> State:
        columns, learned = state.columns, state.learned
        learned = learned._replace(
            row_prior=learned.row_prior.in_basis(for_rows),
            row_moment=for_rows.T @ learned.row_moment @ for_rows,
            column_prior=learned.column_prior.in_basis(for_cols),
        )
        columns = columns._replace(
            gram=for_rows.T @ columns.gram @ for_rows,
            pull=columns.pull @ for_rows,
            mean=columns.mean @ for_cols,
            movement=columns.movement @ for_cols,
        )
        return state._replace(columns=columns.under(learned.column_prior), learned=learned)

    return when_in_place(is_allowed & is_due, balanced, state)


def _inflation(of_rows: Square, of_cols: Square, spread: Square) -> Array:
    """The largest variance inflation factor in a column's regression, or in a row's, which its prior whitens."""
    root = blocks.root(spread)
    moments = jnp.stack([of_rows, of_cols, root.T @ of_cols @ root])
    return jnp.max(moments * blocks.inverse(moments) * jnp.eye(len(root), dtype=root.dtype)[None])
