"""A gymnax adapter for any environment. It needs the `gymnax` extra."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxpinch.engine import checks
from jaxpinch.errors import missing_extra
from .bounds import observation_bounds
from .environment import Env
from .mobile_environment import MobileEnv

with missing_extra("gymnax"):
    from gymnax.environments import environment, spaces


@struct.dataclass
class GymnaxState(environment.EnvState):
    episode: PyTree
    observation: Float[Array, " features"]


@struct.dataclass
class GymnaxParams(environment.EnvParams):
    """`env` is traced, so `params.replace(env=...)` changes its numbers without compiling."""

    env: Any = None


class GymnaxEnv(environment.Environment):
    """Actions are real, and a `QueueEnv` rounds them. gymnax resets an episode in the step that ends it."""

    def __init__(self, env: Env | None = None) -> None:
        super().__init__()
        self._env = Env() if env is None else env
        checks.instance("env", self._env, Env)

    @property
    def default_params(self) -> GymnaxParams:
        return GymnaxParams(max_steps_in_episode=self._env.episode_steps, env=self._env)

    @property
    def num_actions(self) -> int:
        return self._env.highest_action.size

    def reset_env(self, key: PRNGKeyArray, params: GymnaxParams) -> tuple[Array, GymnaxState]:
        observation, episode = params.env.reset(key)
        return observation, GymnaxState(time=jnp.int32(0), episode=episode, observation=observation)

    def step_env(
        self, key: PRNGKeyArray, state: GymnaxState, action: ArrayLike, params: GymnaxParams
    ) -> tuple[PyTree, ...]:
        step = params.env.step(key, state.episode, action)
        state = GymnaxState(time=state.time + 1, episode=step.state, observation=step.observation)
        return step.observation, state, step.reward.astype(jnp.float32), self.is_terminated(state, params), step.info

    def is_terminated(self, state: GymnaxState, params: GymnaxParams) -> Array:
        """A walk does not end of itself; gymnax truncates it."""
        return (state.time > 0) & (params.env.episode_steps == 1 and not isinstance(params.env, MobileEnv))

    def is_truncated(self, state: GymnaxState, params: GymnaxParams) -> Array:
        """After `max_steps_in_episode` if that has been changed, and otherwise after the steps of `params.env`."""
        is_changed = params.max_steps_in_episode != self._env.episode_steps
        return state.time >= jnp.where(is_changed, params.max_steps_in_episode, params.env.episode_steps)

    def get_obs(self, state: GymnaxState, params: GymnaxParams | None = None, key: PRNGKeyArray | None = None) -> Array:
        return state.observation

    def action_space(self, params: GymnaxParams | None = None) -> spaces.Box:
        highest = jnp.asarray((params or self.default_params).env.highest_action, jnp.float32)
        return spaces.Box(0, highest, highest.shape, jnp.float32)

    def observation_space(self, params: GymnaxParams | None = None) -> spaces.Box:
        env = (params or self.default_params).env
        # Traced parameters have no bounds to read.
        low, high = (-jnp.inf, jnp.inf) if checks.is_traced(env) else map(jnp.asarray, observation_bounds(env))
        return spaces.Box(low, high, (env.observation_size,), jnp.float32)
