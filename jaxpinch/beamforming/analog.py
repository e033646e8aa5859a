"""Phase shifters between K radio chains and E antennas. Every chain reaches every antenna."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from jaxpinch.engine import loops, power_of, reciprocal, root
from .kernels.linear_algebra import product

Basis = Complex[Array, "E K"]
"""Orthonormal columns that span the chains' beams, so that a precoder's power is the power that is radiated."""


def analog_options(channel: Complex[Array, "E R"], num_chains: int) -> Complex[Array, "options E K"]:
    """Beams at the receivers who gain most from one. If the chains are too few, also beams that receivers share."""
    num_receivers, matched = channel.shape[1], channel.conj()
    options = [_aimed(matched, num_chains)]
    if num_receivers > num_chains:
        groups = jnp.arange(num_receivers)[:, None] % num_chains == jnp.arange(num_chains)
        options.append(_aimed(product(_normalised(matched), groups.astype(matched.dtype)), num_chains))
    return jnp.stack(options)


def behind(basis: Basis, channel: Complex[Array, "F E M"]) -> Complex[Array, "F K M"]:
    """The channel as the chains see it."""
    return product(basis.T, channel)


def _aimed(wanted: Complex[Array, "E R"], num_chains: int) -> Basis:
    """Each chain takes the phases of the beam that the earlier ones miss most, or of what they still miss of it."""

    def add(chain: Int[Array, ""], state: tuple[Basis, Bool[Array, " R"]]) -> tuple[Basis, Bool[Array, " R"]]:
        basis, has_chain = state
        missed = _beyond(basis, wanted)
        chosen = power_of(missed).sum(axis=0).argmax()
        shifts = jnp.exp(1j * jnp.angle(jnp.where(has_chain, missed, wanted)[:, chosen]))[:, None]
        # Twice, since rounding is all that is left of a beam that the earlier ones span.
        column = _normalised(_beyond(basis, _normalised(_beyond(basis, shifts))))
        is_new = power_of(product(basis.T.conj(), column)).sum() < jnp.finfo(float).eps
        return basis.at[:, chain].set(column[:, 0] * is_new), has_chain.at[chosen].set(True)

    start = (jnp.zeros((len(wanted), num_chains), wanted.dtype), jnp.zeros(wanted.shape[1], bool))
    return loops.fori_loop(0, num_chains, add, start)[0]


def _beyond(basis: Basis, beams: Complex[Array, "E n"]) -> Complex[Array, "E n"]:
    return beams - product(basis, product(basis.T.conj(), beams))


def _normalised(beams: Complex[Array, "E n"]) -> Complex[Array, "E n"]:
    return beams * root(reciprocal(power_of(beams).sum(axis=0)))
