"""From a drawing to rows of obstacles, with every shape taken as it is drawn."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import shapely

from jaxpinch.errors import InputError, missing_extra, warn
from jaxpinch.files.text import naming_faults
from jaxpinch.plans.naming import role_of
from jaxpinch.plans.rows import ObstacleRow, rows_of
from jaxpinch.scene import MAX_OBSTACLES
from .doubts import Scale

with missing_extra("dxf"):
    from .dxf import no_units, open_drawing
    from .items import Item, read_items
    from .layers import Layers, LayerSettings
    from .shapes import Shape
    from .solids import hollowed, is_enclosed, with_solids

USUAL_SIZES_M = (0.2, 5000.0)
FEWEST_LINES_OF_A_BUILDING = 6


def read_drawing(path: Path, layers: object, units: str | None) -> tuple[Any, ...]:
    """The fields of a `Plan`."""
    drawing, unit_m = open_drawing(path, units)
    if unit_m is None:
        raise no_units(path)
    with naming_faults(path):
        items = with_solids(read_items(drawing, Layers(drawing, layers), unit_m, path))
        _warn_of_doubts(path, items, unit_m, layers is None, units is None)
        return _as_drawn([item.standing_on(0.0) for item in items])


def _warn_of_doubts(path: Path, items: list[Item], unit_m: float, has_all_layers: bool, has_own_unit: bool) -> None:
    drawn, names = [item.shape.geometry for item in items], {item.layer for item in items}
    if has_all_layers and (unlikely := sorted(name for name in names if role_of(name) in ("door", "fill", "other"))):
        warn(f"{path}: the layers {', '.join(unlikely)} are read as obstacles too. Choose layers, or use load_plan")
    scale = Scale.of(drawn)
    left, bottom, right, top = shapely.total_bounds(drawn)
    has_walls = sum(one.geom_type == "LineString" for one in drawn) >= FEWEST_LINES_OF_A_BUILDING
    if not USUAL_SIZES_M[0] <= max(right - left, top - bottom) <= USUAL_SIZES_M[1]:
        warn(f"{path} measures {right - left:.3g} m × {top - bottom:.3g} m. If that is wrong, give its units")
    elif has_walls and has_own_unit and scale.is_doubtful:
        warn(f"{path} {scale.doubt(unit_m)}")
    elif has_walls and scale.has_double_walls:
        warn(f"{path} draws its walls as two lines, and each is read as a wall of its own. load_plan joins them")


def _as_drawn(items: list[Item]) -> tuple[Any, ...]:
    drawn = [item.shape.geometry for item in items]
    extent = shapely.box(*shapely.total_bounds(drawn))
    rooms = hollowed(drawn, [item.shape.may_be_room and item.settings.solid is None for item in items])
    rooms |= {
        i: drawn[i].exterior for i, item in enumerate(items) if item.settings.solid is False and item.shape.may_be_room
    }
    items = [item._replace(shape=Shape(rooms[i])) if i in rooms else item for i, item in enumerate(items)]
    # What is drawn twice would take its loss twice.
    rows = list({repr(row): row for item in items for row in _rows(item)}.values())
    if len(rows) > MAX_OBSTACLES:
        raise InputError(f"it has {len(rows):,} obstacles, and the limit is {MAX_OBSTACLES:,}; choose fewer layers")
    outer = next((drawn[i] for i in rooms if drawn[i].bounds == extent.bounds and drawn[i].is_valid), None)
    outside = [] if outer is None else list(_rows(Item(Shape(extent.difference(outer)), LayerSettings())))
    return rows, extent.bounds, outer is not None or is_enclosed([item.shape.geometry for item in items]), outside


def _rows(item: Item) -> Iterator[ObstacleRow]:
    fields: dict[str, Any] = item.settings.model_dump(exclude={"solid"})
    if (circle := item.shape.circle) is not None:
        yield ObstacleRow(x=circle[0], y=circle[1], radius=circle[2], **fields)
    else:
        yield from rows_of(item.shape.geometry, **fields)
