"""Refuse a drawing that would be read as a building which it is not, and say which unit would give it one's size.

Geometries are shapely's, in metres.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely
from jaxtyping import Complex
from shapely import Geometry

from jaxpinch.errors import InputError
from jaxpinch.plans.buildings import SMALLEST_CLOSET_M2, THICKEST_WALL_M
from jaxpinch.scene.enclosure import (
    DOOR_M,
    USUAL_OPENING_M,
    at_least_wide,
    bridged,
    enclosed_across,
    filled,
    polygons_of,
)

UNITS_M = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254, "ft": 0.3048, "m": 1.0}
OFFERED_M = UNITS_M | {"dm": 0.1, "10": 10.0, "100": 100.0}
"""With those of drawings that were shrunk to a scale."""
POSSIBLE_SIZES_M, POSSIBLE_WIDTHS_M = (2.5, 1500.0), (2.5, 600.0)
LARGE_M = 300.0
WALL_GAPS_M = (0.04, 0.6)
USUAL_WIDTH_M, USUAL_GAP_M = 16.0, 0.18
DOUBLE_WALL_SHARE = 0.04
"""Parallel lines that are closer than this share of the width are the two faces of a wall."""
SAMPLED_LINES = 300

SECOND_PLAN_SHARE = 0.2
MOST_WINDOWS = 8
FUSED_WIDTH_M, FUSED_SHARE = 1.5, 0.15
"""No building has this share of its floor in walls of this thickness."""


class Scale(NamedTuple):
    """The sides of a drawing without its strays, and the usual gap from a line to the next parallel one."""

    sides_m: tuple[float, float]
    gap_m: float

    @classmethod
    def of(cls, geometries: Sequence[Geometry]) -> "Scale":
        points, owners = shapely.get_coordinates(geometries, return_index=True)
        lines = np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]] @ [1, 1j]
        lines = lines[lines[:, 0] != lines[:, 1]]
        ends, weights = np.stack([lines.real.ravel(), lines.imag.ravel()], 1), np.repeat(abs(np.diff(lines)), 2)
        low, high = np.quantile(ends, [0.01, 0.99], axis=0, weights=weights, method="inverted_cdf")
        return cls(tuple(high - low), _usual_gap(lines))

    @property
    def size_m(self) -> float:
        return max(self.sides_m)

    @property
    def width_m(self) -> float:
        """A row of plans is as wide as one."""
        return min(self.sides_m) or self.size_m

    @property
    def has_double_walls(self) -> bool:
        return WALL_GAPS_M[0] <= self.gap_m <= WALL_GAPS_M[1] and self._has_pairs

    @property
    def is_impossible(self) -> bool:
        return not POSSIBLE_SIZES_M[0] <= self.size_m <= POSSIBLE_SIZES_M[1]

    @property
    def is_doubtful(self) -> bool:
        is_swollen = self.size_m > LARGE_M or (self._has_pairs and self.gap_m > 1.5 * WALL_GAPS_M[1])
        return self.is_impossible or (is_swollen and not self.has_double_walls)

    @property
    def is_wrong(self) -> bool:
        """A vast building whose walls are metres thick is no likelier than one of an impossible size."""
        return self.is_impossible or (self.size_m > LARGE_M and self._has_pairs and not self.has_double_walls)

    def doubt(self, unit_m: float) -> str:
        """The rest of a sentence about the file."""
        walls = f", with walls {self.gap_m:.2g} m thick" if self._has_pairs else ""
        return (
            f"measures {self.sides_m[0]:.3g} m × {self.sides_m[1]:.3g} m{walls}, which is unlikely for a building. "
            f"{self.advice(unit_m)}Give its units, or a window if the sheet holds more than one plan"
        )

    def advice(self, unit_m: float) -> str:
        """Every unit that would give it a building's size, the likeliest first."""

        def oddness(name: str) -> float:
            factor = OFFERED_M[name] / unit_m
            by_walls = math.log(self.gap_m * factor / USUAL_GAP_M) ** 2 if self._has_pairs else 0
            return math.log(self.width_m * factor / USUAL_WIDTH_M) ** 2 + 3 * min(by_walls, 2) + (name not in UNITS_M)

        def offer(name: str) -> str:
            length_m, width_m = (side_m * OFFERED_M[name] / unit_m for side_m in self.sides_m)
            return f"units={name!r} it would be {length_m:.4g} m × {width_m:.4g} m"

        best, *others = sorted(OFFERED_M, key=oddness)
        low_m, high_m = POSSIBLE_WIDTHS_M
        offers = [best, *(name for name in others if low_m <= self.width_m * OFFERED_M[name] / unit_m <= high_m)]
        return f"With {'; with '.join(map(offer, offers))}. "

    @property
    def _has_pairs(self) -> bool:
        return self.gap_m < DOUBLE_WALL_SHARE * self.width_m


