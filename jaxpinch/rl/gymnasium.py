"""Gymnasium adapters. Importing this module registers the tasks. It needs the `gymnasium` extra.

The settings of a task's version are spelled out here and never change; new ones make a new version.
"""

import dataclasses
import pkgutil
import sys
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, PyTree

from jaxpinch.engine import checks, fresh_jit, key_from
from jaxpinch.engine.jax_internals import lost_its_threads
from jaxpinch.errors import InputError, missing_extra, unknown_name, warn
from jaxpinch.files.validation import Settings
from jaxpinch.placement.rollout import Motion
from jaxpinch.scene import RandomLayout, RandomWaypoint, System
from .bounds import observation_bounds
from .environment import Env
from .mobile_environment import MobileEnv
from .queue_environment import QueueEnv
from .rewards import PenalizedSumRate

with missing_extra("gymnasium"):
    import gymnasium
    from gymnasium.vector import AutoresetMode, VectorEnv
    from gymnasium.vector.utils import batch_space

_SYSTEM_V0 = System(4, 30.0, 20.0, 2.5, 28e9, 1.4, power_dbm=30.0, noise_dbm=-120.0, target_rate=0.5)
_ENV_V0: Settings = {
    "num_users": 4,
    "layout": RandomLayout(4, 1.0),
    "beamformer": "wmmse",
    "reward": PenalizedSumRate(10.0, 0.01),
}
_MOTION_V0 = Motion(RandomWaypoint(1.0), steps=50, step_s=0.2, antenna_speed_m_per_s=2.0)
_QUEUES_V0: Settings = {"num_users": 4, "layout": RandomLayout(8, 1.0), "steps": 100, "packets_per_bit_per_hz": 1.0}
_QUEUES_V0 |= {"arrival_packets": 10, "arrival_probability": 0.5, "burst_end": 1 / 10, "burst_begin": 1 / 30}
_QUEUES_V0 |= {"start_in_burst": 0.25}

TASKS: dict[str, tuple[type[Env], Settings]] = {
    "jaxpinch/Placement-v0": (Env, _ENV_V0 | {"system": _SYSTEM_V0}),
    "jaxpinch/Mobile-v0": (MobileEnv, _ENV_V0 | {"system": _SYSTEM_V0, "motion": _MOTION_V0}),
    "jaxpinch/Queues-v0": (QueueEnv, _QUEUES_V0 | {"system": _SYSTEM_V0.replace(power_dbm=-6.0, noise_dbm=-90.0)}),
}

Mask = Bool[np.ndarray, " n"]

_METADATA = {"render_modes": ["rgb_array"], "render_fps": 5}


def make_task(name: str, **settings: Any) -> Env:
    """A task with some settings changed: those of its environment, or by their bare names its system's and motion's."""
    kind, fields = TASKS[name]
    fields = fields | {key: settings.pop(key) for key in _names(kind) if key in settings}
    known = _names(kind)
    for part, record in (("system", System), ("motion", Motion)):
        if part in fields:
            if not isinstance(fields[part], record):
                raise InputError(f"{part} must be a jaxpinch.{record.__name__}, got {type(fields[part]).__name__}")
            known += _names(record)
            changes = {key: settings.pop(key) for key in _names(record) if key in settings}
            fields[part] = fields[part].replace(**changes) if changes else fields[part]
    if settings:
        raise unknown_name(f"setting of {name}", next(iter(settings)), known)
    return kind(**fields)


def _names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind)]


@fresh_jit
def _reset(env: Env, seeds: ArrayLike) -> PyTree:
    return jax.vmap(lambda seed: env.reset(key_from(seed)))(seeds)


@fresh_jit
def _step(env: Env, seeds: ArrayLike, states: PyTree, actions: ArrayLike) -> PyTree:
    return jax.vmap(lambda seed, *rest: env.step(key_from(seed), *rest))(seeds, states, actions)


@jax.jit
def _merge(mask: Mask, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(mask.reshape(-1, *[1] * (a.ndim - 1)), a, b), new, old)


class Episodes:
    def __init__(self, env: Env | None, count: int) -> None:
        self.env, self.count = Env() if env is None else env, count
        checks.instance("env", self.env, Env)
        self.states: PyTree = None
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

    def step(self, generator: np.random.Generator, actions: ArrayLike) -> tuple[Any, ...]:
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
        cut_off = self.env.episode_steps > 1 or isinstance(self.env, MobileEnv)
        return observations, rewards, done & (not cut_off), done & cut_off, info

    def frame(self, index: int) -> np.ndarray:
        """One episode from above, with its antennas where the last action put them."""
        draw = pkgutil.resolve_name("jaxpinch.plots.animation:episode_frame")  # Plots build on this folder.
        return draw(self.env, jax.tree.map(lambda leaf: leaf[index], self.states), self.actions[index])

    def _seeds(self, generator: np.random.Generator) -> np.ndarray:
        return generator.integers(2**32, size=(self.count, 2), dtype=np.uint32)


