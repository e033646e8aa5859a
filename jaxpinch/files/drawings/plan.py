"""From a drawing to rows of obstacles."""

import collections
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxpinch.errors import InputError, missing_extra, warn
from jaxpinch.files import limits
from jaxpinch.files.rows import ObstacleRow
from jaxpinch.scene.layouts import MAX_OBSTACLES

with missing_extra("dxf"):
    import shapely
    from ezdxf.math import Matrix44

    from jaxpinch.files.drawings.blocks import contents_of
    from jaxpinch.files.drawings.layers import Layers, LayerSettings
    from jaxpinch.files.drawings.opening import open_drawing
    from jaxpinch.files.drawings.rooms import hollowed, is_enclosed, without_holes
    from jaxpinch.files.drawings.shapes import Shape, height_of, shapes_of_entity

USUAL_SIZES_M = (0.2, 5000.0)


class _Item(NamedTuple):
    shape: Shape
    settings: LayerSettings


def read_drawing(path: Path, layers: Any, units: str | None) -> tuple[Any, ...]:
    """The fields of a `Plan`."""
    drawing, unit_m = open_drawing(path, units)
    try:
        items, skipped = _items(drawing, chosen := Layers(drawing, layers), unit_m)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    account = ", ".join(f"{count:,} {what}" for what, count in skipped.most_common())
    if not items:
        where = "in its model space" if layers is None else "in its model space on these layers"
        fault = f"{path} has no lines or outlines {where}. It has the layers {', '.join(chosen.names)}"
        raise InputError(f"{fault}. Skipped: {account}" if account else fault)
    if skipped:
        warn(f"{path}: skipped {account}")
    drawn = [item.shape.geometry for item in items]
    extent = shapely.box(*shapely.total_bounds(drawn))
    left, bottom, right, top = extent.bounds
    if not USUAL_SIZES_M[0] <= max(right - left, top - bottom) <= USUAL_SIZES_M[1]:
        warn(f"{path} measures {right - left:.3g} m × {top - bottom:.3g} m. If that is wrong, give its units")
    rooms = hollowed(drawn, [shape.may_be_room and settings.solid is None for shape, settings in items])
    rooms |= {
        i: drawn[i].exterior for i, item in enumerate(items) if item.settings.solid is False and item.shape.may_be_room
    }
    items = [item._replace(shape=Shape(rooms[i])) if i in rooms else item for i, item in enumerate(items)]
    # What is drawn twice would take its loss twice.
    rows = list({repr(row): row for item in items for row in _rows(item)}.values())
    if len(rows) > MAX_OBSTACLES:
        raise InputError(f"{path} has {len(rows):,} obstacles, and the limit is {MAX_OBSTACLES:,}; choose fewer layers")
    outer = next((drawn[i] for i in rooms if drawn[i].bounds == extent.bounds and drawn[i].is_valid), None)
    outside = [] if outer is None else list(_rows(_Item(Shape(extent.difference(outer)), LayerSettings())))
    return rows, extent.bounds, outer is not None or is_enclosed([item.shape.geometry for item in items]), outside


def _items(drawing: Any, layers: Layers, unit_m: float) -> tuple[list[_Item], collections.Counter[str]]:
    contents, items, vertices = contents_of(drawing, layers), [], 0
    for entity, layer, matrix in contents.placed(Matrix44.scale(unit_m)):
        try:
            shapes = list(shapes_of_entity(entity, matrix))
        except InputError:
            raise
        except (ValueError, ArithmeticError, IndexError, shapely.errors.GEOSException):
            shapes = []
        if not shapes:
            contents.skipped[f"{entity.dxftype()} with no shape from above"] += 1
        settings = layers.settings(layer)
        if settings.height is None and (height_m := height_of(entity, matrix)):
            settings = settings.model_copy(update={"height": height_m})
        items += [_Item(shape, settings) for shape in shapes]
        vertices += sum(shapely.get_num_coordinates(shape.geometry) for shape in shapes if shape.circle is None)
        if vertices > limits.MAX_DRAWING_VERTICES:
            raise InputError(
                f"it has more than the limit of {limits.MAX_DRAWING_VERTICES:,} vertices; choose fewer layers"
            )
    return items, contents.skipped


def _rows(item: _Item) -> Iterator[ObstacleRow]:
    fields: dict[str, Any] = item.settings.model_dump(exclude={"solid"})
    if (circle := item.shape.circle) is not None:
        yield ObstacleRow(x=circle[0], y=circle[1], radius=circle[2], **fields)
        return
    for part in without_holes(item.shape.geometry):
        points = [point for point, _ in itertools.groupby(shapely.get_coordinates(part).tolist())]
        if part.geom_type == "Polygon":
            yield ObstacleRow(vertices=points[:-1], **fields)
        else:
            yield from (ObstacleRow(vertices=sorted(ends), **fields) for ends in itertools.pairwise(points))