def _usual_gap(lines: Complex[np.ndarray, "lines 2"]) -> float:
    lengths = abs(lines[:, 1] - lines[:, 0])
    sampled, gaps = np.argsort(-lengths)[:SAMPLED_LINES], []
    for start, end in lines[sampled]:
        # In a frame where this line lies along x, with its middle at the origin.
        others = (lines - (start + end) / 2) * abs(end - start) / (end - start)
        is_beside = (others.real.prod(axis=1) <= 0) & (abs(np.diff(others.imag)[:, 0]) < 0.02 * lengths)
        away = abs(others.imag.mean(axis=1))
        gaps.append(away[is_beside & (away > 1e-4 * abs(end - start))].min(initial=np.inf))
    return float(np.quantile(gaps, 0.5, weights=lengths[sampled], method="inverted_cdf"))


def refuse_several_plans(outline: Geometry, walls: Geometry, doors: Geometry, unit_m: float) -> None:
    """Parts that are closed in themselves are plans of their own, unless walls or doors run between them."""
    for enclosed in (outline, *(enclosed_across(walls, opening_m) for opening_m in (USUAL_OPENING_M, DOOR_M))):
        parts = sorted(polygons_of(enclosed), key=lambda part: -part.area)
        plans = [part for part in parts if part.area >= SECOND_PLAN_SHARE * parts[0].area]
        if len(plans) < 2 or enclosed.area < 0.7 * outline.area:
            continue
        pair = shapely.union(plans[0], nearest := min(plans[1:], key=plans[0].distance))
        between = pair.convex_hull.difference(shapely.union(*shapely.convex_hull([plans[0], nearest])).buffer(0.3))
        links_m = shapely.length(shapely.intersection(shapely.get_parts([walls, doors]), between)).sum()
        if between.area and links_m < plans[0].distance(nearest) / 2:
            *each, whole = (_window(one, unit_m) for one in (*sorted(plans, key=lambda one: one.bounds), outline))
            raise InputError(
                f"it seems to hold {len(plans)} plans. Pick one as window (--window): "
                f"{' or '.join(each[:MOST_WINDOWS])}. If they are one site, give {whole}"
            )


def _window(plan: Geometry, unit_m: float) -> str:
    return "(({:.9g}, {:.9g}), ({:.9g}, {:.9g}))".format(*np.round(np.array(plan.buffer(1).bounds) / unit_m, 1))


def refuse_fused_rooms(outline: Geometry, walls: Geometry, advice: str) -> None:
    fused = at_least_wide(filled(bridged(walls, THICKEST_WALL_M), SMALLEST_CLOSET_M2), FUSED_WIDTH_M)
    if fused.area > FUSED_SHARE * (whole_m2 := outline.area or walls.convex_hull.area):
        raise InputError(
            f"at this scale its lines are so close that {min(fused.area / whole_m2, 1):.0%} of it would be solid "
            f"wall. {advice}Give its units, or choose layers (--layer) that have no tiles or patterns"
        )
