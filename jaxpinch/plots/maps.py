"""Coverage and blockage maps of a room."""

from typing import Any

import jax.numpy as jnp
import matplotlib
import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxpinch.channels import air_of
from jaxpinch.channels.coverage import coverage
from jaxpinch.scene import Drops, System, corners_m, one_drop
from jaxpinch.scene.obstacles import is_occupied
from . import floor
from .style import figure_and_axes

RESOLUTION, COSTLY_RESOLUTION, SHADOW_RESOLUTION = 200, 120, 400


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
    image = ax.imshow(
        values,
        origin="lower",
        extent=tuple(np.transpose(corners_m(system)).ravel()),
        interpolation="nearest",
        **colours,
    )
    ticks = MaxNLocator(integer=True) if values.dtype.kind == "i" else None
    figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.03, 1)), label=label, ticks=ticks)
    floor.draw_floor(ax, system, one_drop(drops).obstacles, over_map=True)
    if positions is None:
        ax.set_title("Antennas moved to suit each point", fontsize=10)
    else:
        floor.draw_antennas(ax, floor.antenna_points(system, positions))
    floor.legend_below(ax)
    return figure
