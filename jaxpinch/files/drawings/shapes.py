"""One entity of a drawing, seen from above and in metres."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from ezdxf import path as paths
from ezdxf.entities import LWPolyline, Polyline
from ezdxf.math import Matrix44, Vec3
from jaxtyping import Float

from jaxpinch.errors import InputError

CURVE_TOLERANCE_M = 1e-3
FARTHEST_M = 1e8
MOST_CURVE_SHARE = 1e-6
"""No curve is followed closer than this share of its size, or one in the wrong units would take hours."""
DECIMALS = 7
"""Coordinates are rounded to these, so that the same plan in other units gives the same numbers."""
CURVES = ("LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
FILLED = ("SOLID", "TRACE")


class Shape(NamedTuple):
    """A line, or a polygon that `may_be_room`. A true circle has its centre and radius too."""

    geometry: Any
    may_be_room: bool = False
    circle: tuple[float, float, float] | None = None


def is_readable(entity: Any) -> bool:
    is_mesh = isinstance(entity, Polyline) and (entity.is_polygon_mesh or entity.is_poly_face_mesh)
    return entity.dxftype() in (*CURVES, *FILLED, "MLINE") and not is_mesh


def levels_of(entity: Any, matrix: Matrix44) -> tuple[float, float] | None:
    """The z of its bottom and its top, if it has any height. CAD programs call that its thickness."""
    thickness = entity.dxf.get("thickness", 0) if entity.dxf.is_supported("thickness") else 0
    if not thickness:
        return None
    start = matrix.transform(paths.make_path(entity).start)
    rise_m = matrix.transform_direction(Vec3(entity.dxf.extrusion).normalize(thickness)).z
    bottom_m, top_m = sorted(round(z_m, DECIMALS) for z_m in (start.z, start.z + rise_m))
    return (bottom_m, top_m) if top_m > bottom_m else None


def shapes_of_entity(entity: Any, matrix: Matrix44) -> Iterator[Shape]:
    if entity.dxftype() == "MLINE":
        for part in filter(is_readable, entity.virtual_entities()):
            yield from shapes_of_entity(part, matrix)
        return
    points, rows = _flattened(entity, matrix), np.array(list(matrix.rows()))

    def in_metres(points: Float[np.ndarray, "V 3"]) -> Float[np.ndarray, "V 2"]:
        return np.round(points @ rows[:3, :2] + rows[3, :2], DECIMALS) + 0.0

    if len(np.unique(flat := in_metres(points), axis=0)) < 2:
        return
    if width := _width(entity):
        is_ring = len(points) > 3 and (flat[0] == flat[-1]).all()
        line = (shapely.LinearRing if is_ring else shapely.LineString)(points[:, :2])
        band = line.buffer(width / 2, cap_style="flat", join_style="mitre")
        yield Shape(shapely.transform(band, lambda xy: in_metres(np.c_[xy, np.full(len(xy), points[0, 2])])))
    elif len(flat) < 4 or (flat[0] != flat[-1]).any() or not shapely.MultiPoint(flat).convex_hull.area:
        yield Shape(shapely.LineString(flat))
    else:
        yield Shape(shapely.Polygon(flat), entity.dxftype() not in FILLED, _circle(entity, matrix))


def _flattened(entity: Any, matrix: Matrix44) -> Float[np.ndarray, "V 3"]:
    if isinstance(entity, Polyline) and entity.dxf.flags & entity.SPLINE_FIT_VERTICES_ADDED:
        # The frame that the curve was fitted to is stored among its points.
        entity = entity.copy()
        entity.vertices[:] = [one for one in entity.vertices if not one.dxf.flags & one.SPLINE_FRAME_CONTROL_POINT]
    path = paths.make_path(entity, segments=4)
    controls = np.array(path.control_vertices()).reshape(-1, 3)
    scale = max(matrix.ux.magnitude, matrix.uy.magnitude)
    if not (abs(controls) * scale + matrix.origin.magnitude < FARTHEST_M).all():
        raise InputError(f"the {entity.dxftype()} with handle {entity.dxf.handle} is at no finite place")
    if not path.has_curves or not scale:
        return controls
    tolerance = max(CURVE_TOLERANCE_M / scale, MOST_CURVE_SHARE * np.ptp(controls, axis=0).max())
    return np.array(list(path.flattening(tolerance, segments=2)))


def _width(entity: Any) -> float:
    """A polyline's greatest."""
    if isinstance(entity, LWPolyline):
        return max(entity.dxf.const_width, *(max(widths) for widths in entity.get_points("se")))
    if isinstance(entity, Polyline) and entity.is_2d_polyline:
        defaults = {"start_width": entity.dxf.default_start_width, "end_width": entity.dxf.default_end_width}
        return max(one.dxf.get(name, default) for one in entity.vertices for name, default in defaults.items())
    return 0.0


def _circle(entity: Any, matrix: Matrix44) -> tuple[float, float, float] | None:
    """Unless it is stretched or tilted."""
    if entity.dxftype() != "CIRCLE":
        return None
    frame = entity.ocs()
    u, v = (matrix.transform_direction(axis * entity.dxf.radius).vec2 for axis in (frame.ux, frame.uy))
    if abs(u.magnitude - v.magnitude) > 1e-9 * u.magnitude or abs(u.dot(v)) > 1e-9 * u.dot(u):
        return None
    center = matrix.transform(frame.to_wcs(entity.dxf.center))
    return round(center.x, DECIMALS), round(center.y, DECIMALS), round(u.magnitude, DECIMALS)
