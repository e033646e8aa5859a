"""What was read of a building, and its waveguides before and after a design."""

import numpy as np
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from jaxpinch.plans.buildings import Survey
from jaxpinch.plans.rows import geometry_of
from jaxpinch.scene import one_drop, rings_of
from jaxpinch.study.designing import Design
from . import floor
from .style import legend_text, plain_text

MATERIAL_COLOURS = {
    "concrete": "0.15",
    "brick": "#A63603",
    "plasterboard": "#CC79A7",
    "glass": "#0072B2",
    "wood": "#E69F00",
}
OTHER_COLOUR, FLOOR_COLOUR = "#5E3C99", "#CDEBDD"

MOST_DOTS = 3000


def plot_survey(found: Survey, title: str) -> Figure:
    left, bottom, right, top = found.extent_m
    figure = Figure(figsize=(10, float(np.clip(9 * (top - bottom) / (right - left), 2, 9)) + 1.4), layout="constrained")
    ax = figure.add_subplot(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    rings = [Path([*ring, ring[0]], closed=True) for ring in rings_of(shapely.orient_polygons(found.floor))]
    ax.add_patch(PathPatch(Path.make_compound_path(*rings), facecolor=FLOOR_COLOUR, linewidth=0))
    handles = [Patch(color=FLOOR_COLOUR, label=f"Where users stand, {found.floor.area:,.0f} m²")]
    by_material: dict[str, list[np.ndarray | list[list[float]]]] = {}
    for row in found.rows:
        name = (
            row.material.get("name", "own material") if isinstance(row.material, dict) else row.material or "given loss"
        )
        by_material.setdefault(str(name), []).append(row.vertices or shapely.get_coordinates(geometry_of(row)))
    for name, outlines in by_material.items():
        colour, widths = MATERIAL_COLOURS.get(name, OTHER_COLOUR), [1.4 if len(one) == 2 else 0.4 for one in outlines]
        ax.add_collection(PolyCollection(outlines, color=colour, linewidth=widths))
        handles.append(Patch(color=colour, label=legend_text(name)))
    ax.autoscale()
    ax.set_title(plain_text(title), fontsize=10)
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), 6), frameon=False, fontsize=9)
    return figure


def plot_design(design: Design, titles: tuple[str, str]) -> Figure:
    """Each dot is a user of the drops that it was scored on."""
    panels = (design.before, design.after)
    width_in, height_in = floor.room_size_in(design.before[0])
    figure = Figure(figsize=(1.8 * width_in, 0.85 * height_in), layout="compressed")
    users = np.reshape(design.drops.users, (-1, 2))[:MOST_DOTS]
    rates = [np.ravel(solution.rates)[:MOST_DOTS] for _, solution in panels]
    scale = Normalize(*np.quantile(rates, [0.02, 0.98]))
    for ax, (system, _), colours, title in zip(figure.subplots(1, 2), panels, rates, titles, strict=True):
        dots = ax.scatter(*users.T, c=colours, s=7 if len(users) > 300 else 30, norm=scale, linewidths=0, zorder=2)
        floor.draw_floor(ax, system, one_drop(design.drops).obstacles, over_map=True)
        ax.set_title(title, fontsize=10)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    figure.colorbar(dots, ax=figure.axes, label="A user's rate (bit/s/Hz)", extend="both", pad=0.02)
    return figure
