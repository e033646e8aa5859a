"""Gymnasium adapters for `Env` and `MobileEnv`. They need the `gymnasium` extra."""

from typing import Any, ClassVar

import gymnasium
import jax
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from jaxtyping import PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.snapshots import fresh_jit
from jaxpinch.errors import InputError, warn
from jaxpinch.rl.environment import Env
from jaxpinch.rl.mobile_environment import MobileEnv


@fresh_jit
def _reset(env: Env, seeds: Any) -> Any:
    return jax.vmap(lambda seed: env.reset(_key(seed)))(seeds)


@fresh_jit
def _step(env: Env, seeds: Any, states: Any, actions: Any) -> Any:
    return jax.vmap(lambda seed, *rest: env.step(_key(seed), *rest))(seeds, states, actions)


def _key(seed: Any) -> PRNGKeyArray:
    return jax.random.wrap_key_data(seed)


def _checked_seed(seed: Any, options: dict[str, Any] | None) -> int | None:
    if options:
        warn(f"reset takes no options, so it ignores {', '.join(map(str, options))}")
    return None if seed is None else checks.count("seed", seed, at_least=0)


class _Episodes:
    """A batch of episodes that start and end together, with NumPy in and out."""

    def __init__(self, env: Env | None, count: int) -> None:
        self.env, self.count, self.states = Env() if env is None else env, count, None
        checks.instance("env", self.env, Env)
        largest = np.finfo(np.float32).max
        self.observation_space = gymnasium.spaces.Box(-largest, largest, (self.env.observation_size,), np.float32)
        self.action_space = gymnasium.spaces.Box(0, np.asarray(self.env.highest_action, np.float32), dtype=np.float32)

    def reset(self, generator: np.random.Generator) -> np.ndarray:
        observations, self.states = _reset(self.env, self._seeds(generator))
        return np.array(observations)

    def step(self, generator: np.random.Generator, actions: Any) -> tuple[Any, ...]:
        if self.states is None:
            raise gymnasium.error.ResetNeeded("call reset before step")
        actions = checks.array("action", actions)
        if actions.shape[:1] != (self.count,):
            raise InputError(f"actions must have a first axis of {self.count}, got shape {actions.shape}")
        step = _step(self.env, self._seeds(generator), self.states, actions)
        self.states = step.state
        observations, rewards, done, info = jax.tree.map(
            np.array, (step.observation, step.reward, step.done, step.info)
        )
        # A walk does not end of itself; it is only cut off.
        cut_off = isinstance(self.env, MobileEnv)
        return observations, rewards, done & (not cut_off), done & cut_off, info

    def _seeds(self, generator: np.random.Generator) -> np.ndarray:
        return generator.integers(2**32, size=(self.count, 2), dtype=np.uint32)


class GymnasiumEnv(gymnasium.Env):
    """One environment. Actions are positions in metres; `RescaleAction` maps [−1, 1] onto them."""

    def __init__(self, env: Env | None = None) -> None:
        self._episodes = _Episodes(env, 1)
        self.observation_space, self.action_space = self._episodes.observation_space, self._episodes.action_space

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=_checked_seed(seed, options))
        return self._episodes.reset(self.np_random)[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Act once."""
        batch = self._episodes.step(self.np_random, np.asarray(action)[None])
        observation, reward, terminated, truncated, info = jax.tree.map(lambda values: values[0], batch)
        return observation, float(reward), bool(terminated), bool(truncated), info


class GymnasiumVectorEnv(VectorEnv):
    """`num_envs` environments in one compiled call. They reset in the step that ends them."""

    metadata: ClassVar[dict[str, Any]] = {"autoreset_mode": AutoresetMode.SAME_STEP}  # type: ignore[misc]

    def __init__(self, env: Env | None = None, num_envs: int = 64) -> None:
        self.num_envs = num_envs = checks.count("num_envs", num_envs)
        self._episodes = _Episodes(env, num_envs)
        self.single_observation_space = self._episodes.observation_space
        self.single_action_space = self._episodes.action_space
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start all episodes."""
        super().reset(seed=_checked_seed(seed, options))
        return self._episodes.reset(self.np_random), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Act once in each."""
        observations, rewards, terminated, truncated, info = self._episodes.step(self.np_random, actions)
        if (terminated | truncated).all():
            info |= {"final_obs": observations, "final_info": self._with_masks(info)}
            observations = self._episodes.reset(self.np_random)
        return observations, rewards, terminated, truncated, self._with_masks(info)

    def _with_masks(self, info: dict[str, Any]) -> dict[str, Any]:
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}
