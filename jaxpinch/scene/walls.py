"""Walls with no thickness."""

from typing import Any, ClassVar

from jaxtyping import Array, Bool, Float

from jaxpinch.scene.obstacles import Point, Sides, Surfaces
from jaxpinch.scene.segments import Segment, changes_sides, nudged, parts, passes_through, signed_gap_m


class Walls(Surfaces):
    """Straight walls with no thickness. `heights`, `loss_db` and `material` are as in `Obstacles`.

    A wall cuts the links that pass through it, but not one that ends on it, so an antenna may be at a wall.

    Attributes:
        starts: x and y in metres, (B, 2) or (n, B, 2).
        ends: Likewise.
    """

    pair_fields: ClassVar[tuple[str, ...]] = ("starts", "ends")
    point_fields: ClassVar[tuple[str, ...]] = pair_fields
    has_inside: ClassVar[bool] = False
    centers: ClassVar[None] = None  # type: ignore[misc]

    starts: Any
    ends: Any

    def clearance_m(self, start: Point, end: Point) -> Float[Array, "..."]:
        """The distance between the segment and the wall or, if they cross, minus how far one must move to part."""
        return signed_gap_m((start, end), self._segment)

    def touches(self, start: Point, end: Point) -> Bool[Array, "..."]:
        """Whether the segment passes through."""
        return passes_through((start, end), self._segment)

    def crossings(self, start: Point, end: Point, nudge: int) -> Bool[Array, "..."]:
        aside = (nudged(start, nudge), nudged(end, nudge))
        return changes_sides((start, end), self._segment) & parts(aside, self._segment)

    def sides(self) -> Sides:
        return self._as_sides(self.starts, self.ends, slice(None))

    @property
    def _segment(self) -> Segment:
        return (self.starts[0], self.starts[1]), (self.ends[0], self.ends[1])
