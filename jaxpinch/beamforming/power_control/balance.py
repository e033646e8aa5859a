"""Equal rates: the highest that the budget allows, or the least powers for a given one. Both are exact.

With the receivers fixed, the highest common SINR is a Perron eigenvalue, and the least powers solve a linear system.
One step of Noda's iteration for the first, or a solve for the second, alternates with new receivers. Each step
improves, and the last ones double the digits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import iterate, loops, lowest, negligible
from jaxpinch.solvers.implicit import as_root
from .network import Allocation, Network, Powers, WarmPowers, is_reachable, least_powers, sinr_at

MAX_STEPS = 60
ESTIMATING_STEPS = 2


class _State(NamedTuple):
    powers: Powers
    has_enough: Bool[Array, ""]
    progress: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]


class Aim(NamedTuple):
    """User m is to have the SINR max(level·shares[m], held[m]), at a level that rises no further than `enough`."""

    shares: Float[Array, " M"]
    enough: Float[Array, ""] | float = jnp.inf
    held: Float[Array, " M"] | float = 0.0

    def rise_from(self, level: Float[Array, ""]) -> Bool[Array, " M"]:
        """The users whom this level has reached, but for rounding."""
        return (self.shares > 0) & (self.held <= level * self.shares * (1 + jnp.finfo(level.dtype).eps ** 0.5))


def balance(network: Network, aim: Aim, start: Powers | None = None) -> Allocation:
    """Raise the level until it is enough or the budget is spent. Unreachable users get nothing.

    If some users are held, `start` must give them that already.
    """
    first = _first_state(network, 1.0 * (aim.shares > 0) if start is None else start)
    state = iterate(_step, jax.lax.stop_gradient((network, aim)), first, max_rounds=MAX_STEPS)
    return _with_derivative(network, aim, state)


def balance_near(network: Network, aim: Aim, near: Powers) -> Allocation:
    """An estimate of the same, by a few steps from powers that are near the answer."""
    # A user who was out of reach there may be in reach here, and would never recover from no power.
    first = network.at_limit(jnp.where(near > 0, near, near.max() + negligible(near) ** 0.5))
    least, _, exists = least_powers(network.gains_at(first), jnp.minimum(aim.enough, 1e15) * aim.shares, first)
    state = _first_state(network, jnp.where(exists & (network.loads(least).max() <= 1) & least.any(), least, first))
    constants = jax.lax.stop_gradient((network, aim))
    state = loops.fori_loop(0, ESTIMATING_STEPS, lambda _, state: _step(constants, state), state)
    return _with_derivative(network, aim, state)


def _first_state(network: Network, powers: Powers) -> _State:
    powers = jax.lax.stop_gradient(network.at_limit(powers))
    return _State(powers, jnp.array(False), jnp.zeros(()), jnp.int32(0), jnp.array(False))


def _with_derivative(network: Network, aim: Aim, state: _State) -> Allocation:
    growth = as_root(_imbalance, (network, aim, state), 0 * state.powers)
    return Allocation(state.powers * jnp.exp(growth), state.steps, state.steps < MAX_STEPS, WarmPowers(state.powers))


def _step(constants: tuple[Network, Aim], state: _State) -> _State:
    network, aim = constants
    (shares, enough, held), gains = aim, network.gains_at(state.powers)
    worst = jnp.where(is_reachable(gains) & (shares > 0), sinr_at(gains, state.powers) / shares, jnp.inf).min()
    has_enough, rises = state.has_enough | (worst >= enough), is_reachable(gains) & aim.rise_from(worst)
    sinr = jnp.maximum(jnp.where(has_enough, enough, worst) * shares, held)
    least, slope, exists = least_powers(gains, sinr, state.powers * rises)
    raised = network.at_limit(least + jnp.maximum(network.room(least, slope), 0) * slope)
    powers = jnp.where(has_enough, least, raised)
    usable = exists & jnp.isfinite(powers).all() & rises.any()
    # First the lowest SINR rises, and then the power falls.
    progress = jnp.where(has_enough, 1 / powers.sum(), worst)
    is_stuck = (has_enough == state.has_enough) & (
        progress <= state.progress * (1 + jnp.finfo(progress.dtype).eps ** 0.7)
    )
    done = is_stuck | ~usable | (state.steps + 1 >= MAX_STEPS)
    return _State(jnp.where(usable, powers, state.powers), has_enough, progress, state.steps + 1, done)


def _imbalance(parameters: tuple[Network, Aim, _State], growth: Float[Array, " M"]) -> Float[Array, " M"]:
    """Zero at the answer, as a function of the powers' logarithms."""
    network, aim, state = parameters
    (shares, enough, held), powers = aim, state.powers * jnp.exp(growth)
    sinr = sinr_at(network.gains_at(powers), powers)
    served = (sinr > 0) & (shares + held > 0)
    rises = served & aim.rise_from(state.progress)
    levels = jnp.log(jnp.where(served, sinr, 1) / jnp.where(rises, shares, jnp.where(served, held, 1)))
    mean = (levels * rises).sum() / jnp.maximum(rises.sum(), 1)
    level = jnp.where(
        state.has_enough, jnp.log(jnp.clip(enough, 1e-30, 1e30)), mean - jnp.log(-lowest(-network.loads(powers)))
    )
    return jnp.where(served, levels - level * rises, growth)
