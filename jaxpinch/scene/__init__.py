"""What is in the room: the system, obstacles, layouts and drops."""

from .boxes import Boxes
from .drops import Drops, at_receive_antennas, checked_rows, one_drop
from .enclosure import (
    USUAL_OPENING_M,
    at_least_wide,
    bridged,
    enclosed_by,
    filled,
    grown,
    polygons_of,
    wall_or_polygon,
    width_m,
)
from .materials import ITU_MATERIALS, as_material, plain_name
from .mobility import RandomWaypoint, Track
from .obstacles import Cylinders, Obstacles, Shapes, Sides, bare_shapes, count_parts, fold_obstacles, shapes_of
from .others import Receivers
from .polygons import Polygons
from .regions import REGIONS, Area, Region, rings_of
from .room import corners_m, warn_of_points_outside
from .sampling import MAX_OBSTACLES, Layout, RandomLayout, Recipe, drop_indices, sample_drops
from .spacing import cluster_at, is_legal, kept_legal, make_legal, travel, with_antenna_at
from .system import (
    PARTS,
    System,
    checked_target,
    ends_of_waveguides,
    error_sources,
    has_random_draws,
    is_pooled,
    locate,
    nearest_positions,
    pilots_of,
)
from .walls import AT_A_WALL, SKEW, Walls, nudged, side_of, tolerance_m
