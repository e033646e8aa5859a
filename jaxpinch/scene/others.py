"""Receivers that are not users: targets, eavesdroppers, harvesters, or any group of one's own."""

import zlib
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import Record, Stream, checks, static
from jaxpinch.errors import InputError
from .regions import resolve_region

MAX_RECEIVERS = 1024


class Receivers(Record):
    """How `sample_drops` draws one group of other receivers.

    Attributes:
        count: R. With `points_m`, leave it out.
        region: As for users: one region, or a list with one for each receiver. By default the whole free floor.
        points_m: x and y of receivers that are the same in every drop, (R, 2).
        noise_dbm: Their noise power; by default the users'.
        height_m: Above the floor; by default 0, or 1 under `Multipath`.
    """

    count: int | None = static(default=None)
    region: Any = None
    points_m: Any = None
    noise_dbm: float | None = checks.field(checks.number, None, at_least=-300, at_most=300)
    height_m: float | None = checks.field(checks.number, None, at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        count = 1 if self.count is None else self.count
        if self.points_m is not None:
            points_m = checks.points("points_m", self.points_m)
            if self.region is not None or self.count not in (None, len(points_m)):
                raise InputError("points_m fixes the receivers, so leave out count and region")
            self.set_checked(points_m=points_m)
            count = len(points_m)
        count = checks.count("count", count, at_most=MAX_RECEIVERS)
        self.set_checked(count=count, region=resolve_region(self.region, count))


def resolve_others(others: object) -> dict[str, Receivers]:
    """Each group is given as a `Receivers`, a count, a region with one receiver, or fixed points."""

    def resolved(given: Any) -> Receivers:
        if isinstance(given, Receivers):
            return given
        if callable(given):
            return Receivers(region=given)
        return Receivers(given) if np.ndim(given) == 0 else Receivers(points_m=given)

    return {name: resolved(given) for name, given in by_name("others", others).items()}


def by_name(field: str, groups: object) -> dict[str, Any]:
    if groups is None:
        return {}
    if not isinstance(groups, Mapping) or not all(isinstance(name, str) and name for name in groups):
        raise InputError(f"{field} must be a dict by the groups' names, such as {{'targets': ...}}, got {groups!r:.60}")
    if "users" in groups:
        raise InputError(f"{field} cannot have a group named 'users'")
    return dict(groups)


def checked_points(others: object, num_drops: int) -> dict[str, Float[Array, "n R 2"]]:
    found = {}
    for name, given in by_name("others", others).items():
        points = checks.array(f"others[{name!r}]", given)
        if points.shape[:-2] not in ((), (num_drops,)) or points.ndim < 2 or points.shape[-1] != 2 or not points.size:
            raise InputError(f"others[{name!r}] must have shape ({num_drops}, R, 2) or (R, 2), got {points.shape}")
        found[name] = jnp.broadcast_to(points, (num_drops, *points.shape[-2:]))
    return found


def for_each_receiver(field: str, given: Any, others: Mapping[str, Array], **bounds: Any) -> dict[str, Array]:
    """A setting of some groups, with a value for each drop and receiver."""
    found = {}
    for name, value in by_name(field, given).items():
        checks.choice(f"group in {field}", name, others)
        values, shape = checks.array(f"{field}[{name!r}]", value, **bounds), others[name].shape[:2]
        if values.shape not in ((), shape[1:], shape):
            raise InputError(f"{field}[{name!r}] must be one number, {shape[1:]} or {shape}, got {values.shape}")
        found[name] = jnp.broadcast_to(values, shape)
    return found


def group_key(key: PRNGKeyArray, name: str) -> PRNGKeyArray:
    """By name, so that one group's draws do not depend on which others there are."""
    return jax.random.fold_in(Stream.OTHERS.of(key), zlib.crc32(name.encode()))
