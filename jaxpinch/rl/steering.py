"""The actor of `PPO`: antenna by antenna, it picks one of the points within reach.

It reads the channel at those points, and at points along the whole waveguide, but nothing of where users will go. The
network is the same for every antenna and point, so it takes any numbers of waveguides and users.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from jaxpinch.channels.feeds import on_waveguide, placed
from jaxpinch.channels.gains import mean_link_powers
from jaxpinch.channels.rates import rate
from jaxpinch.engine import loops
from jaxpinch.errors import InputError
from jaxpinch.placement.baselines.simple import Closest, now_and_reach
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.search.update import equal_power_rows, power_of_a_user, rates_with_each
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System
from .networks import MLP, Weights, with_weights
from .rewards import PenalizedSumRate, rewards_at_full_power

FAR_POINTS = 24
TOLLS = (0.3, 0.06)
"""In bit/s/Hz for each step of the way. A far point attracts by what it would gain, less the toll."""
POINT_FEATURES = 5 + 2 * len(TOLLS)
SUMMARY_FEATURES = 4 + len(TOLLS)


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
