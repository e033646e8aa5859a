"""All that power control needs to know of a way of serving users."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.channels import is_usable, rate, required_sinr
from jaxpinch.engine import Target, inverse, reciprocal
from jaxpinch.objectives import WarmStart
from jaxpinch.solvers.small_systems import solve_dominant

Powers = Float[Array, " M"]
Gains = Float[Array, "M M"]
"""Entry (m, i): what a unit of stream i's power adds where stream m is decoded, over the noise."""


class WarmPowers(WarmStart):
    """The powers that were found and, after a climb, how far each is beyond what the target takes."""

    powers: Powers
    surplus: Powers | None = None


class Allocation(NamedTuple):
    powers: Powers
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True
    warm_start: WarmPowers | None = None


class Network(NamedTuple):
    """M streams that disturb each other.

    `gains_at(powers)` is a pytree. It may depend on the powers only through receivers that maximise each SINR, so
    that holding the gains fixed is right to first order and never promises too much. Each row of `limits`, times
    the powers, must be at most 1. Each stream is on for the share `airtime` of the time.
    """

    gains_at: Callable[[Powers], Gains]
    limits: Float[Array, "limits M"]
    airtime: float = 1.0

    def rates(self, gains: Gains, powers: Powers) -> Float[Array, " M"]:
        return self.airtime * rate(sinr_at(gains, powers))

    def sinr_for(self, user_rate: Target) -> Float[Array, ""]:
        return jnp.minimum(required_sinr(user_rate / self.airtime), 1e30)

    @property
    def lone_snr(self) -> Float[Array, " M"]:
        """What each user would have with all its power, and the others silent."""
        return jnp.diagonal(self.gains_at(jnp.zeros(self.limits.shape[1])))

    def loads(self, powers: Powers) -> Float[Array, " limits"]:
        return (self.limits * powers).sum(axis=1)

    def at_limit(self, powers: Powers) -> Powers:
        """The same shares, as high as they may go."""
        return powers * inverse(self.loads(powers).max())

    def room(self, powers: Powers, direction: Powers) -> Float[Array, ""]:
        """The most of `direction` that can be added to `powers`."""
        return ((1 - self.loads(powers)) * inverse(self.loads(direction))).min()


def fixed_gains(gains: Gains) -> Callable[[Powers], Gains]:
    return Partial(_whatever_the_powers, gains)


def _whatever_the_powers(gains: Gains, powers: Powers) -> Gains:
    return gains


def cross_gains(gains: Gains) -> Gains:
    return jnp.where(jnp.eye(len(gains), dtype=bool), 0, gains)


def disturbance(gains: Gains, powers: Powers) -> Float[Array, " M"]:
    return 1 + (cross_gains(gains) * powers).sum(axis=1)


def sinr_at(gains: Gains, powers: Powers) -> Float[Array, " M"]:
    return jnp.diagonal(gains) * powers / disturbance(gains, powers)


def is_reachable(gains: Gains) -> Bool[Array, " M"]:
    return is_usable(jnp.diagonal(gains))


def power_for(gains: Gains, sinr: Float[Array, "..."]) -> Powers:
    """What each user needs for this SINR against the noise alone. Unreachable users need none."""
    return sinr * reciprocal(jnp.diagonal(gains) * is_reachable(gains))


def surplus_map(gains: Gains, sinr: Float[Array, "..."]) -> tuple[Float[Array, "M M"], Powers]:
    """A and b, where A·p − b is each user's power beyond what this SINR takes."""
    needed = power_for(gains, sinr)
    return jnp.eye(len(gains)) - needed[:, None] * cross_gains(gains), needed


def least_powers(gains: Gains, sinr: Float[Array, "..."], surplus: Powers) -> tuple[Powers, Powers, Bool[Array, ""]]:
    """The least powers for this SINR, what must be added to them for this `surplus`, and whether there are any."""
    matrix, needed = surplus_map(gains, sinr)
    solved, exists = solve_dominant(matrix, jnp.stack([needed, surplus * is_reachable(gains)], axis=1))
    return solved[:, 0], solved[:, 1], exists
