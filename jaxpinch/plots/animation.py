"""A rollout as a film, and an episode of an environment as an image."""

import os
from pathlib import Path

import jax
import numpy as np
from jaxtyping import ArrayLike, PyTree, UInt8
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxpinch.engine import checks, fresh_jit
from jaxpinch.errors import InputError
from jaxpinch.files.safe_writes import atomic_path
from jaxpinch.placement.rollout import Rollout
from jaxpinch.rl.environment import Env
from jaxpinch.rl.queue_environment import QueueEnv
from jaxpinch.rl.queue_rules import QueueState
from jaxpinch.scene import Drops, System
from . import floor
from .room import plot_drop
from .style import figure_and_axes

DPI = 80
TRAIL_STEPS = 15


def save_animation(
    system: System, drops: Drops, walk: Rollout, path: str | os.PathLike[str], index: int = 0, *, fps: int = 5
) -> None:
    """Write drop `index` of a `rollout` as a GIF, one frame a step."""
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"{path}: animations are saved as gif")
    users, solution = jax.tree.map(lambda leaf: np.asarray(leaf[index]), (walk.users, walk.solution))
    frames = drops[np.full(len(users), index)].replace_unchecked(users=users)
    figure, ax = steady_axes(system)
    writer = PillowWriter(fps=checks.number("fps", fps, above=0))
    with atomic_path(Path(path)) as scratch, writer.saving(figure, scratch, DPI):
        for step in range(len(users)):
            ax.clear()
            plot_drop(system, frames, solution, step, ax=ax)
            ax.plot(*users[max(0, step - TRAIL_STEPS) : step + 1].transpose(2, 0, 1), color="black", linewidth=0.8)
            ax.set_title(f"Step {step}: sum rate {solution.sum_rate[step]:.1f} bit/s/Hz", fontsize=10)
            writer.grab_frame()


def steady_axes(system: System) -> tuple[Figure, Axes]:
    """A layout engine would shift the room whenever the legend changes."""
    figure, ax = figure_and_axes(None, floor.room_size_in(system))
    figure.set_layout_engine("none")
    ax.set_position((0.08, 0.24, 0.89, 0.69))
    return figure, ax


def episode_frame(env: Env, state: PyTree, action: ArrayLike) -> UInt8[np.ndarray, "height width 3"]:
    figure, ax = steady_axes(env.system)
    # Video codecs need even sides.
    figure.set(dpi=DPI, size_inches=2 * np.round(figure.get_size_inches() * DPI / 2) / DPI + 1e-9)
    if isinstance(env, QueueEnv):
        _draw_queues(env, state, ax)
    else:
        plot_drop(env.system, *_scene(env, state, action), ax=ax)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


def _draw_queues(env: QueueEnv, state: QueueState, ax: Axes) -> None:
    plot_drop(env.system, jax.tree.map(lambda leaf: leaf[None], state.drop), env.positions_m(state), ax=ax)
    for user, queue, is_bursting in zip(*map(np.asarray, (state.drop.users, state.queues, state.bursts)), strict=True):
        box = {"boxstyle": "round,pad=0.2", "facecolor": "#F0E442" if is_bursting else "white", "edgecolor": "0.4"}
        ax.annotate(f"{queue:.0f}", user, (8, 8), textcoords="offset points", bbox=box, fontsize=8, zorder=8)
    ax.set_title(f"Step {state.step}: each user's queue, yellow in a burst", fontsize=10)


@fresh_jit
def _scene(env: Env, state: PyTree, action: ArrayLike) -> PyTree:
    problem = env.problem(state, jax.random.key(0))
    solution = env.serve(problem, action if problem.now is None else problem.now)
    return jax.tree.map(lambda leaf: leaf[None], (problem.drop, solution))
