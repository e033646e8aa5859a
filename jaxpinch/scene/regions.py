"""Where users are drawn."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.plugins import as_pytree, resolve
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError
from jaxpinch.scene.areas import Area, is_an_outline


class Region(Protocol):
    """Any callable `(key, count) -> points` that draws users, (count, 2) in metres."""

    def __call__(self, key: PRNGKeyArray, count: int, /) -> Float[Array, "count 2"]: ...


class Disc(Record):
    """Users uniform over a disc.

    Attributes:
        center_m: x and y.
        radius_m: 0 puts them at the centre.
    """

    center_m: Any
    radius_m: float

    def __post_init__(self) -> None:
        checks.pair_fields(self, "center_m")
        checks.number_fields(self, "radius_m", at_least=0)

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

    center_m: Any
    size_m: Any

    def __post_init__(self) -> None:
        checks.pair_fields(self, "center_m")
        checks.pair_fields(self, "size_m", at_least=0)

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
