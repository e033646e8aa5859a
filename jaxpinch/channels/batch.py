"""Line of sight, channels and their paths for a batch of drops, and the checks of a caller's positions.

Antennas that are fixed in place and switched on or off are a system with C on each waveguide, and a mask.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, PRNGKeyArray, PyTree

from jaxpinch.engine import StaticInt, checks, extremes, library_for, map_drops
from jaxpinch.errors import InputError, warn
from jaxpinch.scene import Drops, System, checked_rows, error_sources
from jaxpinch.scene.obstacles import count_parts, own_numbers
from jaxpinch.scene.spacing import END_ROUNDING, gaps_across_m, least_gap_m, may_meet
from .beliefs import actual_positions, believed_drop, true_and_known, true_errors
from .chance import air_of
from .feeds import SHARES_ROUNDING, placed, radiators_at
from .gains import Channel, as_users_see, drop_channel, is_clear, links_of
from .model import Paths

USUAL_PATHS = 64

Radiating = dict[str, PyTree]
"""`active` or `shares`, as `radiators_at` takes them, or neither."""


def line_of_sight(system: System, drops: Drops, positions: ArrayLike) -> Bool[Array, "n K ... M"]:
    """Whether the link from each antenna to each user is clear: (n, K, M), or (n, K, N, M).

    For a user with several antennas, it is the link to their middle.

    Args:
        system: The room and its waveguides.
        drops: n drops.
        positions: Each antenna's distance from its feed in metres, (n, K), or (K,) for all drops. With an
            `Uncertainty`, the antennas are where they end up when they are sent there.

    Examples:
        >>> drops = jp.Drops(users=[[[20, 10], [6, 4]]], obstacles=jp.Cylinders(centers=[[15, 10]], radii=[1]))
        >>> jp.line_of_sight(jp.System(num_waveguides=1), drops, positions=[6]).tolist()
        [[[False, True]]]
    """
    rows = placed_rows(system, drops, positions)
    return map_drops(_line_of_sight, system, rows, bytes_per_drop=placement_bytes(system, drops))


def channel(
    system: System,
    drops: Drops,
    positions: ArrayLike,
    *,
    active: ArrayLike | None = None,
    shares: ArrayLike | None = None,
    estimated: bool = False,
) -> Complex[Array, "n ..."]:
    """The true gain from each waveguide's feed to each user: (n, K, M), or (n, F, K, M) over a `Band`.

    By default, h = α·(λ/4πr)·exp(−2πj(r + n_eff·s)/λ) for an antenna at s from the feed and a path of length
    r, where α is 1 on a clear link and 0 on a blocked one. Arguments are those of `line_of_sight`, and `active` and
    `shares` are `evaluate`'s. With `estimated`, it is the channel that the beamformer sees under the system's
    `Uncertainty`. Several antennas for a user add a last axis: (n, K, M, R).

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> gain = jp.channel(system, drops, positions=[6])[0, 0, 0]
        >>> print(f"{20 * jnp.log10(abs(gain)):.1f} dB")  # free space over 2.5 m
        -69.3 dB
    """
    system, positions, radiating = with_radiators(system, drops, positions, active, shares)
    rows = (*placed_rows(system, drops, positions), radiating)
    needed = placement_bytes(system, drops) + air_of(system).working_bytes(system, drops)
    return map_drops(
        _estimate if checks.flag("estimated", estimated) else _channel, system, rows, bytes_per_drop=needed
    )


def placed_rows(
    system: System, drops: Drops, positions: ArrayLike, key: PRNGKeyArray | None = None
) -> tuple[Drops, Float[Array, "..."]]:
    """Check the three arguments against each other, and give every leaf a leading axis."""
    rows = checked_rows(system, drops, key)
    positions = checks.array("positions", positions)
    shape = system.position_shape
    if positions.shape not in (shape, (len(drops), *shape)):
        hint = ". A conventional array is not on the waveguides: solve for it in the system that is to score it"
        raise InputError(
            f"positions must have shape {shape} or {(len(drops), *shape)} for {len(drops)} drops and "
            f"{system.num_waveguides} waveguides, got {positions.shape}{hint * (positions.shape[3:] == (2,))}"
        )
    check_positions(system, positions)
    return rows, positions[None] if positions.shape == shape else positions


def check_positions(system: System, positions: Float[Array, "..."], name: str = "positions") -> None:
    """Antennas must be on their waveguide, and apart."""
    if checks.is_traced((positions, lengths_m := system.lengths_m)):
        return
    ends_m = system.far_ends_m * END_ROUNDING
    least_m, most_m = extremes(positions)
    if not 0 <= least_m <= most_m <= ends_m.min():
        ends = (
            f"{lengths_m[0]:g} m" if np.ptp(lengths_m) == 0 else f"its length, of {np.round(lengths_m, 3).tolist()} m"
        )
        checks.require(name, positions, lambda x: (x >= 0) & (x <= ends_m), f"on the waveguide, from 0 to {ends}")
    if system.antennas_per_waveguide > 1 and not checks.is_traced(system.spacing_m):
        with jax.ensure_compile_time_eval():
            xp = library_for(positions)
            gaps_m = xp.diff(xp.sort(xp.asarray(positions), axis=-1), axis=-1)
        least_m = system.spacing_m - 8 * np.finfo(gaps_m.dtype).eps * lengths_m.max()
        demand = f"at least min_spacing_m = {system.spacing_m:g}"
        checks.require(f"the gap between neighbouring {name}", gaps_m, lambda gap: gap >= least_m, demand)


def check_junctions(system: System, positions: Float[Array, "..."], name: str = "positions") -> None:
    """Antennas that serve users together must be apart across waveguides too."""
    if may_meet(system) and not checks.is_traced((system, positions)):
        with jax.ensure_compile_time_eval():
            spare_m = _spare_across_m(system.replace_unchecked(propagation=None), jnp.asarray(positions))
        demand = f"at least 0, to keep min_spacing_m = {system.spacing_m:g} from the antennas of other waveguides"
        checks.require(f"the room to spare around {name}", spare_m, lambda spare: spare >= 0, demand)


@jax.jit
def _spare_across_m(system: System, positions: Float[Array, "..."]) -> Float[Array, "..."]:
    rows_m = positions if system.antennas_per_waveguide > 1 else positions[..., None]
    return (gaps_across_m(system, rows_m) - least_gap_m(system)).reshape(positions.shape)


def placement_bytes(system: System, drops: Drops) -> int:
    """Rough memory for scoring one placement in one drop."""
    antennas, users = int(np.prod(system.position_shape)), drops.num_users * system.antennas_per_user
    # The smooth model is there to be differentiated, which keeps something of every obstacle.
    smoothed = 0 if system.sharpness_per_m is None else 3 * count_parts(drops.obstacles)
    subcarriers = 1 if system.band is None else system.band.subcarriers
    filters = 2 * users * (system.antennas_per_user - 1)
    return 64 * subcarriers * (antennas + users + filters) ** 2 + 16 * max(own_numbers(drops.obstacles), smoothed)


def _line_of_sight(system: System, row: tuple[Drops, Float[Array, "K ..."]]) -> Bool[Array, "K ... M"]:
    drop, positions = row
    return jnp.moveaxis(is_clear(system, drop, placed(system, actual_positions(system, drop, positions))), 0, -1)


def _channel(system: System, row: tuple[Drops, Float[Array, "K ..."], Radiating]) -> Complex[Array, "..."]:
    drop, positions, radiating = row
    radiators = radiators_at(system, actual_positions(system, drop, positions), **radiating)
    return as_users_see(system, drop_channel(system, drop, radiators).gains)


def _estimate(system: System, row: tuple[Drops, Float[Array, "K ..."], Radiating]) -> Complex[Array, "..."]:
    if not error_sources(system):
        return _channel(system, row)
    drop, positions, radiating = row

    def channel_at(system: System, drop: Drops, positions: Float[Array, "K ..."]) -> Channel:
        return drop_channel(system, drop, radiators_at(system, positions, **radiating))

    belief, ended = believed_drop(system, drop), actual_positions(system, drop, positions)
    knowledge = true_and_known(system, channel_at, drop, belief, ended, true_errors(system, drop, ()))[1]
    return as_users_see(system, knowledge.estimate.gains)


def with_candidates(system: System, candidates_m: Float[Array, "... C"]) -> tuple[System, Float[Array, "... K C"]]:
    """The system with an antenna at every candidate, and their positions."""
    count, num_waveguides = candidates_m.shape[-1], system.num_waveguides
    if system.antennas_per_waveguide not in (1, count):
        raise InputError(
            f"antennas_per_waveguide = {system.antennas_per_waveguide} conflicts with switching {count} candidates, "
            "which decides how many are on; leave it at 1"
        )
    if count < 2 or candidates_m.shape[-2:-1] not in ((), (num_waveguides,)):
        raise InputError(
            f"candidates must have shape (C,) or ({num_waveguides}, C) with C at least 2, got {candidates_m.shape}"
        )
    if candidates_m.ndim == 1:
        candidates_m = jnp.broadcast_to(candidates_m, (num_waveguides, count))
    return system.replace_unchecked(antennas_per_waveguide=count), candidates_m


def with_radiators(
    system: System, drops: Drops, positions: ArrayLike, active: ArrayLike | None, shares: ArrayLike | None
) -> tuple[System, PyTree, Radiating]:
    """A caller's `active` or `shares` with a drop axis, and the system and the positions that go with them."""
    if active is None and shares is None:
        return system, positions, {}
    checks.instance("system", system, System)
    checks.instance("drops", drops, Drops)
    if shares is None:
        system, positions = with_candidates(system, jnp.atleast_1d(checks.array("positions", positions)))
        flags = _for_each_drop("active", jnp.asarray(active), system, drops)
        checks.require("active", jnp.asarray(active), lambda flag: (flag == 0) | (flag == 1), "true or false")
        return system, positions, {"active": flags.astype(bool)}
    if active is not None:
        raise InputError("give active or shares, not both: an antenna with a share of 0 is off")
    check_shares_are_free(system)
    shares = checks.array("shares", shares, at_least=0)
    rows = _for_each_drop("shares", shares, system, drops)
    with jax.ensure_compile_time_eval():
        totals = shares if system.antennas_per_waveguide == 1 else shares.sum(axis=-1)
    checks.require("the sum of shares", totals, lambda total: total <= 1 + SHARES_ROUNDING, "at most 1 on a waveguide")
    return system, positions, {"shares": rows}


