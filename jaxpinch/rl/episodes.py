"""A batch of episodes with NumPy in and out, for adapters that keep state."""

import pkgutil
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxpinch.engine import checks
from jaxpinch.engine.jax_internals import lost_its_threads
from jaxpinch.engine.own_code import fresh_jit
from jaxpinch.engine.streams import key_from
from jaxpinch.errors import InputError
from jaxpinch.rl.environment import Env
from jaxpinch.rl.mobile_environment import MobileEnv

Mask = Bool[np.ndarray, " n"]


@fresh_jit
def _reset(env: Env, seeds: Any) -> Any:
    return jax.vmap(lambda seed: env.reset(key_from(seed)))(seeds)


@fresh_jit
def _step(env: Env, seeds: Any, states: Any, actions: Any) -> Any:
    return jax.vmap(lambda seed, *rest: env.step(key_from(seed), *rest))(seeds, states, actions)


@jax.jit
def _merge(mask: Mask, new: Any, old: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


class Episodes:
    def __init__(self, env: Env | None, count: int) -> None:
        self.env, self.count = Env() if env is None else env, count
        checks.instance("env", self.env, Env)
        self.states: Any = None
        self.observations = np.zeros(0)
        self.actions = np.broadcast_to(self.env.highest_action / 2, (count, *self.env.highest_action.shape))

    def reset(self, generator: np.random.Generator, mask: Mask | None = None) -> np.ndarray:
        """Start anew where `mask` is true, or everywhere. Returns all observations."""
        if lost_its_threads():
            raise RuntimeError(
                "JAX cannot run in a process that was forked after it started. Start workers with 'spawn': "
                "AsyncVectorEnv(..., context='spawn') or SubprocVecEnv(..., start_method='spawn'). "
                "gymnasium.make_vec with no vectorization_mode needs no workers, and is faster"
            )
        fresh = _reset(self.env, self._seeds(generator))
        if mask is not None and not mask.all():
            fresh = _merge(mask, fresh, (self.observations, self.states))
        self.observations, self.states = np.array(fresh[0]), fresh[1]
        return self.observations.copy()

    def step(self, generator: np.random.Generator, actions: Any) -> tuple[Any, ...]:
        """Observations, rewards, whether terminated, whether truncated, and info."""
        actions = checks.array("action", actions)
        if actions.shape[:1] != (self.count,):
            raise InputError(f"actions must have a first axis of {self.count}, got shape {actions.shape}")
        step = _step(self.env, self._seeds(generator), self.states, actions)
        observations, rewards, done, info = jax.tree.map(
            np.array, (step.observation, step.reward, step.done, step.info)
        )
        self.states, self.observations, self.actions = step.state, observations.copy(), np.asarray(actions)
        # A walk does not end of itself; it is only cut off.
        cut_off = isinstance(self.env, MobileEnv)
        return observations, rewards, done & (not cut_off), done & cut_off, info

    def frame(self, index: int) -> np.ndarray:
        """One episode from above, with its antennas where the last action put them."""
        draw = pkgutil.resolve_name("jaxpinch.plots.frames:episode_frame")  # Plots build on this folder.
        return draw(self.env, jax.tree.map(lambda leaf: leaf[index], self.states), self.actions[index])

    def _seeds(self, generator: np.random.Generator) -> np.ndarray:
        return generator.integers(2**32, size=(self.count, 2), dtype=np.uint32)
