"""A building from one storey of an IFC model, cut 1.2 m above its floor."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import ifcopenshell
import numpy as np
import shapely
from ifcopenshell import entity_instance
from shapely import Geometry

from jaxpinch.errors import InputError, missing_extra, warn
from jaxpinch.files.text import naming_faults
from jaxpinch.plans.buildings import THICKEST_WALL_M, Piece, Stuff, Survey, survey, window_of, within
from jaxpinch.plans.naming import is_masonry, match, material_named, overrulings, warn_of_guesses
from jaxpinch.scene import MAX_OBSTACLES, bridged, enclosed_by, grown, polygons_of, width_m
from .sections import Triangles

with missing_extra("ifc"):
    from ifcopenshell.util.element import get_decomposition
    from ifcopenshell.util.unit import calculate_unit_scale

    from .elements import (
        chosen_storey,
        is_outdoors,
        is_pane,
        level_of,
        material_names,
        role_of_element,
        storeys_of,
        with_parts,
    )
    from .opening import open_model
    from .sections import Mesher, as_sheet, from_above, section, steps_of, volume_m3

CUT_M = 1.2
LOWEST_OBSTACLE_M = 0.5
HEAD_M = 2.0
"""What starts this high counts only where it stands on something. No ceiling is lower."""
FRAME_M = 0.06
TOUCHING_M = 0.15
COUNTED = {"walls": "IfcWall", "columns": "IfcColumn", "doors": "IfcDoor", "windows": "IfcWindow", "spaces": "IfcSpace"}


class Cut(NamedTuple):
    """Of an element, with heights above the floor. A door or a pane is a sheet."""

    geometry: Geometry
    name: str
    role: str
    bottom_m: float
    top_m: float
    is_sheet: bool = False

    @property
    def piece(self) -> Piece:
        """One height serves from the floor up, so the wall above a sheet is not known to be missing."""
        return Piece(self.geometry, Stuff(self.name, None if self.is_sheet else self.top_m))


def survey_model(path: Path, storey: str | None, window: Geometry, materials: object) -> Survey:
    with naming_faults(path):
        model, mesher = open_model(path), Mesher()
        unit_m = calculate_unit_scale(model)
        floor_m, box = level_of(chosen_storey(model, storey)) * unit_m, window_of(window, unit_m)
        wanted = sorted(filter(role_of_element, model.by_type("IfcElement")), key=lambda one: one.id())
        if (count := len(wanted) + len(model.by_type("IfcSpace"))) > MAX_OBSTACLES:
            raise InputError(f"it has {count:,} elements, and the limit is {MAX_OBSTACLES:,}")

        def mesh(element: entity_instance) -> Triangles:
            return mesher(element) - (0, 0, floor_m)

        rooms, outdoors, rooms_height_m = _spaces(model, mesh, box)
        levels_m = (level_of(one) * unit_m - floor_m for one in storeys_of(model).values())
        top_m = rooms_height_m or min((level_m for level_m in levels_m if level_m > HEAD_M), default=math.inf)
        cuts = [cut for element in wanted for cut in _cuts(element, mesh, top_m)]
        top_m = min(top_m, _slab_above_m(model, mesh, cuts))
        if not (cuts := _standing([cut for cut in cuts if cut.bottom_m < top_m - TOUCHING_M])):
            raise InputError(f"the storey has no walls {CUT_M} m above its floor")
        pieces, roles = within(box, [cut.piece for cut in cuts]), {cut.name: cut.role for cut in cuts}
        given = overrulings(materials, roles)
        matches = {name: match(name, role, _thickness_m(pieces, name), given.get(name)) for name, role in roles.items()}
        ceiling_m = round(top_m, 2) if rooms_height_m else _ceiling_m(pieces, top_m)
        found = survey(path, pieces, matches, _outline(pieces, rooms, outdoors), unit_m=unit_m, ceiling_m=ceiling_m)
    if mesher.failed:
        warn(f"{path}: skipped {mesher.failed:,} elements whose shapes could not be built")
    warn_of_guesses(path, matches)
    return found


def describe_model(path: Path) -> tuple[list[str], list[list[object]]]:
    """A table of its storeys, with its header."""
    with naming_faults(path):
        model = open_model(path)
        rows, unit_m = [], calculate_unit_scale(model)
        for name, storey in storeys_of(model).items():
            parts = get_decomposition(storey)
            counts = (sum(part.is_a(kind) for part in parts) for kind in COUNTED.values())
            rows.append([name, f"{level_of(storey) * unit_m:.2f}", *counts])
    return ["storey", "floor (m)", *COUNTED], rows


def _spaces(
    model: ifcopenshell.file, mesh: Callable[[entity_instance], Triangles], box: Geometry
) -> tuple[Geometry, Geometry, float | None]:
    """The floor indoors and outdoors, and the median height of the rooms."""
    rooms, outdoors, heights_m = list[Any](), list[Any](), []
    for space in model.by_type("IfcSpace"):
        if not len(triangles := mesh(space)) or triangles[..., 2].min() > CUT_M:
            continue
        top_m = triangles[..., 2].max()
        if is_outdoors(space) and top_m > LOWEST_OBSTACLE_M:
            outdoors.append(from_above(triangles))
        elif top_m > CUT_M:
            shape = section(triangles, CUT_M + 1e-4)
            rooms.append(shape if box is None else shape.intersection(box))
            heights_m += [round(top_m, 2)] * bool(rooms[-1].area)
    height_m = float(np.median(heights_m)) if heights_m else 0
    return shapely.union_all(rooms), shapely.union_all(outdoors), height_m if height_m > HEAD_M else None


def _outline(pieces: list[Piece], rooms: Geometry, outdoors: Geometry) -> Geometry:
    enclosed = enclosed_by(shapely.GeometryCollection([piece.geometry for piece in pieces]))
    enclosed = enclosed.difference(outdoors.difference(rooms)) if outdoors.area else enclosed
    return bridged(rooms, THICKEST_WALL_M) if rooms.area > 0.6 * enclosed.area else enclosed


def _cuts(element: entity_instance, mesh: Callable[[entity_instance], Triangles], storey_m: float) -> Iterator[Cut]:
    """Of all that an element and its parts put on this floor, whichever storey lists it."""
    meshes = sorted(((mesh(part), part) for part in with_parts(element)), key=lambda one: -volume_m3(one[0]))
    if not len(triangles := np.concatenate([one for one, _ in meshes])):
        return
    bottom_m, top_m = triangles[..., 2].min(), round(triangles[..., 2].max(), 2)
    if bottom_m >= storey_m or top_m < LOWEST_OBSTACLE_M:
        return
    name, role = _material_name(element, [part for _, part in meshes]), role_of_element(element) or "wall"
    if not (element.is_a("IfcDoor") or element.is_a("IfcWindow") or is_pane(element)):
        steps = steps_of(triangles, CUT_M, LOWEST_OBSTACLE_M)
        yield from (Cut(shape, name, role, bottom_m, step_m) for shape, step_m in steps)
    elif top_m > CUT_M:
        shape = section(triangles, (CUT_M if bottom_m <= CUT_M else (bottom_m + top_m) / 2) + 1e-4)
        yield from [Cut(as_sheet(shape, FRAME_M), name, role, bottom_m, top_m, True)] if shape.length else []


def _standing(cuts: list[Cut]) -> list[Cut]:
    """What starts above the cut counts where the wall below it ends. Overhead, it must stand on that wall."""
    cuts = sorted(cuts, key=lambda cut: max(cut.bottom_m, CUT_M))
    tree = shapely.STRtree([cut.geometry for cut in cuts])
    for index, cut in enumerate(cuts):
        if cut.bottom_m <= CUT_M:
            continue
        below = [cuts[i] for i in tree.query(cut.geometry, "dwithin", TOUCHING_M) if i < index]
        shape = cut.geometry
        if cut.bottom_m >= HEAD_M:
            bases = [one.geometry for one in below if not one.is_sheet and one.top_m >= cut.bottom_m - TOUCHING_M]
            shape = shape.intersection(shapely.union_all(bases))
        if as_high := [one.geometry for one in below if one.is_sheet or one.top_m >= cut.top_m]:
            shape = shape.difference(grown(shapely.union_all(as_high), TOUCHING_M if cut.is_sheet else 1e-3))
        cuts[index] = cut._replace(geometry=shapely.union_all(polygons_of(shape)) if cut.geometry.area else shape)
    return [cut for cut in cuts if cut.geometry.length]


def _slab_above_m(model: ifcopenshell.file, mesh: Callable[[entity_instance], Triangles], cuts: list[Cut]) -> float:
    """The underside of the lowest slabs that lie over most of the walls."""
    slabs = [one for one in map(mesh, model.by_type("IfcSlab")) if len(one) and one[..., 2].min() > HEAD_M]
    middles = shapely.centroid([cut.geometry for cut in cuts])
    for level_m in sorted({round(one[..., 2].min(), 2) for one in slabs} if cuts else ()):
        cover = shapely.union_all([from_above(one) for one in slabs if round(one[..., 2].min(), 2) <= level_m])
        if shapely.dwithin(cover, middles, THICKEST_WALL_M).mean() > 0.5:
            return float(level_m)
    return math.inf


def _ceiling_m(pieces: list[Piece], top_m: float) -> float | None:
    """The usual top of the walls, unless a slab or the next storey comes first."""
    heights_m = [height_m for piece in pieces if (height_m := piece.stuff.height_m) and height_m > HEAD_M]
    ceiling_m = min(top_m, np.quantile(heights_m, 0.5, method="higher") if heights_m else math.inf)
    return round(float(ceiling_m), 2) if ceiling_m < math.inf else None


def _material_name(element: entity_instance, parts: list[entity_instance]) -> str:
    """That of a wall's masonry, or else of its thickest known layer.

    A door or a window goes by its kind, as its materials are its frame's.
    """
    kind = element.is_a().removeprefix("Ifc").removesuffix("StandardCase")
    if element.is_a("IfcDoor") or element.is_a("IfcWindow"):
        return f"{kind}s"
    names = [name for part in parts for name in material_names(part)] + [element.ObjectType or f"{kind}s"]
    return next(filter(is_masonry, names[:-1]), None) or next(filter(material_named, names), names[0])


def _thickness_m(pieces: list[Piece], name: str) -> float | None:
    """The median over the length of these walls."""
    solids = [part for piece in pieces if piece.stuff.name == name for part in polygons_of(piece.geometry)]
    if not solids:
        return None
    return float(
        np.quantile([width_m(one) for one in solids], 0.5, weights=shapely.length(solids), method="inverted_cdf")
    )
