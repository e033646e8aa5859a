"""The networks that place antennas, each described by a few plain settings.

The actor of `PPO` picks, antenna by antenna, one of the points within reach.

It reads the channel at those points, and at points along the whole waveguide, but nothing of where users will go. The
network is the same for every antenna and point, so it takes any numbers of waveguides and users.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from jaxpinch.channels import free_space_amplitude, is_usable, mean_link_powers, on_waveguide, placed, rate
from jaxpinch.engine import loops, near_argmax
from jaxpinch.errors import InputError
from jaxpinch.placement.baselines.simple import Closest, now_and_reach
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.search.update import equal_power_rows, power_of_a_user, rates_with_each
from jaxpinch.scene import Drops, System, bare_shapes, cluster_at, one_drop
from .networks import MLP, SightlineNetwork, Weights, with_weights
from .observations import describe_obstacles, is_a_place, observe, observed_lines, observed_zero_m
from .observers import Observing
from .rewards import PenalizedSumRate, rewards_at_full_power

FAR_POINTS = 24
TOLLS = (0.3, 0.06)
"""In bit/s/Hz for each step of the way. A far point attracts by what it would gain, less the toll."""
POINT_FEATURES = 5 + 2 * len(TOLLS)
SUMMARY_FEATURES = 4 + len(TOLLS)


@dataclasses.dataclass(frozen=True)
class DenseActor:
    """The paper's actor: the state through dense layers, then x = Lx·(tanh(u) + 1)/2."""

    position_shape: tuple[int, ...]
    num_users: int
    observation_size: int
    hidden: tuple[int, ...]
    order_users: bool
    obstacles: str | None = None
    """From `describe_obstacles`. Policies of format 1 do not have it."""

    def build(self, rngs: nnx.Rngs) -> MLP:
        return MLP((self.observation_size, *self.hidden, math.prod(self.position_shape)), rngs, last_scale=0.01)

    def features(self, system: System, drop: Drops) -> Float[Array, " features"]:
        """The state, with the room scaled to [−1, 1]²."""

        def scaled(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
            if is_a_place(path):
                return 2 * (leaf - jnp.array(system.origin_m)) / system.size_m - 1
            return leaf / {"angles_deg": 180, "loss_db": 100}.get(path[-1].name, system.width_m)

        users = drop.users[jnp.argsort(drop.users[:, 1])] if self.order_users else drop.users
        seen = Drops.unchecked(users=users, obstacles=bare_shapes(drop.obstacles), others=drop.others)
        # Other receivers come last, so a policy that was trained without them can leave them out.
        return observe(jax.tree.map_with_path(scaled, seen))[: self.observation_size]

    def to_metres(self, system: System, action: Float[Array, " antennas"]) -> Float[Array, "K ..."]:
        return system.far_ends_m / 2 * (action.astype(float).reshape(self.position_shape) + 1)

    def act(self, weights: Weights, features: Float[Array, "... features"]) -> Float[Array, "... antennas"]:
        return jnp.tanh(with_weights(self.build, weights)(features))

    def positions(self, weights: Weights, problem: Problem) -> Float[Array, "K ..."]:
        return self.to_metres(problem.system, self.act(weights, self.features(problem.system, problem.drop)))

    def check(self, system: System, drops: Drops) -> None:
        _require_counts(self.position_shape, self.num_users, system, drops)
        if self.obstacles not in (None, given := describe_obstacles(drops.obstacles)):
            raise InputError(f"the policy was trained on other obstacles: it reads {self.obstacles}, got {given}")
        size, without_others = (
            jax.eval_shape(lambda batch: observe(one_drop(batch)), one).size
            for one in (drops, drops.replace_unchecked(others=None))
        )
        if self.observation_size not in (size, without_others):
            raise InputError(
                f"the policy was trained on other obstacles: it reads {self.observation_size - 2 * self.num_users} "
                f"numbers about them (3 a pillar) and other receivers, "
                f"and these drops give {size - 2 * self.num_users}"
            )


@dataclasses.dataclass(frozen=True)
class SightlineActor:
    """Picks one of `candidates` points on each waveguide, from how well each point reaches each user.

    With None for the counts, it was trained for any.
    """

    position_shape: tuple[int, ...] | None
    num_users: int | None
    candidates: int
    width: int
    rounds: int

    def build(self, rngs: nnx.Rngs) -> SightlineNetwork:
        return SightlineNetwork(self.width, self.rounds, rngs)

    def points_m(self, system: System) -> Float[Array, "K C"]:
        return (jnp.arange(self.candidates) + 0.5) * system.lengths_m[:, None] / self.candidates

    def features(self, system: System, drop: Drops) -> Float[Array, "M K C"]:
        """Each link's amplitude over that of a user right below the antenna; 0 if blocked."""
        antennas = on_waveguide(system, jnp.arange(system.num_waveguides)[:, None], self.points_m(system))
        powers = mean_link_powers(system, drop, antennas)
        powers *= (
            is_usable(powers * system.transmit_snr) / free_space_amplitude(system.wavelength_m, system.height_m) ** 2
        )
        return jnp.sqrt(powers.astype(jnp.float32))

    def positions(self, weights: Weights, problem: Problem) -> Float[Array, "K ..."]:
        system = problem.system
        logits = with_weights(self.build, weights)(self.features(system, problem.drop))
        return cluster_at(system, self.points_m(system)[jnp.arange(len(logits)), near_argmax(logits)])

    def check(self, system: System, drops: Drops) -> None:
        if self.position_shape is not None and self.num_users is not None:
            _require_counts(self.position_shape, self.num_users, system, drops)


def _require_counts(position_shape: tuple[int, ...], num_users: int, system: System, drops: Drops) -> None:
    def describe(shape: tuple[int, ...], users: int) -> str:
        return f"{shape[0]} waveguides with {math.prod(shape[1:])} antenna(s) each and {users} users"

    if (position_shape, num_users) != (system.position_shape, drops.num_users):
        raise InputError(
            f"the policy was trained for {describe(position_shape, num_users)}, "
            f"got {describe(system.position_shape, drops.num_users)}"
        )


@dataclasses.dataclass(frozen=True)
class ObservingActor(Observing):
    """As a method, it is shown the observation that an environment would give of the problem."""

    def positions(self, weights: Weights, problem: Problem) -> Float[Array, "K ..."]:
        observation = observe(problem.drop, observed_zero_m(problem.system))
        if self.moves:
            observation = jnp.append(observation, now_and_reach(problem)[0])
        if self.kind == "placement":
            weights = weights | {"constants": observed_lines(problem.system).astype(jnp.float32)}
        return self.act(weights, observation)

    def check(self, system: System, drops: Drops) -> None:
        if self.obstacles is None:
            raise InputError(
                "the policy's task is not to place antennas for a drop; give its observations to policy.act"
            )
        _require_counts(self.action_shape, self.num_users, system, drops)
        if (given := describe_obstacles(drops.obstacles)) != self.obstacles:
            raise InputError(f"the policy was trained on other obstacles: it reads {self.obstacles}, got {given}")
        if self.observation_size - jax.eval_shape(lambda: observe(one_drop(drops))).size != self.moves * math.prod(
            self.action_shape
        ):
            raise InputError("the policy was trained with other groups of receivers than these drops have")


class Decision(NamedTuple):
    """What one antenna saw and chose. `summary` is for the critic."""

    features: Float[Array, "... points features"]
    summary: Float[Array, "... summary"]
    choice: Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class SteeringActor:
    points: int
    hidden: tuple[int, ...]

    def build(self, rngs: nnx.Rngs) -> MLP:
        return MLP((POINT_FEATURES, *self.hidden, 1), rngs, last_scale=0.1)

    def logits(self, weights: Weights, features: Float[Array, "... points features"]) -> Float[Array, "... points"]:
        return 4 * with_weights(self.build, weights)(features)[..., 0]

    def positions(self, weights: Weights, problem: Problem) -> Float[Array, " K"]:
        return self.steer(problem, lambda _, features: self.logits(weights, features).argmax())[0]

    def check(self, system: System, drops: Drops | None) -> None:
        if system.antennas_per_waveguide > 1:
            raise InputError(f"the policy steers one antenna on a waveguide, got {system.antennas_per_waveguide}")

    def steer(self, problem: Problem, choose: Callable[[Array, Array], Array]) -> tuple[Float[Array, " K"], Decision]:
        """`choose(waveguide, features)` picks a point."""
        system, closest_m = problem.system, Closest()(problem, problem.beamformer_key)
        now_m, reach_m = now_and_reach(problem)
        waveguides, lengths_m = jnp.arange(system.num_waveguides)[:, None], jnp.asarray(system.lengths_m)[:, None]
        reach_m = jnp.minimum(reach_m, lengths_m / 4)
        # The middle point stays put. More of the others are near the ends of the reach.
        offsets = jnp.linspace(-1, 1, self.points)
        near_m = jnp.clip(now_m[:, None] + reach_m * (1.5 * offsets - 0.5 * offsets**3), 0, lengths_m)
        far_m = (jnp.arange(FAR_POINTS) + 0.5) / FAR_POINTS * lengths_m
        near_rows = equal_power_rows(problem, on_waveguide(system, waveguides, near_m))
        far_powers = mean_link_powers(system, problem.drop, on_waveguide(system, waveguides, far_m)) * power_of_a_user(
            problem
        )

        def decide(rows: Array, k: Int[Array, ""]) -> tuple[Array, Decision]:
            middle, step_m = self.points // 2, reach_m[k] + 1e-9
            rates, mse = rates_with_each(rows, k, near_rows[:, k])
            rewards = rewards_at_full_power(PenalizedSumRate(), problem.goal, rates)
            # What a point adds whatever its phases: each user's gain, weighted by how badly the others serve it.
            need = mse[:, None]
            near, far = (rate((need * powers).sum(axis=0)) for powers in (abs(near_rows[:, k]) ** 2, far_powers[:, k]))
            steps_away = abs(far_m[k] - near_m[k][:, None]) / step_m
            pulls = [(far - toll * steps_away).max(axis=1) for toll in TOLLS]
            left = abs(closest_m[k] - near_m[k]) / step_m
            prospects = [_squashed(pull[middle] - near[middle]) for pull in pulls]
            columns = [
                jnp.maximum(rewards - rewards.max(), -6) / 2,
                _squashed(near - near[middle]),
                abs(offsets),
                left[middle] - left,
                _squashed(left[middle] / 5),
                *((pull - pull[middle]) / toll for pull, toll in zip(pulls, TOLLS, strict=True)),
                *prospects,
            ]
            features = jnp.stack(jnp.broadcast_arrays(*columns), axis=1).astype(jnp.float32)
            summary = jnp.array([rewards.max(), rewards.mean(), near[middle], _squashed(left[middle] / 5), *prospects])
            choice = choose(k, features)
            return rows.at[k].set(near_rows[:, k, choice]), Decision(features, summary.astype(jnp.float32), choice)

        first_rows = equal_power_rows(problem, placed(system, now_m)).T
        decisions = loops.scan(decide, first_rows, waveguides[:, 0])[1]
        return near_m[waveguides[:, 0], decisions.choice], decisions


def _squashed(values: Array) -> Array:
    return jnp.arcsinh(values) / 2
