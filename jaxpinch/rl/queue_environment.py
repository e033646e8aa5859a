"""The environment of bursty traffic, whose antennas take time to travel."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.channels import check_positions, link_powers, on_each_subcarrier, on_waveguide, rate
from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.scene import Drops, Layout, RandomLayout, Shapes, System, error_sources
from .environment import Env, Step
from .observations import observe, observed_lines, observed_zero_m
from .queue_rules import RULES, QueueState

FOR_EACH_USER = {"arrival_packets": 1e6, "arrival_probability": 1, "start_queues": 1e6}
"""These settings may be one number or one for each user, and at most this."""


class QueueEnv(Env):
    """Users who stand still get bursts of packets, and each antenna slides between stops to keep their queues short.

    Each entry of an action is 0, 1 or 2: a stop back, stay, or a stop on. Each waveguide has a band of its own and all
    of `power_dbm`. In a step the antennas move, each waveguide in turn serves the user with the largest queue times
    service, packets arrive, and bursts end or begin. The reward is minus the sum of the queues. The observation has the
    users, the queues, the bursts, the stops and the service of the present links, (K, M), but no obstacles.

    Attributes:
        stops_m: Distances from the feed, rising. By default there are 16, evenly spaced along each waveguide.
        start_stop: Counted from 0; by default the middle one.
        steps: Of an episode.
        packets_per_bit_per_hz: A link's service is this times log₂(1 + SNR), rounded down. It is the bandwidth times
            the length of a step, over the bits of a packet.
        arrival_packets: How many a user in a burst gets at once. This and the next two may differ by user.
        arrival_probability: The chance of that in a step.
        start_queues: In packets.
        burst_end: The chance in a step that a burst ends.
        burst_begin: That one begins.
        start_in_burst: The chance that a user starts in one.
        queue_cap: Packets beyond it are dropped. By default there is none.
        drop_penalty: What each dropped packet costs.

    Examples:
        >>> env = jp.QueueEnv()
        >>> observation, state = jax.jit(env.reset)(jax.random.key(0))
        >>> step = jax.jit(env.step)(jax.random.key(1), state, jnp.array([0, 1, 2, 2]))
        >>> step.info["positions"].tolist()
        [14.0, 16.0, 18.0, 18.0]
    """

    action_means, action_choices = "moves", 3

    system: System = checks.field(checks.instance, System(power_dbm=-6, noise_dbm=-90), kind=System)
    layout: Layout | Shapes = RandomLayout(8, 1.0)
    stops_m: Any = checks.field(checks.array, None)
    start_stop: int | None = checks.field(checks.count, None, at_least=0)
    steps: int = checks.field(checks.count, 100, at_most=10**6)
    packets_per_bit_per_hz: float = checks.field(checks.number, 1.0, above=0, at_most=1e4)
    arrival_packets: Any = 10
    arrival_probability: Any = 0.5
    start_queues: Any = 0
    burst_end: float = checks.field(checks.number, 1 / 10, at_least=0, at_most=1)
    burst_begin: float = checks.field(checks.number, 1 / 30, at_least=0, at_most=1)
    start_in_burst: float = checks.field(checks.number, 0.25, at_least=0, at_most=1)
    queue_cap: int | None = checks.field(checks.count, None)
    drop_penalty: float = checks.field(checks.number, 0.0, at_least=0)

    def __post_init__(self) -> None:
        for name in ("beamformer", "objective", "reward", "others"):
            if getattr(self, name) not in (getattr(Env, name), WMMSE()):
                raise InputError(
                    f"a QueueEnv serves one user at a time and pays for short queues, so it takes no {name}"
                )
        super().__post_init__()
        if self.system.antennas_per_waveguide > 1 or self.system.antennas_per_user > 1 or error_sources(self.system):
            raise InputError("a QueueEnv takes one antenna on each waveguide and at each user, and no Uncertainty")
        for name, most in FOR_EACH_USER.items():
            if (values := checks.array(name, getattr(self, name), at_least=0, at_most=most)).shape not in (
                (),
                (self.num_users,),
            ):
                raise InputError(f"{name} must be one number or {self.num_users}, got shape {values.shape}")
            self.set_checked(**{name: values})
        if self.stops_m is not None:
            if self.stops_m.ndim != 1 or not self.stops_m.size:
                raise InputError(f"stops_m must be a list of distances, got shape {self.stops_m.shape}")
            check_positions(self.system, self.stops_m[:, None] * np.ones(self.system.num_waveguides), "stops_m")
            checks.require("the gap between stops_m", jnp.diff(self.stops_m), lambda gap_m: gap_m > 0, "above 0")
        checks.count("start_stop", self.start_stop or 0, at_least=0, at_most=self._stops_m.shape[1] - 1)

    @property
    def episode_steps(self) -> int:
        return self.steps

    @property
    def highest_action(self) -> Float[np.ndarray, " K"]:
        return np.full(self.system.num_waveguides, 2.0)

    def reset(self, key: PRNGKeyArray) -> tuple[Float[Array, " features"], QueueState]:
        """The first observation and the state of a new episode."""
        drop_key, burst_key = jax.random.split(checks.random_key(key))
        drop, (count, num_stops), system = self._draw(drop_key), self._stops_m.shape, self.system
        antennas = on_waveguide(system, jnp.arange(count)[:, None], self._stops_m)
        powers = on_each_subcarrier(system, lambda at: link_powers(at, drop, antennas))
        service = jnp.floor(rate(powers * system.transmit_snr).mean(axis=0) * self.packets_per_bit_per_hz)
        stops = jnp.full(count, num_stops // 2 if self.start_stop is None else self.start_stop, jnp.int32)
        bursts = jax.random.bernoulli(burst_key, self.start_in_burst, (self.num_users,))
        state = QueueState(
            drop,
            jnp.moveaxis(service, 0, -1),
            stops,
            self.start_queues * jnp.ones(self.num_users),
            bursts,
            jnp.int32(0),
        )
        return self._observe(state), state

    def step(self, key: PRNGKeyArray, state: QueueState, action: Int[Array, " K"]) -> Step:
        """Move, serve, and let packets arrive. `info` has `queues`, `served`, `dropped` and `positions`."""
        action = self._checked(action)
        checks.require("action", action, lambda move: (move >= 0) & (move <= 2), "0, 1 or 2")
        moves = jnp.round(jnp.clip(action, 0, 2)).astype(jnp.int32) - 1
        state = state._replace(stops=jnp.clip(state.stops + moves, 0, state.service.shape[1] - 1))
        left = state.queues
        for service in state.present_service:
            left = jnp.maximum(left - service * (jnp.arange(len(left)) == (left * service).argmax()), 0)
        arrives, changes = jax.random.uniform(key, (2, len(left)), jnp.float32)
        offered = left + self.arrival_packets * (state.bursts & (arrives < self.arrival_probability))
        queues = jnp.minimum(offered, self.queue_cap or jnp.inf)
        bursts = jnp.where(state.bursts, changes >= self.burst_end, changes < self.burst_begin)
        positions = self.positions_m(state)
        info = {"queues": queues, "served": state.queues - left, "dropped": offered - queues, "positions": positions}
        state, reward = state._replace(queues=queues, bursts=bursts, step=state.step + 1), -queues.sum()
        return Step(
            self._observe(state),
            state,
            reward - self.drop_penalty * info["dropped"].sum(),
            state.step >= self.steps,
            info,
        )

    def act(self, method: Any, state: QueueState, key: PRNGKeyArray) -> Int[Array, " K"]:
        """The action of a policy, or of a rule: "random", "stay", "max-weight", "chase", "parked" or "tuned"."""
        if hasattr(method, "act"):
            return method.act(self._observe(state))
        checks.choice("rule", method, RULES)
        return (jnp.sign(RULES[method](state, key) - state.stops) + 1).astype(jnp.int32)

    def positions_m(self, state: QueueState) -> Float[Array, " K"]:
        return self._stops_m[jnp.arange(len(state.stops)), state.stops]

    @property
    def _stops_m(self) -> Float[Array, "K stops"]:
        ends_m = jnp.asarray(self.system.lengths_m)[:, None]
        return ends_m * np.arange(16) / 15 if self.stops_m is None else self.stops_m + 0 * ends_m

    def _constants(self) -> Float[Array, "K ..."]:
        return jnp.hstack([observed_lines(self.system), self._stops_m])

    def _observe(self, state: QueueState) -> Float[Array, " features"]:
        users = observe(Drops.unchecked(users=state.drop.users), observed_zero_m(self.system))
        return jnp.concatenate(
            [users, state.queues, state.bursts, state.stops, state.present_service], axis=None, dtype=jnp.float32
        )
