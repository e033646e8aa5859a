"""The channel of one drop: each gain is the waveguide's part times the air's.

A `Channel` has an axis of subcarriers, also where there is only the carrier. Users see it only with a `Band`.

Results have the user axis first, so that a long row of candidate positions stays contiguous.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PyTree

from jaxpinch.engine import has_own_code, root, short_sum
from jaxpinch.engine.precision import can_widen, is_float64, with_exact_phases
from jaxpinch.scene import Drops, at_receive_antennas
from jaxpinch.scene.system import System, unrounded
from .chance import air_of, propagation_of
from .feeds import Antennas, Radiators, feed_gains, feed_powers, placed
from .links import Links, Site

Tree = TypeVar("Tree")


class Channel(NamedTuple):
    """The gain from each waveguide's feed to each user, on each subcarrier. Several antennas add a last axis."""

    gains: Complex[Array, "F K M *R"]


def over_subcarriers(function: Callable[..., Tree], *by_subcarrier: PyTree) -> Tree:
    """Map over a first axis."""
    if len(jax.tree.leaves(by_subcarrier)[0]) == 1:
        return _on_the_only_one(function, by_subcarrier)
    return jax.vmap(function)(*by_subcarrier)


def on_each_subcarrier(system: System, function: Callable[..., Tree], *by_subcarrier: PyTree) -> Tree:
    """`function(system, ...)` with the system at each of its frequencies, along a first axis."""
    if system.band is None:
        return _on_the_only_one(functools.partial(function, system), by_subcarrier)

    def at(frequency_hz: ArrayLike, *own: PyTree) -> Tree:
        return function(system.replace_unchecked(carrier_hz=frequency_hz, band=None), *own)

    return jax.vmap(at)(system.band.frequencies_hz(system.carrier_hz), *by_subcarrier)


def _on_the_only_one(function: Callable[..., Tree], arguments: PyTree) -> Tree:
    """A `vmap` would trace all of the function once more."""
    return with_first_axis(function(*jax.tree.map(lambda leaf: leaf[0], arguments)))


def with_first_axis(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


def as_users_see(system: System, tree: Tree) -> Tree:
    return tree if system.band else jax.tree.map(lambda leaf: leaf[0], tree)


def drop_channel(system: System, drop: Drops, radiators: Radiators) -> Channel:
    return true_channel(gains_at_carrier, system, drop, radiators)


def gains_at_carrier(system: System, drop: Drops, radiators: Radiators) -> Complex[Array, "K M"]:
    """Antennas on one waveguide carry one signal, so their gains add."""
    gains = link_gains(system, drop, placed(system, radiators.along_m.reshape(system.position_shape)))
    return short_sum(gains.reshape(-1, *radiators.shares.shape) * root(radiators.shares), 2).T


def true_channel(at_carrier: Callable[..., Array], system: System, drop: Drops, *more: PyTree) -> Channel:
    """`at_carrier(system, drop, *more)` on each subcarrier. In float32, it is worked out in float64 and then rounded.

    Paths are thousands of turns long, and a precoder nulls only if each is right to a hundred-thousandth of one.
    """

    def over_band(system: System, drop: Drops, *more: PyTree) -> Complex[Array, "F K M *R"]:
        points = at_receive_antennas(system, drop)
        gains = on_each_subcarrier(system, lambda system: at_carrier(system, points, *more))
        return gains.reshape(*gains.shape[:2], *receivers_shape(system, drop))

    def exact(system: System, drop: Drops, *more: PyTree) -> Complex[Array, "F K M *R"]:
        return over_band(unrounded(system), drop.replace_unchecked(prepared=None), *more)

    if is_float64() or (has_own_code((system, drop)) and not can_widen(exact, system, drop, *more)):
        return Channel(over_band(system, drop, *more))
    return Channel(with_exact_phases(over_band, exact)(system, drop, *more))


def receivers_shape(system: System, drop: Drops) -> tuple[int, ...]:
    has_several = system.antennas_per_user > 1 and drop.group is None
    return (drop.num_users, system.antennas_per_user)[: 1 + has_several]


def link_gains(system: System, drop: Drops, antennas: Antennas) -> Complex[Array, "M ..."]:
    links = links_of(system, drop, antennas)
    return links.model.fed_gains(links, *feed_gains(system, antennas))


def link_powers(system: System, drop: Drops, antennas: Antennas) -> Float[Array, "M ..."]:
    """|h|², without working out phases where they cannot matter."""
    links = links_of(system, drop, antennas)
    return links.model.powers(links) * feed_powers(system, antennas)


def mean_link_powers(system: System, drop: Drops, antennas: Antennas) -> Float[Array, "M ..."]:
    """The same, without a ripple that a centimetre changes."""
    links = links_of(system, drop, antennas)
    return links.model.mean_powers(links) * feed_powers(system, antennas)


def is_clear(system: System, drop: Drops, antennas: Antennas) -> Bool[Array, "M ..."]:
    links = links_of(system, drop, antennas)
    return links.model.is_clear(links)


def prepared_drop(system: System, drop: Drops) -> Drops:
    """The drop with what its propagation works out once, for many positions."""
    return drop.replace_unchecked(prepared=propagation_of(system).prepare(Site(system, drop)))


def links_of(system: System, drop: Drops, antennas: Antennas) -> Links:
    column = (-1,) + (1,) * max(antennas.x_m.ndim, antennas.y_m.ndim)
    user = (drop.users[:, 0].reshape(column), drop.users[:, 1].reshape(column))
    user_z_m = air_of(system).user_height_m if drop.user_heights is None else drop.user_heights.reshape(column)
    ends = ((antennas.x_m, antennas.y_m), system.height_m, user, user_z_m)
    places = (antennas.guided_m, antennas.fading_index, antennas.blockage_index)
    return Links(*ends, system.wavelength_m, Site(system, drop), propagation_of(system), *places)
