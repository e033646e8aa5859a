"""The elements of an IFC model as meshes, and their horizontal sections."""

from collections.abc import Iterator
from typing import Any

import ifcopenshell.geom
import numpy as np
import shapely
from jaxtyping import Float

from jaxpinch.errors import InputError
from jaxpinch.files import limits

Triangles = Float[np.ndarray, "triangles 3 3"]
SNAP_M = 1e-5


def meshes_of(elements: list[Any]) -> Iterator[tuple[Any, Triangles | None]]:
    """In metres and world coordinates, with openings cut out. It is None for a shape that cannot be built."""
    settings, vertices = ifcopenshell.geom.settings(), 0
    settings.set("use-world-coords", True)
    for element in elements:
        try:
            shape: Any = ifcopenshell.geom.create_shape(settings, element)
        except RuntimeError:
            yield element, None
            continue
        points = np.reshape(shape.geometry.verts, (-1, 3))
        if (vertices := vertices + len(points)) > limits.MAX_DRAWING_VERTICES:
            raise InputError(f"it has more than the limit of {limits.MAX_DRAWING_VERTICES:,} vertices")
        faces = np.array(shape.geometry.faces, int).reshape(-1, 3)
        yield element, points[faces] if len(faces) and np.isfinite(points).all() else None


def section(triangles: Triangles, z_m: float) -> Any:
    """What a level plane cuts: polygons where the mesh is closed, and otherwise lines."""
    starts, ends = triangles, np.roll(triangles, -1, axis=1)
    crosses = (starts[..., 2] > z_m) != (ends[..., 2] > z_m)
    starts, ends = starts[crosses], ends[crosses]
    points = starts + (ends - starts) * (z_m - starts[:, 2:]) / (ends[:, 2:] - starts[:, 2:])
    lines = shapely.union_all(shapely.linestrings(points[:, :2].reshape(-1, 2, 2)), grid_size=SNAP_M)
    cells = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    # A wall's layers are cells side by side. Only a wide hole is not part of it.
    holes = [shapely.Polygon(ring) for cell in cells for ring in cell.interiors]
    solid = shapely.union_all([cell for cell in cells if cell.area < 1 or not any(cell.equals(hole) for hole in holes)])
    return shapely.set_precision(solid if solid.area else lines, 0)


def as_sheet(geometry: Any, beyond_m: float) -> Any:
    """The middle line of a door or a pane, a little longer so that it meets what holds it."""
    corners = shapely.get_coordinates(shapely.oriented_envelope(geometry))
    if len(corners) >= 4:
        corners = (
            corners[:4]
            if np.linalg.norm(corners[0] - corners[1]) < np.linalg.norm(corners[1] - corners[2])
            else corners[1:]
        )
        corners = corners.reshape(2, 2, 2).mean(axis=1)
    start, end = corners[0], corners[-1]
    beyond = (end - start) * beyond_m / np.linalg.norm(end - start)
    return shapely.LineString([start - beyond, end + beyond])
