"""A building from a DXF drawing, as architects draw it."""

from pathlib import Path

import shapely
from ezdxf.document import Drawing
from shapely import Geometry

from jaxpinch.errors import InputError, missing_extra, warn
from jaxpinch.files.text import naming_faults
from jaxpinch.plans.buildings import THICKEST_WALL_M, NotABuilding, Piece, Stuff, Survey, survey, window_of, within
from jaxpinch.plans.naming import Match, match, overrulings, role_of, warn_of_guesses
from jaxpinch.scene import USUAL_OPENING_M, enclosed_by, grown
from .doubts import Scale, refuse_fused_rooms, refuse_several_plans

with missing_extra("dxf"):
    from .dxf import no_units, open_drawing
    from .items import Item, count_by_layer, items_of, read_items
    from .layers import Layers
    from .solids import WIDEST_PIER_M, hollowed, with_solids

LOWEST_CEILING_M = 2.2
MOST_LISTED = 30
MOST_DOOR_SHAPES = 20_000
OBSTACLE_ROLES = ("wall", "column", "glass", "fixture", "fill")


def survey_drawing(path: Path, layers: object, units: str | None, window: Geometry, materials: object) -> Survey:
    drawing, stated_m = open_drawing(path, units)
    with naming_faults(path):
        counts, unit_m = count_by_layer(drawing), stated_m or 1.0
        box, fills = window_of(window, unit_m), [name for name in counts if role_of(name) == "fill"]
        chosen = Layers(drawing, _usual_layers(path, counts), fills) if layers is None else Layers(drawing, layers)
        items = read_items(drawing, chosen, unit_m, path, box)
        scale = _checked_scale(path, items, stated_m, is_given=units is not None, window=box)
        items = with_solids(_on_the_floor(path, items))
        pieces = within(box, _pieces(items))
        matches = _materials(items, pieces, materials)
        walls, doors = [piece.geometry for piece in pieces], _doors(drawing, counts, unit_m, box)
        gates = [door for door in doors if shapely.get_num_coordinates(door) == 2 and door.length > USUAL_OPENING_M]
        outline = enclosed_by(shell := shapely.GeometryCollection(walls + gates))
        refuse_fused_rooms(outline, _may_fuse(items, pieces), scale.advice(unit_m))
        if box is None:
            refuse_several_plans(outline, shell, shapely.GeometryCollection(doors), unit_m)
        try:
            found = survey(path, pieces, matches, outline, unit_m=unit_m, ceiling_m=_ceiling_m(items), joins_lines=True)
        except NotABuilding as error:
            raise NotABuilding(f"{error}. Check its units too: it is {max(scale.sides_m):.3g} m long") from None
    warn_of_guesses(path, matches)
    return found


def describe_drawing(path: Path) -> tuple[list[str], list[list[object]]]:
    """A table of its layers, with its header."""
    drawing, _ = open_drawing(path, None)
    with naming_faults(path):
        rows = [[name, count, role_of(name) or ""] for name, count in count_by_layer(drawing).items()]
    return ["layer", "shapes", "its name suggests"], rows


def _usual_layers(path: Path, counts: dict[str, int]) -> list[str] | None:
    roles = {name: role_of(name) for name in counts}
    taken = [name for name, role in roles.items() if role in OBSTACLE_ROLES]
    if not any(roles[name] in ("wall", "fixture") for name in taken):
        unnamed = [name for name, role in roles.items() if role is None]
        if counts and not taken + unnamed:
            raise NotABuilding(f"no layer seems to hold walls. Choose layers (--layer) from: {', '.join(counts)}")
        taken += unnamed
        warn(
            f"{path}: no layer's name says that it holds walls, so all that is on {_listed(taken)} is taken for walls. "
            "Look at it with `jaxpinch inspect`, and choose layers (--layer)"
        )
    if left := [name for name in counts if name not in taken]:
        warn(f"{path}: took the layers {_listed(taken)}, and left {_listed(left)}. Give layers to choose others")
    return taken or None


def _doors(drawing: Drawing, counts: dict[str, int], unit_m: float, window: Geometry) -> list[Geometry]:
    """They block nothing, but the long lines of gates and shop fronts close the outline."""
    names = [name for name, count in counts.items() if role_of(name) == "door" and count < MOST_DOOR_SHAPES]
    items = items_of(drawing, Layers(drawing, names), unit_m, window)[0] if names else ()
    return [item.shape.outline for item in items if window is None or window.covers(item.shape.geometry)]


