"""The gains of the receivers that are not users."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.engine import Number, from_db, key_from
from jaxpinch.scene import Drops, System
from jaxpinch.scene.others import group_key
from .feeds import Antennas, sharing_blockage
from .gains import Channel, as_users_see, link_gains

ECHO = "echo"


class Surroundings(NamedTuple):
    """One placement in one drop, as an objective's `measure` sees it.

    Attributes:
        system: The room and its waveguides.
        drop: Users, other receivers and obstacles, without a drop axis.
        channel_of: The users' channel in any drop, in units where the noise and the budget are 1.
    """

    system: System
    drop: Drops
    channel_of: Callable[[Drops], Channel]

    def channel(self, group: str, shift_m: Number = 0.0) -> Complex[Array, "*band K R"]:
        """The gains from the waveguides' feeds to a group, if it is moved by this x and y."""
        gains = self.channel_of(self._moved(group, shift_m)).gains
        return as_users_see(self.system, gains / jnp.sqrt(self.system.transmit_snr))

    def gains_to(self, points_m: Float[Array, "P 2"], group: str, shift_m: Number = 0.0) -> Complex[Array, "P R"]:
        """Those of the air between a group and antennas of their own, at the waveguides' height."""
        moved, indices = self._moved(group, shift_m), jnp.arange(len(points_m))
        key = None if moved.key is None else jax.random.key_data(group_key(key_from(moved.key), ECHO))
        system = self.system.replace_unchecked(num_waveguides=len(points_m), antennas_per_waveguide=1)
        x_m, y_m = points_m.T
        antennas = sharing_blockage(system, Antennas(x_m, y_m, jnp.zeros(len(points_m)), indices, indices))
        return link_gains(system, moved.replace_unchecked(key=key, group=f"{group} {ECHO}"), antennas).T

    def noise_w(self, group: str) -> Float[Array, "*band R"]:
        """That of each receiver of a group."""
        noise_dbm = (self.drop.other_noise_dbm or {}).get(group, self.system.noise_dbm)
        band = () if self.system.band is None else (self.system.band.subcarriers,)
        return jnp.broadcast_to(from_db(noise_dbm - 30), (*band, len(self.drop.others[group])))

    def _moved(self, group: str, shift_m: Number) -> Drops:
        own = self.drop.of_group(group)
        return own.replace_unchecked(users=own.users + shift_m)
