"""The antennas to switch on for one user of one waveguide: the subset S with the largest |Σ_S h|²/|S|. It is exact.

At the optimum, S holds just the gains whose projection on their sum passes some threshold, so a straight line in the
complex plane parts them from the rest. That line can be moved until it meets a member. Turning a line about each gain
in turn therefore visits the optimum, in C²·log C steps.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine.arithmetic import power_of

PIVOTS_AT_A_TIME = 32


def best_subset(gains: Complex[Array, " C"]) -> Bool[Array, " C"]:
    values, subsets = jax.lax.map(lambda pivot: _best_about(gains, pivot), gains, batch_size=PIVOTS_AT_A_TIME)
    return subsets[values.argmax()]


def _best_about(gains: Complex[Array, " C"], pivot: Complex[Array, ""]) -> tuple[Float[Array, ""], Bool[Array, " C"]]:
    offsets = gains - pivot
    on_pivot, is_above = offsets == 0, (offsets.imag > 0) | ((offsets.imag == 0) & (offsets.real > 0))
    # The order in which half a turn of the line passes the gains. Each then changes sides.
    order = jnp.argsort(jnp.angle(jnp.where(is_above, offsets, -offsets)))
    sides = jnp.stack([is_above, ~is_above])
    changes = jnp.where(on_pivot, 0, jnp.where(sides, -1, 1))[:, order]
    first = sides | on_pivot
    sums = (first * gains).sum(axis=1, keepdims=True) + jnp.cumsum(changes * gains[order], axis=1)
    values = power_of(sums) / (first.sum(axis=1, keepdims=True) + jnp.cumsum(changes, axis=1))
    side, last = jnp.unravel_index(values.argmax(), values.shape)
    return values.max(), (sides[side] ^ (jnp.argsort(order) <= last)) | on_pivot
