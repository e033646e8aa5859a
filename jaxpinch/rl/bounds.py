"""True bounds on observations. Nothing here runs JAX's backend, so that a process can still fork afterwards."""

from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxpinch.scene import Drops, RandomWaypoint, Track, bare_shapes, corners_m, error_sources
from jaxpinch.scene.sampling import DiamondLayout, GridLayout, RandomLayout
from .environment import Env, has_own_observation
from .mobile_environment import MobileEnv
from .observations import HIGHEST_OBSERVED, is_a_place, observed_zero_m
from .queue_environment import QueueEnv

Range = tuple[Any, Any]
UNKNOWN = (-np.inf, np.inf)


def observation_bounds(env: Env) -> tuple[Float[np.ndarray, " features"], Float[np.ndarray, " features"]]:
    """Infinite where an entry has a Gaussian error or comes from a user's own code. Low is always below high."""
    observation, state = jax.eval_shape(lambda env: env.reset(jax.random.key(0)), env)
    if has_own_observation(env):
        return np.full(observation.shape, -np.inf, np.float32), np.full(observation.shape, np.inf, np.float32)
    drop, room = getattr(state, "drop", state), corners_m(env.system)
    zero_m = observed_zero_m(env.system)
    parts = [(drop.users.shape, [end - zero_m for end in _users(env, room)])]
    if isinstance(env, QueueEnv):
        (count, stops, num_users), drop = state.service.shape, Drops.unchecked()
        highest = (
            (env.queue_cap and max(env.queue_cap, np.max(env.start_queues))) or np.inf,
            1,
            max(stops - 1, 1),
            np.inf,
        )
        parts += [
            ((size,), [0, most])
            for size, most in zip((num_users, num_users, count, count * num_users), highest, strict=True)
        ]
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(bare_shapes(drop.obstacles))):
        if is_a_place(path):
            parts.append((leaf.shape, [end - zero_m for end in _obstacles(env, index, room)]))
        else:
            parts.append((leaf.shape, [*_obstacles(env, index, None)]))
    for name, points in sorted((drop.others or {}).items()):
        given = env.others[name].points_m if env.drops is None else env.drops.others[name]
        parts.append((points.shape, [end - zero_m for end in (room if given is None else _widened(room, given))]))
    if isinstance(env, MobileEnv):
        parts.append((env.system.position_shape, [0, env.highest_action]))
    low, high = (
        np.concatenate([np.broadcast_to(ends[side], shape).ravel() for shape, ends in parts]) for side in (0, 1)
    )
    return low.astype(np.float32), high.astype(np.float32)


def _users(env: Env, room: Range) -> Range:
    mobility = env.motion.mobility if isinstance(env, MobileEnv) else None
    if "user" in error_sources(env.system) or not isinstance(mobility, RandomWaypoint | Track | None):
        return UNKNOWN
    for given in (env.drops, mobility):
        room = _widened(room, given.users) if isinstance(given, Drops | Track) else room
    return room


def _obstacles(env: Env, index: int, room: Range | None) -> Range:
    """`room` is given for places."""
    if isinstance(env.layout, RandomLayout | GridLayout | DiamondLayout):
        return room or (0, max(2 * float(env.layout.radius_m), 1))
    if callable(env.layout):
        return UNKNOWN
    values = np.asarray(jax.tree.leaves(bare_shapes(env.layout if env.drops is None else env.drops.obstacles))[index])
    values = np.nan_to_num(values, posinf=HIGHEST_OBSERVED)
    return (values.min(initial=0), values.max(initial=1)) if room is None else _widened(room, values)


def _widened(room: Range, points: ArrayLike) -> Range:
    points = np.vstack([np.reshape(points, (-1, 2)), room])
    return points.min(axis=0), points.max(axis=0)