class GymnasiumEnv(gymnasium.Env):
    """One environment. Actions are positions in metres; `RescaleAction` maps [−1, 1] onto them."""

    metadata: ClassVar[dict[str, Any]] = _METADATA  # type: ignore[misc]

    def __init__(self, env: Env | None = None, render_mode: str | None = None) -> None:
        self._episodes, self.render_mode = Episodes(env, 1), _checked_mode(render_mode)
        self.observation_space, self.action_space = _spaces(self._episodes.env)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        super().reset(seed=_checked_seed(seed, options))
        return self._episodes.reset(self.np_random)[0], {}

    def step(self, action: ArrayLike) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Act once."""
        *batch, info = _started(self._episodes).step(self.np_random, np.asarray(action)[None])
        observation, reward, terminated, truncated = (values[0] for values in batch)
        return observation, float(reward), bool(terminated), bool(truncated), {name: x[0] for name, x in info.items()}

    def render(self) -> Any:
        """The room from above, if `render_mode` is "rgb_array"."""
        return _started(self._episodes).frame(0) if self.render_mode else None


class GymnasiumVectorEnv(VectorEnv):
    """`num_envs` environments in one compiled call.

    They reset in the step after the one that ends them, as Gymnasium's own do and its wrappers need. `autoreset_mode`
    may choose the same step, or none.
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA | {"autoreset_mode": AutoresetMode.NEXT_STEP}  # type: ignore[misc]

    def __init__(
        self,
        env: Env | None = None,
        num_envs: int = 64,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self.num_envs = num_envs = checks.count("num_envs", num_envs)
        self._episodes, self.render_mode = Episodes(env, num_envs), _checked_mode(render_mode)
        checks.choice(
            "autoreset_mode", getattr(autoreset_mode, "value", autoreset_mode), (m.value for m in AutoresetMode)
        )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = _METADATA | {"autoreset_mode": self.autoreset_mode}  # type: ignore[misc]
        self.single_observation_space, self.single_action_space = _spaces(self._episodes.env)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, bool)

    def reset(self, *, seed: Any = None, options: dict[str, Any] | None = None) -> tuple[np.ndarray, dict[str, Any]]:
        """Start all episodes, or those where `options["reset_mask"]` is true. A list of seeds seeds them together."""
        options = dict(options or {})
        mask = np.asarray(options.pop("reset_mask", np.ones(self.num_envs, bool)))
        if mask.shape != (self.num_envs,) or mask.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} booleans, got {mask.dtype} of shape {mask.shape}")
        if np.ndim(seed):
            seeds = [checks.count("seed", one, at_least=0) for one in seed if one is not None]
            seed = np.random.SeedSequence(seeds).generate_state(1)[0] if seeds else None
        super().reset(seed=_checked_seed(seed, options))
        self._ended &= ~mask
        return (self._episodes if mask.all() else _started(self._episodes)).reset(self.np_random, mask), {}

    def step(self, actions: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Act once in each."""
        episodes, restarts = _started(self._episodes), self._ended
        if restarts.any() and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded("with autoreset disabled, reset the episodes that ended by a reset_mask")
        observations, rewards, terminated, truncated, info = episodes.step(self.np_random, actions)
        rewards, terminated, truncated = np.where(restarts, 0, rewards), terminated & ~restarts, truncated & ~restarts
        self._ended, info = terminated | truncated, _with_masks(info, ~restarts)
        if self.autoreset_mode == AutoresetMode.SAME_STEP:
            restarts, self._ended = self._ended, np.zeros(self.num_envs, bool)
            if restarts.any():
                info |= _with_masks({"final_obs": observations, "final_info": dict(info)}, restarts)
        if restarts.any():
            observations = episodes.reset(self.np_random, restarts)
        return observations, rewards, terminated, truncated, info

    def render(self) -> Any:
        """Each room from above, if `render_mode` is "rgb_array"."""
        return tuple(map(_started(self._episodes).frame, range(self.num_envs))) if self.render_mode else None


def _with_masks(info: dict[str, Any], mask: Mask) -> dict[str, Any]:
    return info | {f"_{name}": mask.copy() for name in info} if mask.any() else {}


def _spaces(env: Env) -> tuple[gymnasium.spaces.Box, gymnasium.Space]:
    highest = np.asarray(env.highest_action, np.float32)
    observations = gymnasium.spaces.Box(*observation_bounds(env))
    if env.action_choices:
        return observations, gymnasium.spaces.MultiDiscrete(np.full(highest.shape, env.action_choices))
    return observations, gymnasium.spaces.Box(np.zeros_like(highest), highest)


def _started(episodes: Episodes) -> Episodes:
    if episodes.states is None:
        raise gymnasium.error.ResetNeeded("call reset first")
    return episodes


def _checked_seed(seed: Any, options: dict[str, Any] | None) -> int | None:
    if options:
        warn(f"reset ignores the options {', '.join(map(str, options))}")
    return None if seed is None else checks.count("seed", seed, at_least=0)


def _checked_mode(render_mode: str | None) -> str | None:
    if render_mode is not None:
        checks.choice("render_mode", render_mode, ("rgb_array",))
    return render_mode


def make(task: str, render_mode: str | None = None, **settings: Any) -> GymnasiumEnv:
    # Gymnasium hands `max_episode_steps` to a vector entry point, but keeps it from this one.
    caller = sys._getframe(1)
    limit = caller.f_locals.get("max_episode_steps") if caller.f_code is gymnasium.make.__code__ else None
    return GymnasiumEnv(_limited(task, limit, settings), render_mode)


def make_vec(
    task: str,
    num_envs: int,
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    **settings: Any,
) -> GymnasiumVectorEnv:
    env = _limited(task, settings.pop("max_episode_steps", None), settings)
    return GymnasiumVectorEnv(env, num_envs, render_mode, autoreset_mode)


def _limited(task: str, limit: int | None, settings: dict[str, Any]) -> Env:
    """A walk lasts `limit` steps, unless its own `steps` are given and fewer. Gymnasium's -1 means no limit."""
    if limit not in (None, -1) and TASKS[task][0] is not Env:
        settings = settings | {"steps": min(limit, settings.get("steps", limit))}
    return make_task(task, **settings)


# Gymnasium looks here for the modes that it can build on "rgb_array", such as "human".
make.metadata = _METADATA  # type: ignore[attr-defined]
for _task in TASKS.keys() - gymnasium.registry.keys():
    gymnasium.register(_task, f"{__name__}:make", vector_entry_point=f"{__name__}:make_vec", kwargs={"task": _task})