def check_shares_are_free(system: System) -> None:
    if system.coupled_share is not None:
        raise InputError("coupled_share fixes each antenna's share of the power; leave it out to choose the shares")


def _for_each_drop(name: str, values: Array, system: System, drops: Drops) -> Array:
    if values.shape not in (shape := system.position_shape, (len(drops), *shape)):
        raise InputError(f"{name} must have shape {shape} or {(len(drops), *shape)}, got {values.shape}")
    return values.reshape(-1, *shape)


def paths(system: System, drops: Drops, positions: ArrayLike, *, most: int | None = None) -> Paths:
    """Every path from each antenna to each user, as `Paths` whose fields start with (n, K, M) or (n, K, N, M).

    They are the air's part of the channel, without the waveguide's phase and loss. Arguments are those of
    `line_of_sight`. `most` is the room for each link's paths, and by default as much as is needed. Under `jax.jit` that
    cannot be known, so it is 64, and a link that has more gets amplitudes of NaN.
    """
    rows = placed_rows(system, drops, positions)
    if system.fading is not None or system.blockage is not None:
        warn("paths leaves out the system's fading and stochastic blockage")

    def trace(room: int) -> Paths:
        links = math.prod(system.position_shape) * drops.num_users
        needed = air_of(system).working_bytes(system, drops) + 256 * room * links
        return map_drops(_paths, (system, StaticInt(room)), rows, bytes_per_drop=needed)

    found = trace(USUAL_PATHS if most is None else checks.count("most", most, at_most=10**6))
    if checks.is_traced(found):
        return found
    needed = max(1, int(found.num_paths.max()))
    if most is not None:
        if needed > most:
            raise InputError(f"a link has {needed} paths, which most = {most} has no room for")
        return found
    found = found if needed <= USUAL_PATHS else trace(1 << (needed - 1).bit_length())
    return Paths(
        found.length_m[..., :needed], found.amplitude[..., :needed], found.points_m[..., :needed, :, :], found.num_paths
    )


def _paths(shared: tuple[System, StaticInt], row: tuple[Drops, Float[Array, "K ..."]]) -> Paths:
    (system, room), (drop, positions) = shared, row
    antennas = placed(system, actual_positions(system, drop, positions))
    found = air_of(system).paths(links_of(system, drop, antennas), int(room))
    found = found._replace(amplitude=jnp.where(found.num_paths[..., None] > int(room), jnp.nan, found.amplitude))
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, positions.ndim), found)
