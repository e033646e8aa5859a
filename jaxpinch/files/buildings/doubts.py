"""Refuse a drawing that would be read as a building which it is not. Geometries are shapely's, in metres."""

from typing import Any

import numpy as np
import shapely

from jaxpinch.errors import InputError
from jaxpinch.files.buildings.survey import SMALLEST_CLOSET_M2, THICKEST_WALL_M
from jaxpinch.scene.enclosure import (
    DOOR_M,
    USUAL_OPENING_M,
    at_least_wide,
    bridged,
    enclosed_across,
    filled,
    polygons_of,
)

SECOND_PLAN_SHARE = 0.2
MOST_WINDOWS = 8
FUSED_WIDTH_M, FUSED_SHARE = 1.5, 0.15
"""No building has this share of its floor in walls of this thickness."""


def refuse_several_plans(outline: Any, walls: Any, doors: Any, unit_m: float) -> None:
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


def _window(plan: Any, unit_m: float) -> str:
    return "(({:.9g}, {:.9g}), ({:.9g}, {:.9g}))".format(*np.round(np.array(plan.buffer(1).bounds) / unit_m, 1))


def refuse_fused_rooms(outline: Any, walls: Any, advice: str) -> None:
    fused = at_least_wide(filled(bridged(walls, THICKEST_WALL_M), SMALLEST_CLOSET_M2), FUSED_WIDTH_M)
    if fused.area > FUSED_SHARE * (whole_m2 := outline.area or walls.convex_hull.area):
        raise InputError(
            f"at this scale its lines are so close that {min(fused.area / whole_m2, 1):.0%} of it would be solid "
            f"wall. {advice}Give its units, or choose layers (--layer) that have no tiles or patterns"
        )
