"""Any polygon as a region for users."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError
from jaxpinch.scene.enclosure import polygons_of
from jaxpinch.scene.polygons import Polygons


class Area(Record):
    """Users uniform over polygons of any shape.

    Attributes:
        outlines: x and y in metres: one (V, 2) outline, a list of them, `Polygons`, or a shapely geometry. An outline
            inside another is a hole.
    """

    outlines: Any
    triangles_m: Any = dataclasses.field(default=None, init=False, repr=False)
    cumulative_m2: Any = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        given = self.outlines
        if isinstance(given, shapely.Geometry):
            given = rings_of(given)
        outlines = given if isinstance(given, Polygons) else Polygons(given)  # type: ignore[call-arg]
        if checks.is_traced(outlines) or outlines.vertices.ndim != 2:
            raise InputError("an Area is cut into triangles once, so its outlines must be plain numbers for all drops")
        self.set_checked(outlines=outlines)
        triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(polygons_of(self.geometry)))
        if not len(triangles):
            raise InputError("the outlines of an Area enclose no floor")
        triangles_m = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
        self.set_checked(triangles_m=triangles_m, cumulative_m2=np.cumsum(shapely.area(triangles)))

    @property
    def geometry(self) -> Any:
        """As a shapely geometry."""
        rings = np.split(np.asarray(self.outlines.vertices, float), np.cumsum(self.outlines.counts)[:-1])
        solids = (shapely.union_all(polygons_of(shapely.make_valid(shapely.Polygon(ring)))) for ring in rings)
        return functools.reduce(shapely.symmetric_difference, solids, shapely.Polygon())

    @property
    def area_m2(self) -> float:
        """Of the floor that it covers."""
        return float(self.cumulative_m2[-1])

    def contains(self, points_m: ArrayLike) -> Bool[np.ndarray, "..."]:
        """Whether each point, (..., 2), is on it."""
        return shapely.intersects_xy(self.geometry, *np.moveaxis(np.asarray(points_m, float), -1, 0))

    def __call__(self, key: PRNGKeyArray, count: int) -> Float[Array, "count 2"]:
        share, reach, across = jax.random.uniform(key, (3, count, 1))
        cumulative_m2 = jnp.asarray(self.cumulative_m2)
        picked = jnp.searchsorted(cumulative_m2, share[:, 0] * cumulative_m2[-1], method="scan_unrolled")
        a, b, c = jnp.unstack(jnp.asarray(self.triangles_m)[picked], axis=1)
        return a + jnp.sqrt(reach) * (b - a + across * (c - b))


def rings_of(geometry: Any) -> list[list[list[float]]]:
    rings = (ring for part in polygons_of(geometry) for ring in (part.exterior, *part.interiors))
    return [shapely.get_coordinates(ring)[:-1].tolist() for ring in rings]


def is_an_outline(given: Any) -> bool:
    """Whether it is something that an `Area` takes, rather than a region or a list of regions."""
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], list | tuple | np.ndarray | jax.Array)
    return isinstance(given, Polygons | shapely.Geometry | np.ndarray | jax.Array)
