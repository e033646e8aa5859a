"""One-to-one matching of users to waveguides."""

import itertools
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpinch.engine import near_argmax

MAX_LISTED_MATCHINGS = 720
"""Up to 6 × 6, one matrix product evaluates every matching sooner than the Hungarian loops find the best."""


def cheapest_matching(costs: Float[Array, "rows columns"]) -> Int[Array, " rows"]:
    """Each row's column in the matching of least total cost. Needs rows ≤ columns."""
    num_rows, num_columns = costs.shape
    if math.perm(num_columns, num_rows) <= MAX_LISTED_MATCHINGS:
        matchings = np.array(list(itertools.permutations(range(num_columns), num_rows)), np.int32)
        uses = np.eye(num_columns, dtype=costs.dtype)[matchings].reshape(len(matchings), -1)
        return jnp.asarray(matchings)[near_argmax(-jnp.matmul(costs.ravel(), uses.T, precision="highest"))]
    import optax  # It takes a good part of a second, which a first call would wait for.

    rows, columns = optax.assignment.hungarian_algorithm(costs)
    # The solver returns its rows in no particular order.
    return jnp.zeros(num_rows, jnp.int32).at[rows].set(columns.astype(jnp.int32))
