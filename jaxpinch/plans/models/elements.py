"""What an IFC model says of its storeys and elements: parts, materials, and levels in the model's own unit."""

from typing import Any

import ifcopenshell
from ifcopenshell import entity_instance
from ifcopenshell.util import element as elements
from ifcopenshell.util.placement import get_local_placement

from jaxpinch.errors import InputError, unknown_name

ROLES = {
    "IfcWall": "wall",
    "IfcColumn": "column",
    "IfcDoor": "door",
    "IfcWindow": "glass",
    "IfcCurtainWall": "glass",
}


def role_of_element(element: entity_instance) -> str | None:
    """None for what is no obstacle on its own. Of a curtain wall's parts, all but the frame are panes."""
    if role := next((role for kind, role in ROLES.items() if element.is_a(kind)), None):
        return role
    return "glass" if is_pane(element) else None


def is_pane(element: entity_instance) -> bool:
    whole = elements.get_aggregate(element)
    is_other = any(map(element.is_a, ("IfcMember", "IfcWall", "IfcColumn", "IfcCurtainWall")))
    return whole is not None and whole.is_a("IfcCurtainWall") and not is_other


def with_parts(element: entity_instance) -> list[entity_instance]:
    """It and its layers, studs and boards. A part that is an obstacle on its own is left out."""
    found, level = [element], [] if element.is_a("IfcCurtainWall") else [element]
    while level:
        parts = dict.fromkeys(part for whole in level for part in elements.get_parts(whole))
        found += (level := [part for part in parts if role_of_element(part) is None and part not in found])
    return found


def is_outdoors(space: entity_instance) -> bool:
    is_marked = elements.get_pset(space, "Pset_SpaceCommon", "IsExternal") is True
    return is_marked or "EXTERNAL" in space.get_info().values()


def material_names(element: entity_instance) -> list[str]:
    """From any kind of definition, the thickest layer or the largest share first. One that lists none gives its own."""
    if (definition := elements.get_material(element, should_skip_usage=True)) is None:
        return []
    within = [one.get_info() for one in element.file.traverse(definition)]
    shares = [one for one in within if one.get("Material")]
    shares.sort(key=lambda one: -(one.get("LayerThickness") or one.get("Fraction") or 0))
    names = [one["Material"].Name for one in shares] + [one["Name"] for one in within if one["type"] == "IfcMaterial"]
    return [name for name in names or (within[0].get("Name"), within[0].get("LayerSetName")) if name]


def level_of(storey: entity_instance) -> float:
    if storey is None:
        return 0.0
    return float(get_local_placement(storey.ObjectPlacement)[2, 3] if storey.ObjectPlacement else storey.Elevation or 0)


def storeys_of(model: ifcopenshell.file) -> dict[str, Any]:
    """From the lowest up. A name that is missing or taken gets the entity's number."""
    found: dict[str, Any] = {}
    for storey in sorted(model.by_type("IfcBuildingStorey"), key=level_of):
        name = (storey.Name or "").strip()
        found[name if name and name not in found else f"{name} #{storey.id()}".strip()] = storey
    return found


def chosen_storey(model: ifcopenshell.file, name: str | None) -> Any:
    storeys = storeys_of(model)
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
