"""One-to-one matching of users to waveguides."""

import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int


def cheapest_matching(costs: Float[Array, "rows columns"]) -> Int[Array, " rows"]:
    """Each row's column in the matching of least total cost. Needs rows ≤ columns."""
    rows, columns = optax.assignment.hungarian_algorithm(costs)
    # The solver returns its rows in no particular order.
    return jnp.zeros(len(costs), jnp.int32).at[rows].set(columns.astype(jnp.int32))
