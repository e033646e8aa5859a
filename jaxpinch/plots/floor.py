"""The room from above: walls, waveguides, obstacles and their shadows."""

import itertools
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from jaxpinch.scene import Shapes, System, corners_m, ends_of_waveguides, locate
from jaxpinch.scene.footprints import footprints
from .style import legend_text

FARTHEST_STRETCH = 1e4
OTHERS_MARKS = (("X", "#CC79A7"), ("P", "#009E73"), ("D", "#56B4E9"), ("*", "#F0E442"))
_MARK: dict[str, Any] = {"markeredgecolor": "black", "markersize": 9, "clip_on": False}


def room_size_in(system: System) -> tuple[float, float]:
    return 7.0, float(np.clip(6.0 * system.width_m / system.length_m, 1.5, 7)) + 1.1


def draw_floor(ax: Axes, system: System, obstacles: Shapes, over_map: bool = False) -> None:
    waveguide_colour, full_shade, full_hatch = ("#D55E00", "white", "xxxx") if over_map else ("0.35", "0.3", None)
    ends_m = np.asarray(ends_of_waveguides(system))
    ax.add_collection(LineCollection(list(ends_m), color=waveguide_colour, linewidth=1.6, zorder=3, label="Waveguide"))
    if system.waveguides is not None:
        ax.plot(*ends_m[:, 0].T, "s", color=waveguide_colour, markersize=5, zorder=3, clip_on=False, label="Feed")
    shapes = list(footprints(obstacles))
    for is_low, label, shade, hatch in (
        (False, "Obstacle", full_shade, full_hatch),
        (True, "Low obstacle", "0.75", "////"),
    ):
        if polygons := [shape.corners for shape in shapes if (shape.height_m < system.height_m) == is_low]:
            widths = [0.6 if len(corners) > 2 else 1.8 for corners in polygons]
            drawn = PolyCollection(polygons, facecolor=shade, edgecolor="black", linewidth=widths, hatch=hatch)
            ax.add_collection(drawn).set(zorder=2.5, label=label)
    x_limits, y_limits = zip(*corners_m(system), strict=True)
    ax.set(xlim=x_limits, ylim=y_limits, xlabel="x (m)", ylabel="y (m)", aspect="equal")


def draw_shadows(ax: Axes, system: System, obstacles: Shapes, antennas: Float[np.ndarray, "A 2"]) -> None:
    """The floor that each antenna cannot see. It is darker where several cannot."""
    if not (shapes := list(footprints(obstacles))):
        return
    edges = np.concatenate([np.stack([corners, np.roll(corners, -1, axis=0)], axis=1) for corners, _ in shapes])
    heights_m = np.concatenate([np.full(len(corners), height_m) for corners, height_m in shapes])
    stretch = 1 / np.maximum(1 - heights_m / system.height_m, 1 / FARTHEST_STRETCH)[:, None, None]
    for index, antenna in enumerate(antennas):
        # Each edge shades a quadrilateral. Those that turn the same way fill as their union.
        rays = (edges - antenna) @ [1, 1j]
        near = np.where(((rays[:, 0].conj() * rays[:, 1]).imag > 0)[:, None, None], edges, edges[:, ::-1])
        quadrilaterals = np.concatenate([near, antenna + (near[:, ::-1] - antenna) * stretch], axis=1)
        shadow = PathPatch(Path.make_compound_path_from_polys(quadrilaterals), facecolor="black", edgecolor="none")
        shadow.set(alpha=min(0.1, 0.28 / len(antennas)), zorder=1, label=None if index else "Shadow")
        ax.add_artist(shadow)


def draw_antennas(ax: Axes, antennas: Float[np.ndarray, "A 2"]) -> None:
    ax.plot(*antennas.T, "v", color="#E69F00", zorder=6, label="Antenna", **_MARK)


def draw_others(ax: Axes, others: Mapping[str, Any] | None) -> None:
    """One drop's other receivers, with a mark for each group."""
    for (name, points), (marker, colour) in zip(sorted((others or {}).items()), itertools.cycle(OTHERS_MARKS)):
        ax.plot(*np.asarray(points).T, marker, color=colour, zorder=7, label=legend_text(name), **_MARK)


def antenna_points(system: System, positions: ArrayLike) -> Float[np.ndarray, "A 2"]:
    """For any number of antennas on each waveguide."""
    along_m = jnp.reshape(jnp.asarray(positions), (system.num_waveguides, -1))
    return np.stack(np.broadcast_arrays(*locate(system, jnp.arange(len(along_m))[:, None], along_m)), -1).reshape(-1, 2)


def legend_below(ax: Axes) -> None:
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), borderaxespad=3.8, ncols=4, frameon=False, fontsize=8)
