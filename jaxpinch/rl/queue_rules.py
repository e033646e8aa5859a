"""The state of a `QueueEnv`, and its baselines. They read the service at every stop, which an agent cannot see.

Each rule gives the stop that each antenna heads for. Among equally good ones it takes the nearest, and then the lowest.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpinch.scene import Drops

Stops = Int[Array, " K"]

IN_BURST, IDLE, DISTANCE_COST, LEFT_OVER = 14.0, 0.01, 0.12, 0.5
"""The tuned rule's: packets that a burst and an idle user count for, the cost of a stop, and a paired user's need."""
PARKING_SWEEPS = 2


class QueueState(NamedTuple):
    drop: Drops
    service: Float[Array, "K stops M"]
    stops: Stops
    queues: Float[Array, " M"]
    bursts: Bool[Array, " M"]
    step: Int[Array, ""]

    @property
    def present_service(self) -> Float[Array, "K M"]:
        return self.service[jnp.arange(len(self.stops)), self.stops]

    @property
    def stops_away(self) -> Int[Array, "K stops"]:
        return abs(jnp.arange(self.service.shape[1]) - self.stops[:, None])


def _best(state: QueueState, worth: Float[Array, "K stops"]) -> Stops:
    return jnp.where(worth == worth.max(axis=1, keepdims=True), state.stops_away, worth.shape[1]).argmin(axis=1)


def _random(state: QueueState, key: PRNGKeyArray) -> Stops:
    return jax.random.categorical(key, jnp.where(state.stops_away <= 1, 0, -jnp.inf))


def _chase(state: QueueState, key: PRNGKeyArray) -> Stops:
    """The largest queue × service anywhere."""
    return _best(state, (state.service * state.queues).max(axis=2))


def _max_weight(state: QueueState, key: PRNGKeyArray) -> Stops:
    """The same within a stop."""
    return _best(state, jnp.where(state.stops_away <= 1, (state.service * state.queues).max(axis=2), -1))


def _parked(state: QueueState, key: PRNGKeyArray) -> Stops:
    """Stops that give every user some service, whatever the queues."""
    waveguides, stops = jnp.arange(len(state.stops)), 0 * state.stops
    for k in list(range(len(stops))) * PARKING_SWEEPS:
        others = (state.service[waveguides, stops] * (waveguides != k)[:, None]).sum(axis=0)
        stops = stops.at[k].set((1 / (1 + others + state.service[k])).sum(axis=1).argmin().astype(stops.dtype))
    return stops


def _tuned(state: QueueState, key: PRNGKeyArray) -> Stops:
    """Waveguides pair with users one after the other, by need × service / distance."""
    need, goals = state.queues + IDLE + IN_BURST * state.bursts, jnp.full_like(state.stops, -1)
    reach = state.service / (1 + DISTANCE_COST * state.stops_away[..., None])
    for _ in range(len(goals)):
        worth = jnp.where(goals[:, None, None] < 0, need * reach, -1)
        k, stop, user = jnp.unravel_index(worth.argmax(), worth.shape)
        goals, need = goals.at[k].set(stop.astype(goals.dtype)), need.at[user].multiply(LEFT_OVER)
    return goals


RULES: dict[str, Callable[[QueueState, PRNGKeyArray], Stops]] = {
    "random": _random,
    "stay": lambda state, _: state.stops,
    "max-weight": _max_weight,
    "chase": _chase,
    "parked": _parked,
    "tuned": _tuned,
}
