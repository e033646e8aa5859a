"""The shapes on the chosen layers of a drawing."""

import collections
import functools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import shapely
from ezdxf import bbox
from ezdxf.math import Matrix44

from jaxpinch.errors import InputError, warn
from jaxpinch.files import limits
from jaxpinch.files.buildings.survey import empty_window
from jaxpinch.files.drawings.blocks import contents_of, too_many_shapes
from jaxpinch.files.drawings.layers import Layers, LayerSettings
from jaxpinch.files.drawings.shapes import DECIMALS, Shape, levels_of, shapes_of_entity
from jaxpinch.scene.layouts import MAX_OBSTACLES


class Item(NamedTuple):
    """`levels_m` are the z of its bottom and top, if the drawing gives it a height."""

    shape: Shape
    settings: LayerSettings
    layer: str = ""
    levels_m: tuple[float, float] | None = None

    def standing_on(self, floor_m: float) -> "Item":
        """With the height of its top above this floor, unless its layer has one."""
        if self.settings.height is not None or self.levels_m is None:
            return self
        bottom_m, top_m = self.levels_m
        # What is extruded down from the floor is a slip of the sign, or a mirrored block.
        height_m = top_m - floor_m if top_m > floor_m else top_m - bottom_m
        return self._replace(settings=self.settings.model_copy(update={"height": round(height_m, DECIMALS)}))


def read_items(drawing: Any, layers: Layers, unit_m: float, path: Path, window: Any = None) -> list[Item]:
    """There is at least one, and a warning says what was skipped."""
    items, skipped = items_of(drawing, layers, unit_m, window)
    account = ", ".join(f"{count:,} {what}" for what, count in skipped.most_common())
    if not items and window is not None:
        raise empty_window()
    if not items:
        where = "in its model space on these layers" if layers.are_chosen else "in its model space"
        fault = f"{path} has no lines or outlines {where}. It has the layers {', '.join(layers.names)}"
        raise InputError(f"{fault}. Skipped: {account}" if account else fault)
    if skipped:
        warn(f"{path}: skipped {account}")
    return items


def items_of(drawing: Any, layers: Layers, unit_m: float, window: Any) -> tuple[list[Item], collections.Counter[str]]:
    """With a `window` in metres, only those that reach into it."""
    contents = contents_of(drawing, layers, MAX_OBSTACLES if window is None else limits.MAX_SHEET_SHAPES)
    placed, items, vertices = contents.placed(Matrix44.scale(unit_m)), [], 0
    for entity, layer, matrix in placed if window is None else _reaching(window.bounds, placed):
        try:
            shapes = list(shapes_of_entity(entity, matrix))
        except InputError:
            raise
        except (ValueError, ArithmeticError, IndexError, shapely.errors.GEOSException):
            shapes = []
        if not shapes:
            contents.skipped[f"{entity.dxftype()} with no shape from above"] += 1
        items += [
            Item(shape, layers.settings(layer), layers.spelling(layer), levels_of(entity, matrix)) for shape in shapes
        ]
        vertices += sum(shapely.get_num_coordinates(shape.geometry) for shape in shapes if shape.circle is None)
        if vertices > limits.MAX_DRAWING_VERTICES:
            raise InputError(
                f"it has more than the limit of {limits.MAX_DRAWING_VERTICES:,} vertices; choose fewer layers"
            )
    return items, contents.skipped


def _reaching(bounds_m: tuple[float, ...], placed: Iterable[tuple[Any, str, Matrix44]]) -> list[Any]:
    """By their boxes, which cost far less than their shapes."""
    box_of = functools.cache(lambda one: bbox.extents([one], fast=True))
    (left, bottom, right, top), found = bounds_m, []
    for entity, layer, matrix in placed:
        if (box := box_of(entity)).has_data:
            xs, ys, _ = zip(*matrix.transform_vertices(box.cube_vertices()), strict=True)
            if left <= max(xs) and min(xs) <= right and bottom <= max(ys) and min(ys) <= top:
                found.append((entity, layer, matrix))
        if len(found) > MAX_OBSTACLES:
            raise too_many_shapes(MAX_OBSTACLES)
    return found
