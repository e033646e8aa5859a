"""What was read of a building. It uses no JAX, so that nothing compiles."""

from typing import Any

import numpy as np
import shapely
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from jaxpinch.files.buildings.survey import Survey
from jaxpinch.files.outlines import geometry_of
from jaxpinch.plots.style import legend_text, plain_text
from jaxpinch.scene.areas import rings_of

MATERIAL_COLOURS = {
    "concrete": "0.15",
    "brick": "#A63603",
    "plasterboard": "#CC79A7",
    "glass": "#0072B2",
    "wood": "#E69F00",
}
OTHER_COLOUR, FLOOR_COLOUR = "#5E3C99", "#CDEBDD"


def plot_survey(found: Survey, title: str) -> Figure:
    left, bottom, right, top = found.extent_m
    figure = Figure(figsize=(10, float(np.clip(9 * (top - bottom) / (right - left), 2, 9)) + 1.4), layout="constrained")
    ax = figure.add_subplot(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    rings = [Path([*ring, ring[0]], closed=True) for ring in rings_of(shapely.orient_polygons(found.floor))]
    ax.add_patch(PathPatch(Path.make_compound_path(*rings), facecolor=FLOOR_COLOUR, linewidth=0))
    handles = [Patch(color=FLOOR_COLOUR, label=f"Where users stand, {found.floor.area:,.0f} m²")]
    by_material: dict[str, list[Any]] = {}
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