def _may_fuse(items: list[Item], pieces: list[Piece]) -> Geometry:
    """Lines, and the outlines on a layer of walls that were taken for piers."""
    walls = {item.layer for item in items if role_of(item.layer) == "wall" and not item.settings.solid}
    return shapely.GeometryCollection([one for one, stuff, _ in pieces if not one.area or stuff.name in walls])


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_LISTED]) + (
        f" and {len(names) - MOST_LISTED} more" if len(names) > MOST_LISTED else ""
    )


def _checked_scale(path: Path, items: list[Item], unit_m: float | None, is_given: bool, window: Geometry) -> Scale:
    if all(item.shape.circle for item in items):
        raise NotABuilding("it has only circles, and no walls. Read it with load_obstacles")
    shapes = [piece.geometry for piece in within(window, [Piece(item.shape.outline, Stuff("")) for item in items])]
    scale = Scale.of(shapely.get_parts(shapes))
    if unit_m is None:
        raise no_units(path, scale.advice(1.0))
    if scale.is_wrong and not is_given:
        raise InputError(f"{path} {scale.doubt(unit_m)}")
    if scale.is_impossible or (scale.is_doubtful and not is_given):
        warn(f"{path} {scale.doubt(unit_m)}")
    return scale


def _on_the_floor(path: Path, items: list[Item]) -> list[Item]:
    """The floor is where the lowest walls stand. What starts overhead is a beam or another storey."""
    walls = [item for item in items if role_of(item.layer) == "wall"] or items
    floor_m = min(item.levels_m[0] if item.levels_m else 0.0 for item in walls)
    kept = [item for item in items if item.levels_m is None or item.levels_m[0] - floor_m < LOWEST_CEILING_M]
    if len(kept) < len(items):
        warn(f"{path}: left out {len(items) - len(kept):,} shapes that start {LOWEST_CEILING_M} m or more up")
    return [item.standing_on(floor_m) for item in kept]


def _pieces(items: list[Item]) -> list[Piece]:
    """A closed outline becomes a line if it is a room, and is otherwise solid."""
    drawn = [item.shape.geometry for item in items]
    rooms = hollowed(drawn, [item.shape.may_be_room and item.settings.solid is None for item in items])
    whole_m2, pieces = shapely.box(*shapely.total_bounds(drawn)).area, []
    for index, (shape, settings, layer, _) in enumerate(items):
        stuff, geometry = Stuff(layer, settings.height, settings.loss), shape.geometry
        if not shape.may_be_room or settings.solid is not None:
            is_room = shape.may_be_room and not settings.solid
        else:
            may_be_wall = role_of(layer) in ("wall", "glass") or geometry.envelope.area > 0.9 * whole_m2
            is_room = index in rooms or (
                may_be_wall and not grown(shapely.make_valid(geometry), -WIDEST_PIER_M / 2).is_empty
            )
        pieces.append(
            Piece(geometry.exterior, stuff) if is_room else Piece(shapely.make_valid(geometry), stuff, shape.circle)
        )
    return pieces


def _materials(items: list[Item], pieces: list[Piece], materials: object) -> dict[str, Match]:
    settings = {item.layer: item.settings for item in items}
    given, matches = overrulings(materials, settings), {}
    for layer in dict.fromkeys(piece.stuff.name for piece in pieces):
        own = given.get(layer, settings[layer].material)
        if own is None and settings[layer].loss is not None:
            matches[layer] = Match(None, "given")
            continue
        gap_m = Scale.of([item.shape.outline for item in items if item.layer == layer]).gap_m
        thickness_m = gap_m if gap_m <= THICKEST_WALL_M else None
        # Thin outlines on a layer of obstacles are partitions, not racks.
        role = role_of(layer) or "wall"
        matches[layer] = match(layer, "wall" if role == "fixture" and thickness_m else role, thickness_m, own)
    return matches


def _ceiling_m(items: list[Item]) -> float | None:
    """The height of the walls, if most of them have one."""
    walls = [item for item in items if role_of(item.layer) in ("wall", None)]
    heights_m = [item.settings.height for item in walls if item.settings.height is not None]
    return max(heights_m) if 2 * len(heights_m) > len(walls) and max(heights_m) >= LOWEST_CEILING_M else None
