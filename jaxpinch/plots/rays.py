"""The paths of one link: from above, and against their delay."""

import math
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from jaxpinch.channels import paths
from jaxpinch.engine import checks
from jaxpinch.scene import Drops, System, one_drop
from . import floor
from .style import COLOURS, figure_and_axes

SHOWN_DB = 40
"""Below the strongest path."""


def plot_rays(
    system: System, drops: Drops, positions: ArrayLike, antenna: int = 0, user: int = 0, *, ax: Axes | None = None
) -> Figure:
    """The paths from one antenna to one user of `drops[0]`, seen from above, down to 40 dB below the strongest.

    Args:
        system: The room and its waveguides.
        drops: The first is drawn.
        positions: Its antennas, as `evaluate` takes them. Of positions for several drops, the first count.
        antenna: Counted over all waveguides.
        user: Counted from 0.
        ax: Axes to draw into.
    """
    positions, (_, gains_db, points_m) = _of_link(system, drops, positions, antenna, user)
    figure, ax = figure_and_axes(ax, floor.room_size_in(system))
    floor.draw_floor(ax, system, one_drop(drops).obstacles)
    if len(gains_db):
        order = np.argsort(gains_db)
        order = order[gains_db[order] > gains_db.max() - SHOWN_DB]
        widths = 0.5 + 1.7 * (1 + (gains_db[order] - gains_db.max()) / SHOWN_DB)
        rays = LineCollection(
            list(points_m[order, :, :2]), array=gains_db[order], cmap="viridis_r", linewidths=widths, zorder=4
        )
        rays.set_clim(gains_db.max() - SHOWN_DB, gains_db.max())
        figure.colorbar(ax.add_collection(rays), cax=ax.inset_axes((1.03, 0, 0.03, 1)), label="Gain of the path (dB)")
    floor.draw_antennas(ax, floor.antenna_points(system, positions)[antenna, None])
    ax.plot(*np.asarray(drops.users)[0, user], "o", color="white", markeredgecolor="black", zorder=7, label="User")
    floor.legend_below(ax)
    return figure


def plot_delay_profile(
    system: System, drops: Drops, positions: ArrayLike, antenna: int = 0, user: int = 0, *, ax: Axes | None = None
) -> Figure:
    """Each path's gain against its delay in the air, with the RMS delay spread. Arguments are those of `plot_rays`."""
    _, (lengths_m, gains_db, _) = _of_link(system, drops, positions, antenna, user)
    figure, ax = figure_and_axes(ax)
    ax.set(xlabel="Delay (ns)", ylabel="Gain of the path (dB)")
    if not len(gains_db):
        ax.set_title("No path", fontsize=10)
        return figure
    delays_ns, floor_db = 1e9 * lengths_m / system.speed_of_light_m_per_s, gains_db.max() - SHOWN_DB
    spread_ns = np.cov(delays_ns, aweights=10 ** ((gains_db - floor_db) / 10), ddof=0) ** 0.5
    shown = gains_db > floor_db
    ax.vlines(delays_ns[shown], floor_db, gains_db[shown], color=COLOURS[0], linewidth=1)
    ax.plot(delays_ns[shown], gains_db[shown], "o", color=COLOURS[0], markersize=4)
    ax.set(xlim=(0, None), ylim=(floor_db, None))
    ax.set_title(f"RMS delay spread {spread_ns:.1f} ns", fontsize=10)
    ax.grid(alpha=0.3)
    return figure


def _of_link(
    system: System, drops: Drops, positions: ArrayLike, antenna: int, user: int
) -> tuple[Any, tuple[np.ndarray, ...]]:
    """The drop's positions, and each path's length, gain in dB and points."""
    antenna = checks.count("antenna", antenna, at_least=0, at_most=math.prod(system.position_shape) - 1)
    user = checks.count("user", user, at_least=0, at_most=drops.num_users - 1)
    if np.ndim(positions) > len(system.position_shape):
        positions = np.asarray(positions)[0]
    link: Any = (0, *np.unravel_index(antenna, system.position_shape), user)
    *fields, count = (np.asarray(field)[link] for field in paths(system, drops[0], positions))
    length_m, amplitude, points_m = (field[:count] for field in fields)
    return positions, (length_m, 20 * np.log10(abs(amplitude)), points_m)
