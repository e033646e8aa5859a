"""Where WMMSE should start.

The sum rate has a local optimum for nearly every selection of users, and WMMSE stays near the one that it
starts at. So it starts from the most promising subsets of the users.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.channels import attainable
from jaxpinch.engine import VECTORISES_SHORT_LOOPS, Flag, Target, drops_last, in_tiles, power_of
from .beams import NARROW_TILE, TILE, tile_for
from .enumeration import among_all, among_all_by_ceilings
from .planes import Planes, Vector, can_fuse
from .subset_search import first_walk, next_step
from .subsets import Starts, close_call

CPU_TILE_TERMS = 2**18
MAX_USERS_WITHOUT_CEILINGS = 6
MAX_ENUMERATED_USERS = 10
"""With more users, a local search proposes the subsets."""


def equal_starts(num_users: int, skip: Bool[Array, " T"], count: int = 1) -> Starts:
    """The paper's start, in which all users have the same power."""
    return Starts(jnp.full((count, num_users, len(skip)), 1 / num_users), jnp.tile(~skip, (count, 1)), skip)


def best_starts(conjugate: Planes, target_sinr: Vector, has_target: Flag, skip: Bool[Array, " T"]) -> Starts:
    """`has_target` is one flag for all drops. Those that `skip` the choice cost nothing."""
    num_waveguides, num_users, size = conjugate[0].shape
    equal, constants = equal_starts(num_users, skip, 2 + (num_users > num_waveguides)), (conjugate, target_sinr)
    # Among more users than waveguides the target costs much, and ceilings rule out few subsets.
    if num_users <= MAX_USERS_WITHOUT_CEILINGS + 2 * (num_users > num_waveguides):
        tile = min(CPU_TILE_TERMS // 4**num_users, TILE)
        options = {"tile": tile, "fuse": can_fuse(conjugate), "all_at_once": has_target is False}
        return in_tiles(among_all, has_target, constants, equal, **options)  # type: ignore[arg-type]
    if num_users <= MAX_ENUMERATED_USERS:
        return in_tiles(
            among_all_by_ceilings,
            has_target,
            constants,
            equal,
            tile=NARROW_TILE // (1 + VECTORISES_SHORT_LOOPS),
            fuse=False,
        )
    start, tile = first_walk(conjugate, equal), tile_for(num_waveguides, size)
    found = in_tiles(next_step, has_target, constants, start, tile=tile, fuse=False).kept
    starts = found.as_starts(close_call(conjugate, has_target))
    if num_users > num_waveguides:
        # The walk never comes to everyone, who may be the only start from which all reach the target.
        starts = Starts(starts.uplink.at[-1].set(equal.uplink[0]), starts.worthwhile.at[-1].set(has_target), skip)
    return starts._replace(worthwhile=starts.worthwhile & ~skip)


def most_promising(channel: Complex[Array, "K M"], target_sinr: Target) -> Float[Array, " M"]:
    """The uplink powers that WMMSE would try first. The target may be zero. The choice has no derivative."""

    @drops_last
    def first(conjugate: Planes, target_sinr: Vector) -> Vector:
        return best_starts(conjugate, target_sinr, True, jnp.zeros(target_sinr.shape[1], bool)).uplink[0]

    target_sinr = attainable(target_sinr, power_of(channel).sum(axis=0))
    return first(*jax.lax.stop_gradient(((channel.real, -channel.imag), target_sinr)))
