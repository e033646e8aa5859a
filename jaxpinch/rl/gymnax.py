"""A gymnax adapter for `Env` and `MobileEnv`. It needs the `gymnax` extra."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.rl.environment import Env
from jaxpinch.rl.mobile_environment import MobileEnv


@struct.dataclass
class GymnaxState(environment.EnvState):
    episode: Any
    observation: Float[Array, " features"]


@struct.dataclass
class GymnaxParams(environment.EnvParams):
    """`env` is traced, so `params.replace(env=...)` changes its numbers without compiling."""

    env: Any = None


class GymnaxEnv(environment.Environment):
    """Actions are positions in metres. gymnax resets an episode in the step that ends it."""

    def __init__(self, env: Env | None = None) -> None:
        super().__init__()
        self._env = Env() if env is None else env
        checks.instance("env", self._env, Env)

    @property
    def default_params(self) -> GymnaxParams:
        steps = self._env.motion.steps if isinstance(self._env, MobileEnv) else 1
        return GymnaxParams(max_steps_in_episode=steps, env=self._env)

    @property
    def num_actions(self) -> int:
        return self._env.highest_action.size

    def reset_env(self, key: PRNGKeyArray, params: GymnaxParams) -> tuple[Array, GymnaxState]:
        observation, episode = params.env.reset(key)
        return observation, GymnaxState(time=jnp.int32(0), episode=episode, observation=observation)

    def step_env(self, key: PRNGKeyArray, state: GymnaxState, action: Any, params: GymnaxParams) -> tuple[Any, ...]:
        step = params.env.step(key, state.episode, action)
        state = GymnaxState(time=state.time + 1, episode=step.state, observation=step.observation)
        return step.observation, state, step.reward, self.is_terminated(state, params), step.info

    def is_terminated(self, state: GymnaxState, params: GymnaxParams) -> Array:
        """A walk does not end of itself; gymnax truncates it."""
        return (state.time > 0) & (not isinstance(self._env, MobileEnv))

    def get_obs(self, state: GymnaxState, params: Any = None, key: Any = None) -> Array:
        return state.observation

    def action_space(self, params: GymnaxParams | None = None) -> spaces.Box:
        highest = jnp.asarray((params or self.default_params).env.highest_action, jnp.float32)
        return spaces.Box(0, highest, highest.shape, jnp.float32)

    def observation_space(self, params: GymnaxParams | None = None) -> spaces.Box:
        return spaces.Box(-jnp.inf, jnp.inf, (self._env.observation_size,), jnp.float32)
