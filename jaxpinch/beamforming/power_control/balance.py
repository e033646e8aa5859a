"""Equal rates: the highest that the budget allows, or the least powers for a given one. Both are exact.

With the receivers fixed, the highest common SINR is a Perron eigenvalue, and the least powers solve a linear system.
One step of Noda's iteration for the first, or a solve for the second, alternates with new receivers. Each step
improves, and the last ones double the digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.beamforming.power_control.network import (
    Allocation,
    Network,
    Powers,
    is_reachable,
    least_powers,
    sinr_at,
)
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import lowest, negligible
from jaxpinch.engine.implicit import as_root
from jaxpinch.engine.iteration import iterate

MAX_STEPS = 60
ESTIMATING_STEPS = 2


class _State(NamedTuple):
    powers: Powers
    has_enough: Bool[Array, ""]
    progress: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


def balance(network: Network, enough_sinr: Float[Array, ""], near: Powers | None = None) -> Allocation:
    """Raise the lowest SINR until it is `enough_sinr`, which may be infinite, or the budget is spent.

    Unreachable users get nothing. From powers that are `near` the answer, a few steps give an estimate.
    """
    constants = jax.lax.stop_gradient((network, enough_sinr))
    first = jnp.ones(network.limits.shape[1])
    if near is not None:
        # A user who was out of reach there may be in reach here, and would never recover from no power.
        first = network.at_limit(jnp.where(near > 0, near, near.max() + negligible(near) ** 0.5))
        least, _, exists = least_powers(network.gains_at(first), jnp.minimum(enough_sinr, 1e15), first)
        first = jnp.where(exists & (network.loads(least).max() <= 1) & least.any(), least, first)
    first = jax.lax.stop_gradient(network.at_limit(first))
    state = _State(first, jnp.array(False), jnp.zeros(()), jnp.int32(0), jnp.array(False))
    if near is None:
        state = iterate(_step, constants, state, max_rounds=MAX_STEPS)
    else:
        state = loops.fori_loop(0, ESTIMATING_STEPS, lambda _, state: _step(constants, state), state)
    growth = as_root(_imbalance, (network, enough_sinr, state), 0 * state.powers)
    return Allocation(state.powers * jnp.exp(growth), state.steps, state.steps < MAX_STEPS, state.powers)


def _step(constants: tuple[Network, Float[Array, ""]], state: _State) -> _State:
    network, enough_sinr = constants
    gains = network.gains_at(state.powers)
    worst = jnp.where(is_reachable(gains), sinr_at(gains, state.powers), jnp.inf).min()
    has_enough = state.has_enough | (worst >= enough_sinr)
    least, slope, exists = least_powers(gains, jnp.where(has_enough, enough_sinr, worst), state.powers)
    raised = network.at_limit(least + jnp.maximum(network.room(least, slope), 0) * slope)
    powers = jnp.where(has_enough, least, raised)
    usable = exists & jnp.isfinite(powers).all() & is_reachable(gains).any()
    # First the lowest SINR rises, and then the power falls.
    progress = jnp.where(has_enough, 1 / powers.sum(), worst)
    is_stuck = (has_enough == state.has_enough) & (
        progress <= state.progress * (1 + jnp.finfo(progress.dtype).eps ** 0.7)
    )
    done = is_stuck | ~usable | (state.steps + 1 >= MAX_STEPS)
    return _State(jnp.where(usable, powers, state.powers), has_enough, progress, state.steps + 1, done)


def _imbalance(parameters: Any, growth: Float[Array, " M"]) -> Float[Array, " M"]:
    """Zero at the answer, as a function of the powers' logarithms."""
    network, enough_sinr, state = parameters
    powers = state.powers * jnp.exp(growth)
    sinr = sinr_at(network.gains_at(powers), powers)
    served = sinr > 0
    levels = jnp.log(jnp.where(served, sinr, 1))
    mean = levels.sum() / jnp.maximum(served.sum(), 1)
    aim = jnp.where(
        state.has_enough, jnp.log(jnp.clip(enough_sinr, 1e-30, 1e30)), mean - jnp.log(-lowest(-network.loads(powers)))
    )
    return jnp.where(served, levels - aim, growth)
