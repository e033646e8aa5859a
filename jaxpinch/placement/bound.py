"""A sum rate that no placement and no precoder can pass. `docs/api/bound.md` has the proof."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxpinch.channels import gain_ceilings, placement_bytes, rate
from jaxpinch.engine import checks, inverse, loops, map_drops, reciprocal, short_sum
from jaxpinch.scene import Drops, System, checked_rows, count_parts

STEPS = 300
FIRST_STEP, LAST_STEP = 1.5, 2e-3
"""In the logarithms of the scales."""


def upper_bound(system: System, drops: Drops, *, cells: int = 512) -> Float[Array, " n"]:
    """For each drop, a sum rate that no placement and no precoder of the downlink can pass, in bit/s/Hz.

    It is proven for all powers and all positions, with or without a target, and even for dirty-paper coding. It does
    not hold for the uplink, or for antennas that the system does not have. Fading, stochastic blockage, the smooth
    model, shapes of your own and any propagation that gives no `ceilings` are refused.

    Args:
        system: The room and its waveguides.
        drops: n drops.
        cells: Each waveguide is cut into this many. More make the bound tighter; it holds for any number.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> print(f"{jp.upper_bound(system, drops)[0]:.2f} bit/s/Hz")
        26.79 bit/s/Hz
    """
    rows = checked_rows(system, drops)
    ends = jnp.linspace(0, 1, checks.count("cells", cells, at_most=10**6) + 1)
    places = len(ends) + 32 * count_parts(drops.obstacles)
    bytes_per_drop = placement_bytes(system, drops) + 48 * system.num_waveguides * drops.num_users * places
    return map_drops(_bound, (system, ends), rows, bytes_per_drop=bytes_per_drop)


def _bound(shared: tuple[System, Float[Array, " ends"]], drop: Drops) -> Float[Array, ""]:
    gains = jax.lax.stop_gradient(gain_ceilings(*shared, drop))
    bound = jnp.minimum(_by_waveguides(gains), _by_users(gains))
    # With one user and one waveguide the bound is reached, so it must allow for rounding.
    return bound * (1 + 100 * jnp.finfo(bound.dtype).eps)


def _by_waveguides(gains: Float[Array, "M K cells"]) -> Float[Array, ""]:
    """Σ_k max_x log(1 + Σ_m t_m·a_km(x)) + max_q Σ_m log⁺(q_m/t_m), which is convex in log t.

    Any scales t give a bound, so the descent need not converge.
    """
    counts = jnp.arange(1, len(gains) + 1)

    def bound(log_scales: Float[Array, " M"], rows: Float[Array, "M K"]) -> Float[Array, ""]:
        # The worst powers share the budget equally among the users with the lowest scales.
        for_powers = jnp.maximum(-jnp.cumsum(jnp.sort(log_scales)) - counts * jnp.log(counts), 0).max()
        return rate(short_sum(jnp.exp(log_scales)[:, None] * rows)).sum() + for_powers / jnp.log(2)

    def descend(state: PyTree, step: Float[Array, ""]) -> tuple[PyTree, Float[Array, ""]]:
        log_scales, momentum, spread = state
        best_cells = short_sum(jnp.exp(log_scales)[:, None, None] * gains).argmax(axis=1)
        value, slope = jax.value_and_grad(bound)(log_scales, gains[:, jnp.arange(gains.shape[1]), best_cells])
        momentum, spread = 0.7 * momentum + 0.3 * slope, 0.9 * spread + 0.1 * slope**2
        # No scale gains by passing 1.
        return (jnp.minimum(log_scales - step * momentum * inverse(jnp.sqrt(spread)), 0), momentum, spread), value

    equal = jnp.full(len(gains), -jnp.log(len(gains)))
    return loops.scan(descend, (equal, 0 * equal, 0 * equal), jnp.geomspace(FIRST_STEP, LAST_STEP, STEPS))[1].min()


def _by_users(gains: Float[Array, "M K cells"]) -> Float[Array, ""]:
    """Water-filling, as if all antennas were at their best for each user at once. It is the tighter at low SNR."""
    strongest_first = -jnp.sort(-gains.max(axis=2).sum(axis=1))
    # Above the lowest floor, or large floors would swallow the budget in rounding.
    floors = reciprocal(strongest_first) - reciprocal(strongest_first[0])
    levels = (1 + jnp.cumsum(floors)) / jnp.arange(1, len(floors) + 1)
    level = jnp.where(strongest_first > 0, levels, 1).min()
    return rate(jnp.maximum(level - floors, 0) * strongest_first).sum()
