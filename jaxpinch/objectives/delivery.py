"""All that one drop's transmission brings about, for objectives that need more than rates and power."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

from jaxpinch.engine import lowest, power_of
from jaxpinch.errors import InputError
from jaxpinch.solvers.constrained import Least


class Others(NamedTuple):
    """The receivers that are not users, by the names of their groups.

    Attributes:
        channels: Each group's gains, (K, R).
        noise_w: The noise power of each of its receivers, (R,).
        measured: What the objective's `measure` gave.
    """

    channels: Mapping[str, Complex[Array, "*band K R"]]
    noise_w: Mapping[str, Float[Array, "*band R"]]
    measured: PyTree = ()


class Delivery(NamedTuple):
    """What is sent in one drop, and what arrives.

    Attributes:
        rates: Each user's, in bit/s/Hz, (M,).
        power_w: The power spent.
        precoder: The users' beams in √W, (K, M).
        extra_streams: Those that belong to no one user, in √W, (K, S).
        others: The other receivers' `channels` and `noise_w` by group, and what the objective has `measured`.
        least: Use `least(values)` for the lowest of some values that are not negative, along their last axis. The
            optimiser can pass its kink, but not that of `jnp.min`. Do not call it inside `vmap` or a `lax` loop.
        copies: How many users get each message: M for multicast, and otherwise 1.
        known_received_w: What `received_w` returns, where that has been worked out already.
    """

    rates: Float[Array, " M"]
    power_w: Float[Array, ""]
    precoder: Complex[Array, "K M"]
    extra_streams: Complex[Array, "K S"]
    others: Others
    least: Least = lowest
    copies: int = 1
    known_received_w: Mapping[str, Float[Array, " R"]] | None = None

    @property
    def streams(self) -> Complex[Array, "K streams"]:
        """The users' beams and then the extra ones."""
        return jnp.hstack([self.precoder, self.extra_streams])

    def heard(self, group: str) -> Complex[Array, "R streams"]:
        """The amplitude of each stream at each receiver of a group, in √W."""
        require_group(group, self.others.channels)
        return arriving(self.others.channels[group], self.streams)

    def received_w(self, group: str) -> Float[Array, " R"]:
        """The power of all streams together at each receiver of a group."""
        known = self.known_received_w or {}
        return known[group] if group in known else power_of(self.heard(group)).sum(axis=1)


def arriving(channel: Complex[Array, "K R"], streams: Complex[Array, "K streams"]) -> Complex[Array, "R streams"]:
    return jnp.matmul(channel.T, streams, precision="highest")


def require_group(name: str, groups: Collection[str]) -> None:
    if name not in groups:
        present = f"only {', '.join(map(repr, groups))}" if groups else "none but users"
        raise InputError(
            f"the objective needs receivers named {name!r}, but there are {present}. "
            f"Give others={{{name!r}: ...}} to Drops, sample_drops or Env"
        )
