"""An episode of an environment as an image."""

from typing import Any

import jax
import numpy as np
from jaxtyping import UInt8
from matplotlib.backends.backend_agg import FigureCanvasAgg

from jaxpinch.engine.own_code import fresh_jit
from jaxpinch.plots.animation import DPI, steady_axes
from jaxpinch.plots.room import plot_drop


def episode_frame(env: Any, state: Any, action: Any) -> UInt8[np.ndarray, "height width 3"]:
    figure, ax = steady_axes(env.system)
    # Video codecs need even sides.
    figure.set(dpi=DPI, size_inches=2 * np.round(figure.get_size_inches() * DPI / 2) / DPI + 1e-9)
    plot_drop(env.system, *_scene(env, state, action), ax=ax)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3].copy()


@fresh_jit
def _scene(env: Any, state: Any, action: Any) -> Any:
    problem = env.problem(state, jax.random.key(0))
    solution = env.serve(problem, action if problem.now is None else problem.now)
    return jax.tree.map(lambda leaf: leaf[None], (problem.drop, solution))
