"""How users move."""

import dataclasses
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.engine import Record, checks, power_of, reciprocal, root
from jaxpinch.errors import InputError
from .drops import Drops
from .enclosure import DEEPEST_DOORWAY_M, bridged, grown
from .footprints import indoors_of
from .obstacles import fold_obstacles, shapes_of
from .regions import Area, rings_of
from .room import at_fractions
from .system import System
from .walls import Walls

WAYPOINT_TRIES = 8
FENCE_GAP_M = 0.06


class Walkers(NamedTuple):
    users: Float[Array, "M 2"]
    waypoints: Float[Array, "M 2"]


@runtime_checkable
class Mobility(Protocol):
    """It handles one drop."""

    def begin(self, drop: Drops) -> Walkers: ...
    def advance(
        self, system: System, drop: Drops, walkers: Walkers, step: Int[Array, ""], step_s: float, key: PRNGKeyArray
    ) -> Walkers: ...


class RandomWaypoint(Record):
    """Each user walks straight to a random point, then picks another.

    Waypoints are uniform over the floor that the user can reach in a straight line, so paths go
    around obstacles. A user who finds none in eight draws waits a step.

    Attributes:
        speed_m_per_s: Walking speed; 0 keeps users standing.
        indoors: An `Area` whose edge nobody crosses, such as a building's. By default it is what the walls that
            all drops share enclose, if the users start in there and the walls are not traced.
    """

    speed_m_per_s: float = checks.field(checks.number, 1.0, at_least=0)
    indoors: Area | None = checks.field(checks.instance, None, kind=Area)
    fence: Walls | None = dataclasses.field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.indoors is not None:
            self.set_checked(fence=_fence(self.indoors))

    def begin(self, drop: Drops) -> Walkers:
        """Users start where the drop has them."""
        return Walkers(drop.users, drop.users)

    def advance(
        self, system: System, drop: Drops, walkers: Walkers, step: Int[Array, ""], step_s: float, key: PRNGKeyArray
    ) -> Walkers:
        """One step later."""
        users, waypoints = walkers
        options = at_fractions(system, jax.random.uniform(key, (WAYPOINT_TRIES, *users.shape)))
        here, there = (users[:, 0], users[:, 1]), (options[..., 0], options[..., 1])
        reachable = fold_obstacles(
            lambda free, one: free & ~one.touches(here, there),
            jnp.ones(options.shape[:2], bool),
            (*shapes_of(drop.obstacles), *shapes_of(self.fence)),
        )
        picks = (users == waypoints).all(axis=1) & reachable.any(axis=0)
        waypoints = jnp.where(picks[:, None], options[reachable.argmax(axis=0), jnp.arange(len(users))], waypoints)
        share = self.speed_m_per_s * step_s * reciprocal(root(power_of(waypoints - users).sum(axis=1, keepdims=True)))
        return Walkers(jnp.where(share >= 1, waypoints, users + share * (waypoints - users)), waypoints)


def _fence(indoors: Area) -> Walls:
    """It runs within the outer walls and across their openings, so that it costs few sides."""
    rings = map(np.array, rings_of(grown(bridged(indoors.geometry, DEEPEST_DOORWAY_M), FENCE_GAP_M)))
    return Walls(*np.concatenate([[ring, np.roll(ring, 1, axis=0)] for ring in rings], axis=1))


def among_walls(mobility: Mobility, system: System, drops: Drops) -> Mobility:
    """With the default for `indoors` filled in."""
    if type(mobility) is not RandomWaypoint or mobility.indoors is not None:
        return mobility
    if (indoors := indoors_of(system, drops)) is None:
        return mobility
    with jax.ensure_compile_time_eval():
        return mobility.replace_unchecked(indoors=indoors, fence=_fence(indoors))


class Track(Record):
    """Users follow given points, one a step, and stay at the last.

    Attributes:
        users: x and y in metres, (T, M, 2) for all drops or, in `rollout`, (n, T, M, 2).
    """

    users: Any

    def __post_init__(self) -> None:
        users = checks.array("users", self.users)
        if users.ndim not in (3, 4) or users.shape[-1] != 2 or 0 in users.shape:
            raise InputError(f"a track's users must have shape (T, M, 2) or (n, T, M, 2), got {users.shape}")
        self.set_checked(users=users)

    def begin(self, drop: Drops) -> Walkers:
        """Users start at the track's first points, whatever the drop has."""
        if self.users.shape[1:] != drop.users.shape:
            raise InputError(
                f"the track must have shape (T, {drop.num_users}, 2) for each drop, got {self.users.shape}"
            )
        return Walkers(self.users[0], self.users[0])

    def advance(
        self, system: System, drop: Drops, walkers: Walkers, step: Int[Array, ""], step_s: float, key: PRNGKeyArray
    ) -> Walkers:
        """The track's points at `step`."""
        return walkers._replace(users=jnp.take(self.users, step, axis=0, mode="clip"))
