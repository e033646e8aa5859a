"""Points along a drawing's lines and curves, in the frame of their block.

ezdxf's paths turn curves into cubics, which stray from a wide arc and run past the ends of a periodic spline.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
from ezdxf import path as paths
from ezdxf.entities import LWPolyline, Polyline
from jaxtyping import Float
from scipy.interpolate import BSpline

from jaxpinch.errors import InputError

Points = Float[np.ndarray, "V 3"]

TOLERANCE_M = 1e-3
FARTHEST_M = 1e8
FINEST_SHARE = 1e-6
"""No curve is followed closer than this share of its size, or one in the wrong units would take hours."""
MOST_HALVINGS = 16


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
