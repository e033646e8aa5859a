"""The room from above: one drop, or a map of coverage or blockage."""

from typing import Any

import jax.numpy as jnp
import matplotlib
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpinch.channels import air_of
from jaxpinch.channels.batch import line_of_sight, with_candidates
from jaxpinch.channels.coverage import coverage
from jaxpinch.errors import InputError, warn
from jaxpinch.placement.solution import Solution
from jaxpinch.scene import Drops, System, corners_m, one_drop
from jaxpinch.scene.obstacles import is_occupied
from . import floor
from .style import figure_and_axes

_SERVING = {"color": "#0072B2", "linewidth": 2.4}
_CLEAR = {"color": "#009E73", "linewidth": 1.0}
_BLOCKED = {"color": "#D55E00", "linewidth": 0.8, "linestyle": (0, (2, 3))}
_RATE_LABEL: dict[str, Any] = {"fontsize": 8, "ha": "center", "va": "center", "zorder": 5}

RESOLUTION, COSTLY_RESOLUTION, SHADOW_RESOLUTION = 200, 120, 400


def plot_drop(
    system: System, drops: Drops, placement: Solution | ArrayLike, index: int = 0, *, ax: Axes | None = None
) -> Figure:
    """Waveguides, antennas, users, other receivers, obstacles, shadows, and clear and blocked links.

    Args:
        system: The room and its waveguides.
        drops: The batch that the drop is from.
        placement: A `Solution` for the batch, or positions as `evaluate` takes them. With an
            assignment, the picture shows who serves whom and which interference is cut.
        index: Which drop.
        ax: Axes to draw into.
    """
    figure, ax = figure_and_axes(ax, floor.room_size_in(system))
    solution = placement if isinstance(placement, Solution) else None
    positions = np.asarray(placement if solution is None else solution.positions)
    if positions.shape[3:] == (2,):
        raise InputError("plot_drop draws antennas on the waveguides, which a conventional array is not")
    if positions.shape != system.position_shape or solution is not None:
        if len(positions) != len(drops):
            warn(f"the placement is for {len(positions)} drops but {len(drops)} are given, so the two may not match")
        positions = positions[index]
    on = np.ones(positions.size, bool)
    if solution is not None and solution.active is not None:
        system, on = with_candidates(system, jnp.asarray(positions))[0], np.ravel(solution.active[index])
        off = floor.antenna_points(system, positions)[~on]
        ax.plot(*off.T, "v", color="white", markeredgecolor="0.35", markersize=5, zorder=5, label="Antenna, off")
    drop = one_drop(drops[index])
    users, antennas = np.asarray(drop.users), floor.antenna_points(system, positions)[on]
    clear = np.asarray(line_of_sight(system, drops[index], positions)).reshape(len(on), len(users))[on]

    kinds = {"Clear link": (clear, _CLEAR), "Blocked link": (~clear, _BLOCKED)}
    if solution is not None and solution.assignment is not None:
        waveguide_of = np.flatnonzero(on) // system.antennas_per_waveguide
        serves = waveguide_of[:, None] == np.asarray(solution.assignment[index])
        interferes = ~serves & serves.any(axis=1, keepdims=True)
        kinds = {
            "Serving link": (serves & clear, _SERVING),
            "Serving link, blocked": (serves & ~clear, _BLOCKED | {"linewidth": 2.4}),
            "Interference": (interferes & clear, _CLEAR),
            "Interference, cut": (interferes & ~clear, _BLOCKED),
        }

    floor.draw_floor(ax, system, drop.obstacles)
    floor.draw_shadows(ax, system, drop.obstacles, antennas)
    for label, (chosen, style) in kinds.items():
        if chosen.any():
            segments = [(antennas[antenna], users[user]) for antenna, user in np.argwhere(chosen)]
            ax.add_collection(LineCollection(segments, zorder=4, label=label, **style))  # type: ignore[arg-type]
    floor.draw_antennas(ax, antennas)
    floor.draw_others(ax, drop.others)
    ax.plot(*users.T, "o", color="white", markeredgecolor="black", zorder=7, clip_on=False, label="User")
    if solution is not None:
        box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.8}
        for user, rate in zip(users, np.asarray(solution.rates[index]), strict=True):
            # On the far side from the nearest antenna, which the label would otherwise hide.
            away = np.copysign([14, 10], user - antennas[np.linalg.norm(antennas - user, axis=1).argmin()])
            ax.annotate(f"{rate:.1f}", user, away, textcoords="offset points", bbox=box, **_RATE_LABEL)
        title = f"Sum rate {solution.sum_rate[index]:.1f} bit/s/Hz"
        if solution.value is not None and not np.isclose(solution.value[index], solution.sum_rate[index]):
            title += f", objective {solution.value[index]:.3g}"
        ax.set_title(f"{title}; each user's rate beside it", fontsize=10)
    floor.legend_below(ax)
    return figure


def plot_coverage(
    system: System, drops: Drops, positions: ArrayLike | None = None, *, ax: Axes | None = None
) -> Figure:
    """The rate of a lone user at each point, white where there is none. Arguments are `coverage`'s."""
    is_costly = air_of(system).smoothed is not None
    found = coverage(system, drops, positions, resolution=COSTLY_RESOLUTION if is_costly else RESOLUTION)
    # Points inside obstacles are hidden, and must not stretch the colour scale.
    hidden = is_occupied(one_drop(drops).obstacles, jnp.stack(jnp.meshgrid(found.x_m, found.y_m), axis=-1))
    rates = np.ma.masked_where(np.asarray(hidden | (found.rate == 0)), np.asarray(found.rate))
    return _draw_map(ax, system, drops, positions, rates, "Rate of a lone user (bit/s/Hz)", cmap="viridis")


def plot_blockage(
    system: System, drops: Drops, positions: ArrayLike | None = None, *, ax: Axes | None = None
) -> Figure:
    """How many waveguides have line of sight to each point. Arguments are `coverage`'s."""
    direct = system.replace_unchecked(propagation=air_of(system).smoothed or system.propagation)
    visible = np.asarray(coverage(direct, drops, positions, resolution=SHADOW_RESOLUTION).visible)
    count = system.num_waveguides
    shades = matplotlib.colormaps["cividis"].resampled(count + 1)
    return _draw_map(
        ax, system, drops, positions, visible, "Waveguides in sight", cmap=shades, vmin=-0.5, vmax=count + 0.5
    )


def _draw_map(
    ax: Axes | None,
    system: System,
    drops: Drops,
    positions: ArrayLike | None,
    values: np.ndarray,
    label: str,
    **colours: Any,
) -> Figure:
    figure, ax = figure_and_axes(ax, floor.room_size_in(system))
    extent = tuple(np.transpose(corners_m(system)).ravel())
    image = ax.imshow(values, origin="lower", extent=extent, interpolation="nearest", **colours)
    ticks = MaxNLocator(integer=True) if values.dtype.kind == "i" else None
    figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=label, ticks=ticks)
    floor.draw_floor(ax, system, one_drop(drops).obstacles, over_map=True)
    if positions is None:
        ax.set_title("Antennas moved to suit each point", fontsize=10)
    else:
        floor.draw_antennas(ax, floor.antenna_points(system, positions))
    floor.legend_below(ax)
    return figure
