"""A building from one storey of an IFC model, cut 1.2 m above its floor."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from jaxpinch.errors import InputError, missing_extra, unknown_name, warn
from jaxpinch.files.buildings.materials import match, overrulings, warn_of_guesses
from jaxpinch.files.buildings.naming import material_named
from jaxpinch.files.buildings.survey import Piece, Stuff, Survey, survey, window_of, within
from jaxpinch.files.faults import naming_faults
from jaxpinch.scene.enclosure import polygons_of, width_m
from jaxpinch.scene.layouts import MAX_OBSTACLES

with missing_extra("ifc"):
    from ifcopenshell.util import element as elements
    from ifcopenshell.util.placement import get_local_placement
    from ifcopenshell.util.unit import calculate_unit_scale

    from jaxpinch.files.models.opening import open_model
    from jaxpinch.files.models.sections import as_sheet, meshes_of, section

CUT_M = 1.2
LOWEST_OBSTACLE_M = 0.5
FRAME_M = 0.06
ROLES = {
    "IfcWall": "wall",
    "IfcColumn": "column",
    "IfcDoor": "door",
    "IfcWindow": "glass",
    "IfcCurtainWall": "glass",
    "IfcPlate": "glass",
}
SHEETS = ("IfcDoor", "IfcWindow", "IfcPlate")
COUNTED = {"walls": "IfcWall", "columns": "IfcColumn", "doors": "IfcDoor", "windows": "IfcWindow", "spaces": "IfcSpace"}


def survey_model(path: Path, storey: str | None, window: Any, materials: Any) -> Survey:
    with naming_faults(path):
        model = open_model(path)
        unit_m = calculate_unit_scale(model)
        floor_m, box = _level(_chosen_storey(model, storey)) * unit_m, window_of(window, unit_m)
        pieces, roles, rooms, room_heights_m = list[Piece](), dict[str, str](), [], []
        for element, shape, height_m in _cut(path, model, floor_m):
            if element.is_a("IfcSpace"):
                rooms.append(shape if box is None else shape.intersection(box))
                room_heights_m.append(height_m)
                continue
            role = next(role for kind, role in ROLES.items() if element.is_a(kind))
            name, is_sheet = _material_name(element), any(map(element.is_a, SHEETS))
            roles.setdefault(name, role)
            # One height serves from the floor up, so the wall above a door or a window is not known to be missing.
            pieces.append(
                Piece(as_sheet(shape, FRAME_M), Stuff(name)) if is_sheet else Piece(shape, Stuff(name, height_m))
            )
        if not pieces:
            raise InputError(f"the storey has no walls {CUT_M} m above its floor")
        pieces, given = within(box, pieces), overrulings(materials, roles)
        matches = {name: match(name, role, _thickness_m(pieces, name), given.get(name)) for name, role in roles.items()}
        heights_m = room_heights_m or [piece.stuff.height_m for piece in pieces if piece.stuff.height_m]
        ceiling_m = float(np.median(heights_m)) if heights_m and np.median(heights_m) > 2 else None
        found = survey(path, pieces, matches, unit_m=unit_m, ceiling_m=ceiling_m, rooms=shapely.union_all(rooms))
    warn_of_guesses(path, matches)
    return found


def describe_model(path: Path) -> tuple[list[str], list[list[Any]]]:
    """A table of its storeys, with its header."""
    with naming_faults(path):
        model = open_model(path)
        rows, unit_m = [], calculate_unit_scale(model)
        for name, storey in _storeys(model).items():
            parts = elements.get_decomposition(storey)
            counts = (sum(part.is_a(kind) for part in parts) for kind in COUNTED.values())
            rows.append([name, f"{_level(storey) * unit_m:.2f}", *counts])
    return ["storey", "floor (m)", *COUNTED], rows


def _level(storey: Any) -> float:
    if storey is None:
        return 0.0
    return float(get_local_placement(storey.ObjectPlacement)[2, 3] if storey.ObjectPlacement else storey.Elevation or 0)


def _storeys(model: Any) -> dict[str, Any]:
    """From the lowest up. A name that is missing or taken gets the entity's number."""
    found: dict[str, Any] = {}
    for storey in sorted(model.by_type("IfcBuildingStorey"), key=_level):
        name = (storey.Name or "").strip()
        found[name if name and name not in found else f"{name} #{storey.id()}".strip()] = storey
    return found


