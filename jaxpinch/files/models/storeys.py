"""The storeys of an IFC model. Levels are in the model's own unit."""

from typing import Any

from ifcopenshell.util.placement import get_local_placement

from jaxpinch.errors import InputError, unknown_name


def level_of(storey: Any) -> float:
    if storey is None:
        return 0.0
    return float(get_local_placement(storey.ObjectPlacement)[2, 3] if storey.ObjectPlacement else storey.Elevation or 0)


def storeys_of(model: Any) -> dict[str, Any]:
    """From the lowest up. A name that is missing or taken gets the entity's number."""
    found: dict[str, Any] = {}
    for storey in sorted(model.by_type("IfcBuildingStorey"), key=level_of):
        name = (storey.Name or "").strip()
        found[name if name and name not in found else f"{name} #{storey.id()}".strip()] = storey
    return found


def chosen_storey(model: Any, name: str | None) -> Any:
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
