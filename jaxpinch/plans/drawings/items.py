"""The shapes on the chosen layers of a drawing, from a walk through its blocks.

Entities stay as they are, and get the product of the matrices above them. ezdxf's own exploding changes each entity
instead, which fails or flips it where a block is mirrored or stretched.
"""

import collections
import functools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import shapely
from ezdxf import bbox
from ezdxf.document import Drawing
from ezdxf.entities import DXFGraphic, Insert
from ezdxf.layouts import BlockLayout
from ezdxf.math import Matrix44
from shapely import Geometry

from jaxpinch.errors import InputError, warn
from jaxpinch.files import limits
from jaxpinch.plans.buildings import empty_window
from jaxpinch.scene import MAX_OBSTACLES
from .dxf import model_space
from .layers import Layers, LayerSettings, name_of
from .shapes import DECIMALS, Shape, is_readable, levels_of, shapes_of_entity


class Contents(NamedTuple):
    """Of a block as it is inserted on one layer. `num_shapes` and `skipped` include the blocks within it."""

    entities: list[tuple[DXFGraphic, str]]
    inserts: list[tuple[Insert, "Contents"]]
    num_shapes: int
    skipped: collections.Counter[str]
    depth: int

    def placed(self, matrix: Matrix44) -> Iterator[tuple[DXFGraphic, str, Matrix44]]:
        yield from ((entity, layer, matrix) for entity, layer in self.entities)
        for insert, inner in self.inserts:
            for one in insert.multi_insert() if insert.mcount > 1 else [insert]:
                yield from inner.placed(one.matrix44() * matrix)


def too_many_shapes(most: float) -> InputError:
    return InputError(f"it has more shapes than the limit of {most:,}; choose fewer layers or a smaller window")


def contents_of(drawing: Drawing, layers: Layers, most: float = MAX_OBSTACLES) -> Contents:
    """Each block is read once, so a drawing that would unfold past the limits is refused before it does."""
    read: dict[tuple[str, str], Contents] = {}
    too_deep = InputError(f"its blocks are nested deeper than the limit of {limits.MAX_BLOCK_DEPTH}")

    def within(insert: Insert, layer: str, above: tuple[str, ...]) -> Contents | str:
        """Or why there is nothing."""
        block, name = insert.block(), name_of(insert.dxf.get("name", ""))
        if block is None or block.block is None or block.block.is_xref or block.block.is_xref_overlay:
            return f"of the block {name!r}, which is not in the file"
        if name.casefold() in above:
            raise InputError(f"the block {name!r} contains itself")
        if len(above) >= limits.MAX_BLOCK_DEPTH:
            raise too_deep
        if (name, layer) not in read:
            read[name, layer] = gather(block, layer, (*above, name.casefold()))
        return read[name, layer]

    def gather(block: BlockLayout, outer_layer: str, above: tuple[str, ...]) -> Contents:
        entities, inserts, skipped, count, depth = [], [], collections.Counter[str](), 0, 0
        for entity in block:
            if not isinstance(entity, DXFGraphic):
                skipped[entity.dxftype()] += 1
                continue
            # In a block, layer 0 stands for the layer that the block is put on.
            layer = outer_layer if entity.dxf.layer == "0" else entity.dxf.layer
            if not isinstance(entity, Insert) and layers.is_left_out(layer, entity.dxftype()):
                continue
            if layers.is_hidden(layer, of_block=isinstance(entity, Insert)):
                skipped[f"on the hidden layer {name_of(layer)!r}"] += 1
            elif entity.dxf.invisible:
                skipped["invisible"] += not layers.is_left_out(layer, entity.dxftype())
            elif is_readable(entity):
                entities.append((entity, layer))
            elif not isinstance(entity, Insert):
                skipped[entity.dxftype()] += 1
            elif isinstance(inner := within(entity, layer, above), str):
                skipped[inner] += 1
            else:
                # ezdxf steps through a grid even along a direction that has no spacing.
                copies = max(1, entity.dxf.row_count) * max(1, entity.dxf.column_count) if entity.mcount > 1 else 1
                skipped.update({what: copies * times for what, times in inner.skipped.items()})
                count, depth = count + copies * inner.num_shapes, max(depth, inner.depth + 1)
                inserts += [(entity, inner)] * bool(inner.num_shapes)
                skipped["clipping of a block"] += bool(inner.num_shapes) and _is_clipped(entity)
        if (count := count + len(entities)) > most:
            raise too_many_shapes(most)
        if depth > limits.MAX_BLOCK_DEPTH:
            raise too_deep
        return Contents(entities, inserts, count, +skipped, depth)

    return gather(model_space(drawing), "0", ())


def count_by_layer(drawing: Drawing) -> dict[str, int]:
    """The lines and outlines that each layer shows in the model space, without unfolding any block."""
    layers = Layers(drawing, None)

    def count(contents: Contents, known: dict[int, collections.Counter[str]]) -> collections.Counter[str]:
        if id(contents) not in known:
            counts = known[id(contents)] = collections.Counter(layers.spelling(name) for _, name in contents.entities)
            for insert, inner in contents.inserts:
                counts.update({name: times * insert.mcount for name, times in count(inner, known).items()})
        return known[id(contents)]

    return dict(count(contents_of(drawing, layers, math.inf), {}).most_common())


def _is_clipped(insert: Insert) -> bool:
    return insert.has_extension_dict and "ACAD_FILTER" in insert.get_extension_dict()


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


def read_items(drawing: Drawing, layers: Layers, unit_m: float, path: Path, window: Geometry = None) -> list[Item]:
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


def items_of(
    drawing: Drawing, layers: Layers, unit_m: float, window: Geometry
) -> tuple[list[Item], collections.Counter[str]]:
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


def _reaching(bounds_m: tuple[float, ...], placed: Iterable[tuple[DXFGraphic, str, Matrix44]]) -> list[Any]:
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
