"""A sum rate with no ripple, to learn through.

Over random phases, the mean of det(I + p·H·Hᴴ) is a sum over all ways of pairing waveguides with users, of the product
of the pairs' SNRs. Belief propagation estimates its logarithm from the links' powers alone.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpinch.channels import air_of, links_of, placed, placement_bytes, radiators_at
from jaxpinch.channels.batch import placed_rows
from jaxpinch.channels.feeds import feed_powers
from jaxpinch.engine import checks, from_db, loops, map_drops, root
from jaxpinch.scene import Drops, System, at_receive_antennas

ROUNDS = 8


def smooth_sumrate(
    system: System, drops: Drops, positions: ArrayLike, *, sharpness_per_m: float = 2.0
) -> Float[Array, " n"]:
    """An estimate of each drop's sum rate in bit/s/Hz, whose gradient in the positions a network can follow.

    The gradient of `batch_sumrate` follows the phases' ripple, which changes within a centimetre. This one follows
    distance and the edges of shadows. It is about the capacity with equal powers, in the mean over all phases and any
    fading, and exact for one user in the clear. It knows no target and no errors, so score with `batch_sumrate`.

    Args:
        system: The room and its waveguides. Under `Multipath`, the paths add in power and shadows keep hard edges.
        drops: n drops.
        positions: As in `evaluate`.
        sharpness_per_m: That of the shadows' edges, unless the system has its own.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> print(f"{jp.smooth_sumrate(system, drops, positions=[6])[0]:.2f} bit/s/Hz")
        26.79 bit/s/Hz
    """
    rows, sharpness_per_m = (
        placed_rows(system, drops, positions),
        checks.number("sharpness_per_m", sharpness_per_m, above=0),
    )
    if system.sharpness_per_m is None:
        system = system.replace_unchecked(sharpness_per_m=sharpness_per_m)
    needed = ROUNDS * placement_bytes(system, drops) + air_of(system).working_bytes(system, drops)
    return map_drops(_smooth_sumrate, system, rows, bytes_per_drop=needed)


def _smooth_sumrate(system: System, row: tuple[Drops, Float[Array, "K ..."]]) -> Float[Array, ""]:
    (drop, positions), bare = row, system.replace_unchecked(fading=None, blockage=None)
    antennas, shares = placed(bare, positions), radiators_at(system, positions).shares
    links = links_of(bare, at_receive_antennas(system, drop), antennas)
    powers = direct = links.model.mean_powers(links)
    if system.blockage is not None:
        powers *= system.blockage.chance_clear(links.length_m)
    if system.fading is not None:
        k_factor, scattered = (
            from_db(system.fading.k_factor_db),
            links.model.scattering_amplitudes(links, root(direct) + 0j),
        )
        powers = (k_factor * powers + scattered**2) / (k_factor + 1)
    gains = ((powers * feed_powers(system, antennas)).reshape(-1, *shares.shape) * shares).sum(axis=2)
    return _log2_of_pairings(gains * system.transmit_snr / min(gains.shape))


def _log2_of_pairings(snr: Float[Array, "M K"]) -> Float[Array, ""]:
    def free(offers: Float[Array, "a b"]) -> Float[Array, "a b"]:
        """The chance that no other column takes each row. They are summed, as a difference would cancel."""
        return 1 / (1 + (offers[:, None] * (1 - jnp.eye(offers.shape[1]))).sum(axis=2))

    waveguides = loops.fori_loop(0, ROUNDS, lambda _, last: free((snr * free(snr * last)).T).T, jnp.ones_like(snr))
    users = free(snr * waveguides)
    by_users, by_waveguides = (snr * waveguides).sum(axis=1), (snr * users).sum(axis=0)
    nats = jnp.log1p(by_users).sum() + jnp.log1p(by_waveguides).sum() - jnp.log1p(snr * users * waveguides).sum()
    return nats / jnp.log(2.0)
