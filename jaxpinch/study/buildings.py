"""A building from an architect's file, ready to simulate."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxpinch.channels.multipath import CEILING_GAP_M, Multipath
from jaxpinch.files.validation import Settings
from jaxpinch.plans.buildings import Survey, survey_file
from jaxpinch.plans.naming import Match
from jaxpinch.plans.rows import build_obstacles
from jaxpinch.scene import Area, Shapes, System, count_parts

MOST_FACES_FOR_TWO_REFLECTIONS = 150
"""The cost of a second reflection grows with the square of the faces."""


@dataclasses.dataclass(frozen=True)
class Building:
    """One floor, as `load_plan` reads it. Coordinates are the file's, in metres.

    Attributes:
        obstacles: Walls, columns, doors and glass with their heights and materials, as a layout for `sample_drops`.
        indoors: The free floor inside, as an `Area` for users.
        origin_m: x and y of the lower left corner of its extent.
        size_m: The length and the width of its extent.
        ceiling_m: The ceiling's height, or None if the file does not give it.
        unit_m: The metres in one unit of the file.
        materials: For each layer or material of the file, the `setting` that it got and the `source` of that:
            "given", "matched" by its name, or "guessed".
    """

    obstacles: Shapes
    indoors: Area
    origin_m: tuple[float, float]
    size_m: tuple[float, float]
    ceiling_m: float | None
    unit_m: float
    materials: dict[str, Match]

    def system(self, num_waveguides: int | None = None, **settings: Any) -> System:
        """A `System` of this extent with `Multipath`, and waveguides 0.2 m below the ceiling.

        It takes the settings of `System`, which overrule these. Paths have two reflections, or one in a building of
        more than 150 faces.
        """
        own = room_settings(self.origin_m, self.size_m, self.ceiling_m, count_parts(self.obstacles))
        own["propagation"] = Multipath(**own["propagation"] | {"walls": None})
        if num_waveguides is not None:
            own["num_waveguides"] = num_waveguides
        return System(**own | settings)


def room_settings(origin_m: Sequence[float], size_m: Sequence[float], ceiling_m: float | None, faces: int) -> Settings:
    """As a scenario's `[system]` has them. The building has its own outer walls, so the room's four are left out."""
    propagation: Settings = {"reflections": 2 if faces <= MOST_FACES_FOR_TWO_REFLECTIONS else 1, "walls": "none"}
    settings = {"origin_m": list(origin_m), "length_m": size_m[0], "width_m": size_m[1], "propagation": propagation}
    if ceiling_m is not None:
        settings["height_m"], propagation["ceiling_m"] = round(ceiling_m - CEILING_GAP_M, 4), ceiling_m
    return settings


def corner_and_size(found: Survey) -> tuple[tuple[float, float], tuple[float, float]]:
    left, bottom, right, top = found.extent_m
    return (left, bottom), (round(right - left, 4), round(top - bottom, 4))


def load_plan(
    path: str | os.PathLike[str],
    layers: Sequence[str] | Mapping[str, Any] | None = None,
    *,
    storey: str | None = None,
    units: str | None = None,
    window: Any = None,
    materials: Mapping[str, Any] | None = None,
) -> Building:
    """Read one floor of a building from a DXF drawing or an IFC model.

    Warnings say which layers were taken and which materials were guessed. `jaxpinch inspect FILE` draws the result.

    Args:
        path: The file. Drawings need the `dxf` extra, and models the `ifc` extra.
        layers: Those of a drawing, as in `load_obstacles`. By default, those whose names mean walls, columns or glass.
        storey: The name of a model's storey, if it has several.
        units: Those of a drawing, such as "mm" or "in", or the metres in one, where it has none or the wrong ones.
        window: Two opposite corners, ((x0, y0), (x1, y1)), in the file's own units. Only what is inside is read.
        materials: A `Material` or its name, for some of the names in `Building.materials`.
    """
    found = survey_file(Path(path), storey, layers, units, window, materials)
    return Building(
        build_obstacles(found.rows),
        Area(found.floor),
        *corner_and_size(found),
        found.ceiling_m,
        found.unit_m,
        found.materials,
    )
