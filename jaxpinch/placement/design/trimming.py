"""Cut off the ends of waveguides that are inside something solid, such as what lies beyond a room's outer wall."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine.batching import map_drops
from jaxpinch.placement.design.proposals import Layout
from jaxpinch.propagation.blockage import unobstructed
from jaxpinch.propagation.links import Links
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.obstacles import shapes_of
from jaxpinch.scene.system import System

SAMPLES = 512


def trimmed(layout: Layout, system: System, drops: Drops, shortest_m: float) -> Layout:
    """Only obstacles that all drops share, and that reach the waveguides, count."""
    if not (fixed := [group for group in shapes_of(drops.obstacles) if not group.per_drop_fields()]):
        return layout
    points_m = np.linspace(layout[:, 0], layout[:, 1], SAMPLES, axis=1)
    is_open = np.asarray(map_drops(_is_open, (fixed, system.height_m), points_m, bytes_per_drop=64 * SAMPLES))
    ends = np.stack([is_open.argmax(axis=1), SAMPLES - 1 - is_open[:, ::-1].argmax(axis=1)], axis=1)
    cut = np.take_along_axis(points_m, ends[..., None], axis=1)
    return np.where(np.linalg.norm(np.diff(cut, axis=1), axis=2, keepdims=True) >= shortest_m, cut, layout)


def _is_open(shared: Any, points_m: Float[Array, "samples 2"]) -> Bool[Array, " samples"]:
    (obstacles, height_m), point = shared, (points_m[:, 0], points_m[:, 1])
    return unobstructed(obstacles, Links(point, height_m, point, height_m))
