"""One entity of a drawing, seen from above and in metres."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from ezdxf import path as paths
from ezdxf.entities import LWPolyline, Polyline
from ezdxf.explode import virtual_boundary_path_entities
from ezdxf.math import Matrix44, Vec3
from jaxtyping import Float

from jaxpinch.files.drawings.curves import chained, points_along, require_finite_place
from jaxpinch.scene.enclosure import polygons_of

DECIMALS = 7
"""Coordinates are rounded to these, so that the same plan in other units gives the same numbers."""
CURVES = ("LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
FILLED = ("SOLID", "TRACE")
HATCHES = ("HATCH", "MPOLYGON")


class Shape(NamedTuple):
    """A line, or a polygon that `may_be_room`. A true circle has its centre and radius too."""

    geometry: Any
    may_be_room: bool = False
    circle: tuple[float, float, float] | None = None
    is_hatch: bool = False

    @property
    def outline(self) -> shapely.Geometry:
        return self.geometry.boundary if self.geometry.area else self.geometry


def is_readable(entity: Any) -> bool:
    is_mesh = isinstance(entity, Polyline) and (entity.is_polygon_mesh or entity.is_poly_face_mesh)
    return entity.dxftype() in (*CURVES, *FILLED, *HATCHES, "MLINE") and not is_mesh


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
    rows, scale = np.array(list(matrix.rows())), max(matrix.ux.magnitude, matrix.uy.magnitude)
    require_finite_place(entity, matrix.origin.magnitude)

    def in_metres(points: Float[np.ndarray, "V 3"]) -> Float[np.ndarray, "V 2"]:
        return np.round(points @ rows[:3, :2] + rows[3, :2], DECIMALS) + 0.0

    if entity.dxftype() in HATCHES:
        entity = entity.copy()
        entity.paths.polyline_to_edge_paths(just_with_bulge=False)  # ezdxf fails on the other kind.
        loops = (chained(points_along(e, scale) for e in edges) for edges in virtual_boundary_path_entities(entity))
        areas = (shapely.make_valid(shapely.Polygon(in_metres(loop))) for loop in loops if len(loop) > 2)
        hatched = functools.reduce(shapely.symmetric_difference, map(_solid, areas), shapely.Polygon())
        yield from (Shape(part, is_hatch=True) for part in polygons_of(hatched))
        return
    points = points_along(entity, scale)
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


def _solid(geometry: Any) -> Any:
    return shapely.MultiPolygon(polygons_of(geometry))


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
