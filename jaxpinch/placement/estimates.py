"""Rough rates for many positions of one antenna, from MMSE beams of equal power. Agents learn from them."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.placement.problem import Problem
from jaxpinch.placement.rank_one.update import errors_without, sinr_with_each
from jaxpinch.radio.feeds import Antennas, share_radiated_in_all
from jaxpinch.radio.links import link_gains
from jaxpinch.radio.rates import rate


def power_of_a_user(problem: Problem) -> Float[Array, ""]:
    """Over the noise."""
    return problem.system.transmit_snr * share_radiated_in_all(problem.system) / problem.drop.num_users


def equal_power_rows(problem: Problem, antennas: Antennas) -> Complex[Array, "M ..."]:
    return link_gains(problem.system, problem.drop, antennas) * jnp.sqrt(power_of_a_user(problem))


def rates_with_each(
    rows: Complex[Array, "K M"], waveguide: Int[Array, ""], options: Complex[Array, "M C"]
) -> tuple[Float[Array, "C M"], Float[Array, " M"]]:
    """With each option in place of one waveguide's row, and each user's MSE without that waveguide."""
    errors = errors_without(rows, waveguide)
    return rate(sinr_with_each(errors, options)).T, jnp.diagonal(errors).real