def _chosen_storey(model: Any, name: str | None) -> Any:
    storeys = _storeys(model)
    if name is None:
        if len(storeys) > 1:
            raise InputError(
                f"it has {len(storeys)} storeys. Name one as storey (--storey): {', '.join(map(repr, storeys))}"
            )
        return next(iter(storeys.values()), None)
    by_key = {known.casefold(): storey for known, storey in storeys.items()}
    if (key := str(name).strip().casefold()) not in by_key:
        raise unknown_name("storey", name, storeys)
    return storeys.get(name) or by_key[key]


def _cut(path: Path, model: Any, floor_m: float) -> Iterator[tuple[Any, Any, float]]:
    """Each element that stands on this floor, whichever storey lists it, with its section and its height."""
    wanted = [
        one for kind in (*ROLES, "IfcSpace") for one in model.by_type(kind) if one.Representation and _counts(one)
    ]
    if len(wanted) > MAX_OBSTACLES:
        raise InputError(f"it has {len(wanted):,} elements, and the limit is {MAX_OBSTACLES:,}")
    failed = 0
    for element, triangles in meshes_of(wanted):
        if triangles is None:
            failed += 1
            continue
        bottom_m, top_m = triangles[..., 2].min() - floor_m, triangles[..., 2].max() - floor_m
        is_low_wall = element.is_a("IfcWall") and abs(bottom_m) < LOWEST_OBSTACLE_M <= top_m
        if bottom_m <= CUT_M < top_m or is_low_wall:
            shape = section(triangles, floor_m + min(CUT_M, top_m - 0.05) + 1e-4)
            if shape.length:
                yield element, shape, round(top_m, 2)
    if failed:
        warn(f"{path}: skipped {failed:,} elements whose shapes could not be built")


def _counts(element: Any) -> bool:
    """Not a space that is outdoors, nor a plate that is no part of a curtain wall."""
    if element.is_a("IfcSpace"):
        return "EXTERNAL" not in element.get_info().values()
    whole = elements.get_aggregate(element)
    return not element.is_a("IfcPlate") or (whole is not None and whole.is_a("IfcCurtainWall"))


def _material_name(element: Any) -> str:
    """That of a wall's masonry, or else of its thickest known layer.

    A door or a window goes by its kind, as its materials are its frame's.
    """
    kind = element.is_a().removeprefix("Ifc").removesuffix("StandardCase")
    if any(map(element.is_a, ("IfcDoor", "IfcWindow"))):
        return f"{kind}s"
    material = elements.get_material(element, should_skip_usage=True)
    if material is not None and material.is_a("IfcMaterialLayerSet"):
        layers = sorted(material.MaterialLayers, key=lambda layer: -layer.LayerThickness)
        names = [layer.Material.Name or "" for layer in layers if layer.Material]
        names.sort(key=lambda name: material_named(name) not in ("concrete", "brick"))
    else:
        names = [one.Name for one in elements.get_materials(element) if one]
    names = [name for name in (*names, element.ObjectType) if name]
    return next((name for name in names if material_named(name)), names[0] if names else f"{kind}s")


def _thickness_m(pieces: list[Piece], name: str) -> float | None:
    """The median over the length of these walls."""
    solids = [part for piece in pieces if piece.stuff.name == name for part in polygons_of(piece.geometry)]
    if not solids:
        return None
    return float(
        np.quantile([width_m(one) for one in solids], 0.5, weights=shapely.length(solids), method="inverted_cdf")
    )
