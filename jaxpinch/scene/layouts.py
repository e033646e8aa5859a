"""Rules that put pillars in the room."""

from collections.abc import Sequence
from typing import ClassVar, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.engine import Record, checks
from jaxpinch.errors import InputError
from .obstacles import Cylinders, Obstacles
from .room import at_fractions
from .system import System

MAX_OBSTACLES = 100_000


class Layout(Protocol):
    """Any callable `(system, key) -> obstacles` that draws one drop's. It may have a `check(system)`."""

    def __call__(self, system: System, key: PRNGKeyArray, /) -> Obstacles | Sequence[Obstacles] | None: ...


class _Pattern(Record):
    room_fractions: ClassVar[tuple[tuple[float, float], ...]]

    radius_m: float = checks.field(checks.number, 2.0, at_least=0)

    def __call__(self, system: System, key: PRNGKeyArray) -> Cylinders:
        return Cylinders(at_fractions(system, jnp.array(self.room_fractions)), self.radius_m)


class GridLayout(_Pattern):
    """Six pillars of `radius_m`, at ¼, ½ and ¾ of the length and ⅓ and ⅔ of the width."""

    room_fractions = tuple((x, y) for x in (1 / 4, 1 / 2, 3 / 4) for y in (1 / 3, 2 / 3))


class DiamondLayout(_Pattern):
    """Four pillars of `radius_m`, halfway between the room's centre and each wall."""

    room_fractions = ((1 / 4, 1 / 2), (3 / 4, 1 / 2), (1 / 2, 1 / 4), (1 / 2, 3 / 4))


class RandomLayout(Record):
    """`count` pillars of `radius_m`, uniform and wholly inside the room. They may overlap."""

    count: int = checks.field(checks.count, 4, at_least=0, at_most=MAX_OBSTACLES)
    radius_m: float = checks.field(checks.number, 1.0, at_least=0)

    def check(self, system: System) -> None:
        """Refuse a pillar that is wider than the room."""
        is_known = not checks.is_traced((self, system.length_m, system.width_m))
        if self.count and is_known and 2 * self.radius_m > min(system.length_m, system.width_m):
            raise InputError(
                f"radius_m = {self.radius_m:g} does not fit a room of {system.length_m:g} m × {system.width_m:g} m"
            )

    def __call__(self, system: System, key: PRNGKeyArray) -> Cylinders:
        span_m = system.size_m - 2 * self.radius_m
        offsets_m = self.radius_m + span_m * jax.random.uniform(key, (self.count, 2))
        return Cylinders(jnp.array(system.origin_m) + offsets_m, self.radius_m)
