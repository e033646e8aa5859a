"""The elements of an IFC model as meshes, and their horizontal sections."""

from collections.abc import Iterator
from typing import Any

import ifcopenshell.geom
import numpy as np
import shapely
from ifcopenshell import entity_instance
from jaxtyping import Float
from shapely import Geometry

from jaxpinch.errors import InputError
from jaxpinch.files import limits
from jaxpinch.scene import bridged, grown, polygons_of

Triangles = Float[np.ndarray, "triangles 3 3"]
SNAP_M = 1e-5
SKETCHES = ("axis", "footprint", "box", "annotation", "profile", "clearance", "lighting", "cog", "surveypoints")
"""Representations that are not a thing's body."""
CAVITY_M = 0.2
"""Leaves of one wall that are closer are one solid, whose loss counts once."""
JOINT_M = 0.1
STRAIGHT_PANE_M = 0.04


class Mesher:
    """In metres and world coordinates, with openings cut out. It counts the shapes that cannot be built."""

    def __init__(self) -> None:
        self._settings, self._vertices, self.failed = ifcopenshell.geom.settings(), 0, 0
        self._settings.set("use-world-coords", True)

    def __call__(self, element: entity_instance) -> Triangles:
        shapes = element.Representation.Representations if element.Representation else ()
        meshes = [self._mesh(element, shape) for shape in shapes if _is_body(shape)]
        triangles = np.concatenate([np.zeros((0, 3, 3)), *meshes])
        self.failed += bool(meshes) and not len(triangles)
        return triangles

    def _mesh(self, element: entity_instance, shape: entity_instance) -> Triangles:
        try:
            built: Any = ifcopenshell.geom.create_shape(self._settings, element, shape)
        except RuntimeError:
            return np.zeros((0, 3, 3))
        points = np.reshape(built.geometry.verts, (-1, 3))
        self._vertices += len(points)
        if self._vertices > limits.MAX_DRAWING_VERTICES:
            raise InputError(f"it has more than the limit of {limits.MAX_DRAWING_VERTICES:,} vertices")
        triangles = points[np.array(built.geometry.faces, int).reshape(-1, 3)]
        return triangles if np.isfinite(triangles).all() else triangles[:0]


def _is_body(shape: entity_instance) -> bool:
    is_flat = (shape.ContextOfItems.ContextType or "").casefold() == "plan"
    return not is_flat and (shape.RepresentationIdentifier or "").casefold() not in SKETCHES


def volume_m3(triangles: Triangles) -> float:
    return abs(np.linalg.det(triangles - triangles[:1, :1]).sum()) / 6


def from_above(triangles: Triangles) -> Geometry:
    faces = shapely.polygons(triangles[..., :2])
    return shapely.set_precision(shapely.union_all(faces[shapely.area(faces) > SNAP_M], grid_size=SNAP_M), 0)


def steps_of(triangles: Triangles, cut_m: float, lowest_m: float) -> Iterator[tuple[Geometry, float]]:
    """The section of each stretch of a wall that has one top, with that top. It is cut as near `cut_m` as it can be."""
    tops_m, bottom_m = np.round(triangles[..., 2].max(axis=1), 2), triangles[..., 2].min()
    stretches = {top_m: from_above(triangles[tops_m == top_m]) for top_m in np.unique(tops_m[tops_m >= lowest_m])[::-1]}
    stretches = {top_m: grown(one, CAVITY_M) for top_m, one in stretches.items() if one.area}
    if not stretches and tops_m.max() >= lowest_m:  # A surface, which is only a line from above.
        stretches = {tops_m.max(): shapely.MultiPoint(triangles.reshape(-1, 3)[:, :2]).envelope.buffer(1)}
    higher = shapely.Polygon()
    for top_m, stretch in stretches.items():
        if (own := stretch.difference(higher)).area:
            level_m = min(max(cut_m, bottom_m + 0.05), top_m - 0.05) + 1e-4
            cuts = (section(triangles, z_m) for z_m in (level_m, level_m + JOINT_M))
            cut = next((one for one in cuts if one.length), shapely.Polygon())
            if (step := own.intersection(_one_leaf(cut))).length:
                yield step, float(top_m)
        higher = higher.union(stretch)


def _one_leaf(cut: Geometry) -> Geometry:
    return bridged(cut, CAVITY_M).union(cut) if len(polygons_of(cut)) > 1 else cut


def section(triangles: Triangles, z_m: float) -> Geometry:
    """What a level plane cuts: polygons where the mesh is closed, and otherwise lines."""
    starts, ends = triangles, np.roll(triangles, -1, axis=1)
    crosses = (starts[..., 2] > z_m) != (ends[..., 2] > z_m)
    starts, ends = starts[crosses], ends[crosses]
    # Always from the lower end, so that the two faces of an edge get the very same point.
    starts, ends = np.where(starts[:, 2:] < ends[:, 2:], [starts, ends], [ends, starts])
    points = starts + (ends - starts) * (z_m - starts[:, 2:]) / (ends[:, 2:] - starts[:, 2:])
    lines = shapely.union_all(shapely.linestrings(points[:, :2].reshape(-1, 2, 2)), grid_size=SNAP_M)
    cells = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    # A wall's layers are cells side by side. Only a wide hole is not part of it.
    holes = [shapely.Polygon(ring) for cell in cells for ring in cell.interiors]
    solid = shapely.union_all([cell for cell in cells if cell.area < 1 or not any(cell.equals(hole) for hole in holes)])
    return shapely.set_precision(solid if solid.area else lines, 0)


def as_sheet(geometry: Geometry, beyond_m: float) -> Geometry:
    """The middle line of a door or a pane, a little longer so that it meets what holds it. A bent one stays whole."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(geometry))
    if len(corners) >= 4:
        starts_short = np.linalg.norm(corners[0] - corners[1]) < np.linalg.norm(corners[1] - corners[2])
        corners = corners[:4] if starts_short else corners[1:]
        corners = corners.reshape(2, 2, 2).mean(axis=1)
    start, end = corners[0], corners[-1]
    beyond = (end - start) * beyond_m / np.linalg.norm(end - start)
    line = shapely.LineString([start - beyond, end + beyond])
    return grown(geometry, beyond_m) if _is_bent(geometry, shapely.LineString([start, end])) else line


def _is_bent(geometry: Geometry, middle: Geometry) -> bool:
    """It is in one piece, and no line along it stays within it. A frame with no pane is not."""
    body = geometry.buffer(STRAIGHT_PANE_M)
    offsets_m = np.linspace(-0.5, 0.5, 21) * shapely.oriented_envelope(geometry).area / middle.length
    within_m = shapely.length(shapely.intersection(shapely.offset_curve(middle, offsets_m), body))
    return body.geom_type == "Polygon" and within_m.max() < 0.9 * middle.length
