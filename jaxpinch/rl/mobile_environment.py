"""The multi-step environment: users walk, and antennas have a top speed."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.rollout import Motion
from jaxpinch.scene import Area, Drops, cluster_at, make_legal, travel
from jaxpinch.scene.mobility import Mobility, Walkers, among_walls
from .environment import Env, Step


class MobileState(NamedTuple):
    drop: Drops
    walkers: Walkers
    positions: Float[Array, "K ..."]
    step: Int[Array, ""]


class MobileEnv(Env):
    """An `Env` whose episodes last `motion.steps` steps, with the dynamics of `rollout`.

    The action is where the antennas should go. They travel towards it, the reward is taken, and the
    users walk on. Antennas start at mid-waveguide, and the observation ends with their positions.

    Attributes:
        motion: The users' mobility, the antennas' speed and the episode's length.
    """

    motion: Motion = checks.field(checks.instance, Motion(antenna_speed_m_per_s=2.0), kind=Motion)
    kept_indoors: Mobility | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.motion.check(self.system)
        drops = self.drops
        if isinstance(self.region, Area) and not callable(self.layout):
            drops = Drops.unchecked(users=self.region.triangles_m.mean(axis=1), obstacles=self.layout)
        mobility = self.motion.mobility if drops is None else among_walls(self.motion.mobility, self.system, drops)
        self.set_checked(kept_indoors=None if mobility is self.motion.mobility else mobility)

    @property
    def episode_steps(self) -> int:
        return self.motion.steps

    def problem(self, state: MobileState, key: PRNGKeyArray) -> Problem:
        """The true problem in this state of an episode."""
        problem = super().problem(state.drop, key)
        return problem.replace_unchecked(start=state.positions, now=state.positions, reach_m=self.motion.reach_m)

    def reset(self, key: PRNGKeyArray) -> tuple[Float[Array, " features"], MobileState]:
        """The first observation and the state of a new episode."""
        drop = self._draw(key)
        walkers = self.motion.mobility.begin(drop)
        middle = cluster_at(self.system, jnp.asarray(self.system.lengths_m / 2, float))
        state = MobileState(drop.replace_unchecked(users=walkers.users), walkers, middle, jnp.int32(0))
        return self._observe(state), state

    def step(self, key: PRNGKeyArray, state: MobileState, action: Float[Array, "K ..."]) -> Step:
        """Send the antennas towards `action`, in metres. It does not reset when the episode is done."""
        score_key, walk_key = jax.random.split(key)
        positions = travel(
            self.system, state.positions, make_legal(self.system, self._checked(action)), self.motion.reach_m
        )
        reward, info = self._score(self.problem(state, score_key).evaluate(positions))
        step = state.step + 1
        walkers = (self.kept_indoors or self.motion.mobility).advance(
            self.system, state.drop, state.walkers, step, self.motion.step_s, walk_key
        )
        state = MobileState(state.drop.replace_unchecked(users=walkers.users), walkers, positions, step)
        return Step(self._observe(state), state, reward, step >= self.motion.steps, info)

    def _observe(self, state: MobileState) -> Float[Array, " features"]:
        return jnp.concatenate([self._seen(state.drop), state.positions.ravel().astype(jnp.float32)])
