"""One entity of a drawing, seen from above and in metres.

ezdxf's paths turn curves into cubics, which stray from a wide arc and run past the ends of a periodic spline.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import shapely
from ezdxf import path as paths
from ezdxf.entities import LWPolyline, Polyline
from ezdxf.explode import virtual_boundary_path_entities
from ezdxf.math import Matrix44, Vec3
from jaxtyping import Float
from scipy.interpolate import BSpline
from shapely import Geometry

from jaxpinch.errors import InputError
from jaxpinch.scene import polygons_of

DECIMALS = 7
"""Coordinates are rounded to these, so that the same plan in other units gives the same numbers."""
CURVES = ("LINE", "LWPOLYLINE", "POLYLINE", "ARC", "CIRCLE", "ELLIPSE", "SPLINE")
FILLED = ("SOLID", "TRACE")
HATCHES = ("HATCH", "MPOLYGON")

Points = Float[np.ndarray, "V 3"]

TOLERANCE_M = 1e-3
FARTHEST_M = 1e8
FINEST_SHARE = 1e-6
"""No curve is followed closer than this share of its size, or one in the wrong units would take hours."""
MOST_HALVINGS = 16


class Shape(NamedTuple):
    """A line, or a polygon that `may_be_room`. A true circle has its centre and radius too."""

    geometry: Geometry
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


def _solid(geometry: Geometry) -> Geometry:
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


def points_along(entity: Any, scale: float) -> Points:
    """Within the tolerance, where a unit of its frame is `scale` metres. A closed curve ends on its first point."""
    if isinstance(entity, Polyline) and entity.dxf.flags & entity.SPLINE_FIT_VERTICES_ADDED:
        # The frame that the curve was fitted to is stored among its points.
        entity = entity.copy()
        entity.vertices[:] = [one for one in entity.vertices if not one.dxf.flags & one.SPLINE_FRAME_CONTROL_POINT]
    spline = entity.construction_tool() if entity.dxftype() == "SPLINE" else None
    controls = np.array(spline.control_points if spline else paths.make_path(entity).control_vertices()).reshape(-1, 3)
    require_finite_place(entity, abs(controls) * scale)
    if isinstance(entity, LWPolyline | Polyline) and entity.has_arc:
        return chained(points_along(part, scale) for part in entity.virtual_entities())
    if not (spline or entity.dxftype() in ("ARC", "CIRCLE", "ELLIPSE")) or not scale:
        return controls
    tolerance = max(TOLERANCE_M / scale, FINEST_SHARE * np.ptp(controls, axis=0).max())
    if not spline:
        return chained([np.array(list(entity.flattening(min(tolerance, np.ptp(controls, axis=0).max() / 50))))])
    points = _sampled(spline, tolerance)
    return chained([points, points[[-1, 0]]] if entity.closed else [points])


def require_finite_place(entity: Any, distances_m: Float[np.ndarray, "..."] | float) -> None:
    if not np.all(distances_m < FARTHEST_M):
        raise InputError(f"the {entity.dxftype()} with handle {entity.dxf.handle} is at no finite place")


def chained(pieces: Iterable[Points]) -> Points:
    """End to end, whichever way each piece runs. An arc always runs counter-clockwise."""
    chain, *rest = (piece for piece in pieces if len(piece))
    if rest and _gap(chain[0], rest[0][[0, -1]]) < _gap(chain[-1], rest[0][[0, -1]]):
        chain = chain[::-1]
    links = [chain]
    for piece in rest:
        end = links[-1][-1]
        links.append(piece if _gap(end, piece[:1]) <= _gap(end, piece[-1:]) else piece[::-1])
    points = np.concatenate(links)
    residue = 1e-9 * np.ptp(points, axis=0).max()
    points = points[np.r_[True, np.linalg.norm(np.diff(points, axis=0), axis=1) > residue]]
    return np.r_[points[:-1], points[:1]] if _gap(points[0], points[-1:]) <= residue else points


def _gap(point: Float[np.ndarray, "3"], others: Points) -> float:
    return np.linalg.norm(others - point, axis=1).min()


def _sampled(spline: Any, tolerance: float) -> Points:
    """It exists only between the knots `degree` and `count`. Spans are halved until their chords are close."""
    knots, weights = np.array(spline.knots()), np.array(spline.weights() or [1.0] * spline.count)[:, None]
    weighted = BSpline(knots, np.c_[np.array(spline.control_points) * weights, weights], spline.degree)

    def at(places: Float[np.ndarray, " V"]) -> Points:
        return (values := weighted(places))[:, :3] / values[:, 3:]

    places = np.unique(knots[spline.degree : spline.count + 1])
    for _ in range(MOST_HALVINGS):
        points, is_far = at(places), np.zeros(len(places) - 1, bool)
        for share in (0.25, 0.5, 0.75):
            on_chords = points[:-1] + share * np.diff(points, axis=0)
            is_far |= np.linalg.norm(at(places[:-1] + share * np.diff(places)) - on_chords, axis=1) > 0.9 * tolerance
        if not is_far.any():
            break
        places = np.union1d(places, (places[:-1] + np.diff(places) / 2)[is_far])
    return points
