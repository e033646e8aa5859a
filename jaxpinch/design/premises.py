"""What an installer can build, the building as a waveguide meets it, and any line made into one that can be built."""

import dataclasses
import math
from typing import Any, Self

import numpy as np
import shapely
from jaxtyping import Float
from shapely import Geometry

from jaxpinch.engine import Record, checks
from jaxpinch.errors import InputError
from jaxpinch.scene import Area, Drops, System, corners_m, shapes_of
from jaxpinch.scene.enclosure import (
    DEEPEST_DOORWAY_M,
    SMALLEST_ROOM_M2,
    bridged,
    enclosure_around,
    filled,
    grown,
    polygons_of,
    wall_or_polygon,
)
from jaxpinch.scene.footprints import footprints

Line = Float[np.ndarray, "2 2"]
"""A feed and a far end."""

STANDOFF_M = 0.02
"""From the face of a wall, at which a waveguide starts or ends."""
AT_A_WALL_M = 0.08
LARGEST_COLUMN_M = 1.5
LONGEST_PASSAGE_M = 1.5
"""Inside a wall or anything else that is solid."""
SPARE_M = 2e-3
"""For rounding to millimetres."""


class DesignRules(Record):
    """Limits on the waveguides that `design_waveguides` may choose.

    Attributes:
        indoors: The floor that they must stay over: an `Area`, or what one takes. By default it is what the drops'
            fixed obstacles enclose, if the users are there, and otherwise the room's rectangle.
        clearance_m: The least distance from each other, and from columns.
        max_walls: How many walls each may cross; by default any number.
        feeds_m: Points where a feed may be, (P, 2). By default a feed is at any wall.
        feeds_anywhere: A feed needs no wall.
    """

    indoors: Any = None
    clearance_m: float = checks.field(checks.number, 0.25, at_least=0)
    max_walls: int | None = checks.field(checks.count, None, at_least=0)
    feeds_m: Any = None
    feeds_anywhere: bool = checks.field(checks.flag, False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.indoors is not None and not isinstance(self.indoors, Area):
            self.set_checked(indoors=Area(self.indoors))
        if self.feeds_m is not None:
            self.set_checked(feeds_m=checks.points("feeds_m", self.feeds_m))
            if self.feeds_anywhere:
                raise InputError("give feeds_m or feeds_anywhere, not both")


@dataclasses.dataclass(frozen=True)
class Premises:
    """Only obstacles that all drops share, and that reach the waveguides, count. Geometries are shapely's."""

    rules: DesignRules
    open_floor: Geometry
    """Indoors, less the columns and their clearance."""
    walls: Geometry
    feed_walls: Geometry
    """The walls or, in a room that is not a building, its rectangle too."""
    lengths_m: tuple[float, float]

    @classmethod
    def of(cls, system: System, drops: Drops, rules: DesignRules, lengths_m: tuple[float, float]) -> Self:
        fixed = [group for group in shapes_of(drops.obstacles) if not group.per_drop_fields()]
        shapes = [(wall_or_polygon(corners), height_m) for corners, height_m in footprints(fixed)]
        high = [shape for shape, height_m in shapes if height_m >= system.height_m]
        solids = polygons_of(shapely.union_all([shape for shape in high if shape.area]))
        is_column = [2 * shapely.minimum_bounding_radius(one) <= LARGEST_COLUMN_M or _is_round(one) for one in solids]
        thin = [shape for shape in high if not shape.area]
        # A pier between two doors or windows is part of a wall.
        joined = shapely.STRtree(thin).query(solids or [shapely.Point()], "dwithin", STANDOFF_M)[0]
        columns = [one for i, one in enumerate(solids) if is_column[i] and i not in joined]
        walls = [one for i, one in enumerate(solids) if not is_column[i] or i in joined] + thin
        room = shapely.box(*np.ravel(corners_m(system)))
        indoors = room.intersection(_indoors(rules, [shape for shape, _ in shapes], np.asarray(drops.users), room))
        # With square corners, the clearance is never less than it should be.
        blocked = grown(shapely.GeometryCollection(columns), rules.clearance_m + SPARE_M)
        body = grown(shapely.GeometryCollection(walls), STANDOFF_M)
        # A building's outline also runs across its openings, where there is nothing to hold a feed.
        is_building = indoors.boundary.intersection(body.buffer(AT_A_WALL_M)).length > indoors.length / 2
        feed_walls = body if is_building else shapely.GeometryCollection([body, indoors.boundary])
        return cls(rules, indoors.difference(blocked), body, feed_walls, lengths_m)

    def made_buildable(self, line: Line, others: list[Line]) -> Line | None:
        """The nearest thing along this line that keeps the rules and is clear of the `others`, if there is any."""
        if self.rules.feeds_m is not None:
            feeds_m = np.asarray(self.rules.feeds_m)
            for feed_m in feeds_m[np.argsort(np.linalg.norm(feeds_m - line[0], axis=1))]:
                if (built := self._from_feed(feed_m, line[1], others)) is not None:
                    return built
            return None
        for way in (line, line[::-1]):
            if (built := self._along(way, others)) is not None:
                return built
        return None

    def walls_crossed(self, line: Line) -> int:
        direction, length_m = _heading(line)
        inside = _spans(self.walls, line[0], direction, 0, length_m)
        return int(((inside[:, 0] > SPARE_M) & (inside[:, 1] < length_m - SPARE_M)).sum())

    def _along(self, line: Line, others: list[Line]) -> Line | None:
        direction, length_m = _heading(line)
        if not length_m:
            return None
        reach_m = self.open_floor.envelope.length
        stretches = self._stretches(line[0], direction, -reach_m, reach_m, others)
        overlaps_m = np.minimum(stretches[:, 1], length_m) - np.maximum(stretches[:, 0], 0)
        for low_m, high_m in stretches[np.argsort(-overlaps_m)[: (overlaps_m > 0).sum()]]:
            rooms = _gaps(_spans(self.walls, line[0], direction, low_m, high_m), low_m, high_m)
            starts = shapely.points(line[0] + rooms[:, :1] * direction)
            is_at_wall = shapely.dwithin(starts, self.feed_walls, AT_A_WALL_M)
            if self.rules.feeds_anywhere:
                rooms = rooms[rooms[:, 1] > 0]
                rooms[:1, 0], is_at_wall = rooms[:1, 0].clip(0), np.ones(len(rooms), bool)
            for first in sorted(np.flatnonzero(is_at_wall), key=lambda index: abs(rooms[index, 0]))[:2]:
                if (ends_m := self._run(rooms[first:], length_m)) is not None:
                    return line[0] + np.outer(ends_m, direction)
        return None

    def _from_feed(
        self, feed_m: Float[np.ndarray, "2"], aim_m: Float[np.ndarray, "2"], others: list[Line]
    ) -> Line | None:
        """A feed that is in a wall, or is shared, starts its waveguide as close by as it can."""
        direction, length_m = _heading(np.array([feed_m, aim_m]))
        stretches = self._stretches(feed_m, direction, 0, length_m, others)
        rooms = (
            _gaps(_spans(self.walls, feed_m, direction, *stretches[0]), *stretches[0]) if len(stretches) else stretches
        )
        if not len(rooms) or rooms[0, 0] > self.rules.clearance_m + 0.1:
            return None
        ends_m = self._run(rooms, length_m)
        return None if ends_m is None else feed_m + np.outer(ends_m, direction)

    def _run(self, rooms: Float[np.ndarray, "rooms 2"], wanted_m: float) -> tuple[float, float] | None:
        """From the start of the first room towards `wanted_m`, through as many as are allowed."""
        start_m, rooms = rooms[0, 0], rooms[: None if self.rules.max_walls is None else self.rules.max_walls + 1]
        is_too_deep = rooms[1:, 0] - rooms[:-1, 1] > LONGEST_PASSAGE_M
        rooms = rooms[: 1 + is_too_deep.argmax()] if is_too_deep.any() else rooms
        end_m = min(wanted_m, start_m + self.lengths_m[1] * (1 - 1e-12))
        if not len(reached := rooms[rooms[:, 0] + self.lengths_m[0] <= end_m]):
            return None
        end_m = min(end_m, reached[-1, 1])
        return (start_m, end_m) if end_m - start_m >= self.lengths_m[0] else None

    def _stretches(
        self,
        point_m: Float[np.ndarray, "2"],
        direction: Float[np.ndarray, "2"],
        low_m: float,
        high_m: float,
        others: list[Line],
    ) -> np.ndarray:
        free = self.open_floor
        if others:
            free = free.difference(grown(shapely.multilinestrings(others), self.rules.clearance_m + SPARE_M))
        return _spans(free, point_m, direction, low_m, high_m)


def _is_round(solid: Geometry) -> bool:
    return solid.area > 0.98 * math.pi * shapely.minimum_bounding_radius(solid) ** 2


def _indoors(rules: DesignRules, shapes: list[Geometry], users_m: np.ndarray, room: Geometry) -> Geometry:
    if rules.indoors is not None:
        return filled(bridged(rules.indoors.geometry, DEEPEST_DOORWAY_M), SMALLEST_ROOM_M2)
    return enclosure_around(shapes, users_m) or room


def _heading(line: Line) -> tuple[Float[np.ndarray, "2"], float]:
    length_m = float(np.linalg.norm(line[1] - line[0]))
    return (line[1] - line[0]) / (length_m or 1), length_m


def _spans(
    area: Geometry, point_m: Float[np.ndarray, "2"], direction: Float[np.ndarray, "2"], low_m: float, high_m: float
) -> Float[np.ndarray, "spans 2"]:
    """Where a line is inside an area, in order, as distances along it."""
    cut = area.intersection(shapely.LineString(point_m + np.outer([low_m, high_m], direction)))
    lines = shapely.MultiLineString([part for part in shapely.get_parts(cut) if part.length])
    along = [
        (shapely.get_coordinates(part) - point_m) @ direction for part in shapely.get_parts(shapely.line_merge(lines))
    ]
    return np.array(sorted((one.min(), one.max()) for one in along)).reshape(-1, 2)


def _gaps(spans: Float[np.ndarray, "spans 2"], low_m: float, high_m: float) -> Float[np.ndarray, "gaps 2"]:
    gaps = np.concatenate([[low_m], spans.ravel(), [high_m]]).reshape(-1, 2)
    return gaps[gaps[:, 1] - gaps[:, 0] > 1e-6]
