"""The building that a drop's walls make."""

import jax
import numpy as np

from jaxpinch.engine import checks
from jaxpinch.scene.areas import Area
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.enclosure import enclosure_around, wall_or_polygon
from jaxpinch.scene.footprints import footprints
from jaxpinch.scene.obstacles import Cylinders, shapes_of
from jaxpinch.scene.system import System

SPANNED_SHARE = 0.9


def indoors_of(system: System, drops: Drops) -> Area | None:
    """What the walls of all drops enclose, if the users are in there or, where they are traced, it spans the room."""
    walls = [one for one in shapes_of(drops.obstacles) if not (one.per_drop_fields() or isinstance(one, Cylinders))]
    if not walls or checks.is_traced(walls):
        return None
    users_m = np.zeros((0, 2)) if checks.is_traced(drops.users) else np.asarray(drops.users)
    with jax.ensure_compile_time_eval():
        enclosed = enclosure_around([wall_or_polygon(corners) for corners, _ in footprints(walls)], users_m)
        if enclosed is None:
            return None
        sides_m = system.length_m, system.width_m
        spans_room = checks.is_traced(sides_m) or enclosed.envelope.area > SPANNED_SHARE * np.prod(sides_m)
        return Area(enclosed) if users_m.size or spans_room else None
