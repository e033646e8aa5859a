"""Where users are drawn."""

import dataclasses
import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import shapely
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray
from shapely import Geometry

from jaxpinch.engine import Record, as_pytree, checks, resolve
from jaxpinch.errors import InputError
from .enclosure import polygons_of
from .polygons import Polygons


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
    def geometry(self) -> Geometry:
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


def rings_of(geometry: Geometry) -> list[list[list[float]]]:
    rings = (ring for part in polygons_of(geometry) for ring in (part.exterior, *part.interiors))
    return [shapely.get_coordinates(ring)[:-1].tolist() for ring in rings]


def is_an_outline(given: object) -> bool:
    """Whether it is something that an `Area` takes, rather than a region or a list of regions."""
    if isinstance(given, list | tuple):
        return bool(given) and isinstance(given[0], list | tuple | np.ndarray | jax.Array)
    return isinstance(given, Polygons | shapely.Geometry | np.ndarray | jax.Array)


class Region(Protocol):
    """Any callable `(key, count) -> points` that draws users, (count, 2) in metres."""

    def __call__(self, key: PRNGKeyArray, count: int, /) -> Float[Array, "count 2"]: ...


class Disc(Record):
    """Users uniform over a disc.

    Attributes:
        center_m: x and y.
        radius_m: 0 puts them at the centre.
    """

    center_m: Any = checks.field(checks.pair)
    radius_m: float = checks.field(checks.number, at_least=0)

    def __call__(self, key: PRNGKeyArray, count: int) -> Float[Array, "count 2"]:
        area, turns = jax.random.uniform(key, (2, count, 1))
        direction = jnp.hstack([jnp.cos(2 * jnp.pi * turns), jnp.sin(2 * jnp.pi * turns)])
        return jnp.array(self.center_m) + self.radius_m * jnp.sqrt(area) * direction


class Rectangle(Record):
    """Users uniform over a rectangle whose sides run along x and y.

    Attributes:
        center_m: x and y.
        size_m: Full side lengths.
    """

    center_m: Any = checks.field(checks.pair)
    size_m: Any = checks.field(checks.pair, at_least=0)

    def __call__(self, key: PRNGKeyArray, count: int) -> Float[Array, "count 2"]:
        return jnp.array(self.center_m) + jnp.array(self.size_m) * (jax.random.uniform(key, (count, 2)) - 0.5)


class Hotspots(Record):
    """Each user picks a hotspot, and stands at a Gaussian offset from it.

    Attributes:
        centers_m: x and y, (H, 2).
        spread_m: The standard deviation of each coordinate: one number, or (H,).
        weights: How often each is picked, in proportion, (H,). By default equally.
    """

    centers_m: Any
    spread_m: Any
    weights: Any = 1.0

    def __post_init__(self) -> None:
        centers_m = checks.points("centers_m", self.centers_m)
        self.set_checked(centers_m=centers_m)
        for name in ("spread_m", "weights"):
            values = checks.array(name, getattr(self, name), at_least=0)
            if values.shape not in ((), (len(centers_m),)):
                raise InputError(f"{name} must be one number or have shape ({len(centers_m)},), got {values.shape}")
            self.set_checked(**{name: values})
        checks.require("the sum of weights", self.weights.sum(), lambda total: total > 0, "above 0")

    def __call__(self, key: PRNGKeyArray, count: int) -> Float[Array, "count 2"]:
        pick_key, offset_key = jax.random.split(key)
        spread_m, weights, _ = jnp.broadcast_arrays(self.spread_m, self.weights, self.centers_m[:, 0])
        picked = jax.random.choice(pick_key, len(weights), (count,), p=weights / weights.sum())
        return self.centers_m[picked] + spread_m[picked, None] * jax.random.normal(offset_key, (count, 2))


REGIONS = {"disc": Disc, "rectangle": Rectangle, "hotspots": Hotspots, "area": Area}


def resolve_region(region: Any, num_users: int) -> Any:
    """None, one region, or a tuple with one for each user."""
    if region is None:
        return None
    if is_an_outline(region):
        return Area(region)
    if isinstance(region, str) or not (callable(region) or isinstance(region, list | tuple)):
        raise InputError(f"region must be an object such as jaxpinch.Disc, or a list of them, got {region!r:.60}")
    if callable(region):
        return as_pytree(resolve("region", region, {}))
    if len(region) != num_users or not all(callable(one) or is_an_outline(one) for one in region):
        raise InputError(f"a list of regions must have one for each of the {num_users} users, got {region!r:.80}")
    return tuple(resolve_region(one, 1) for one in region)


def points_in(region: Any, key: PRNGKeyArray, count: int) -> Float[Array, "count 2"]:
    if isinstance(region, tuple):
        keys = jax.random.split(key, count)
        return jnp.concatenate([points_in(one, key, 1) for one, key in zip(region, keys, strict=True)])
    points = jnp.asarray(region(key, count), float)
    if points.shape != (count, 2):
        raise InputError(f"the region must return points of shape ({count}, 2), got {points.shape}")
    return points
