"""Keep the best of all that a search tries."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine.arithmetic import select


class Best(NamedTuple):
    """Until it has seen a merit, `option` only stands in."""

    option: Any
    merit: Any = -jnp.inf

    def among(self, options: Any, merits: Float[Array, " options"]) -> "Best":
        """The best of itself and `options`, which lie along a first axis. Ties go to the first; NaN never wins."""
        merits = jnp.where(jnp.isnan(merits), -jnp.inf, merits)
        winner = jax.tree.map(lambda leaf: leaf[merits.argmax()], options)
        return select(merits.max() > self.merit, Best(winner, merits.max()), self)
