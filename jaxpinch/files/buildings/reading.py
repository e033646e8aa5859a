"""Read a building from either kind of file. Each reader needs an extra, so it is found by name."""

import pkgutil
from pathlib import Path
from typing import Any

from jaxpinch.errors import InputError
from jaxpinch.files.buildings.survey import Survey
from jaxpinch.files.floor_plans import is_drawing, is_model


def survey_file(
    path: Path,
    storey: Any = None,
    layers: Any = None,
    units: str | None = None,
    window: Any = None,
    materials: Any = None,
) -> Survey:
    if _is_model(path):
        if layers is not None or units is not None:
            raise InputError(f"layers and units are for DXF drawings. {path} is an IFC model: choose a storey")
        return _found("from_model:survey_model")(path, storey, window, materials)
    if storey is not None:
        raise InputError(f"storey is for IFC models. {path} is a drawing: choose layers or a window")
    return _found("from_drawing:survey_drawing")(path, layers, units, window, materials)


def describe_file(path: Path) -> tuple[list[str], list[list[Any]]]:
    """A table of its layers or storeys, with its header."""
    return _found("from_model:describe_model" if _is_model(path) else "from_drawing:describe_drawing")(path)


def _is_model(path: Path) -> bool:
    if not (is_model(path) or is_drawing(path)):
        raise InputError(f"{path} is neither a .dxf drawing nor an .ifc model. A table is read by load_obstacles")
    return is_model(path)


def _found(name: str) -> Any:
    return pkgutil.resolve_name(f"jaxpinch.files.buildings.{name}")
