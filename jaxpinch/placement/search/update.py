"""Rank many positions of one antenna at once, without running a beamformer. Agents learn from these rough rates too.

By duality, the SINRs of an MMSE uplink with powers q can be had in the downlink with the same
total power. User m's MSE there is entry (m, m) of E = (I + Σ_k a_k·a_kᴴ)⁻¹, where a_k is row k of
the channel times √q. Moving an antenna changes one a_k, which is a rank-one update of E.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxpinch.channels import Antennas, link_gains, rate, share_radiated_in_all
from jaxpinch.engine import SHORT_AXIS, loops, on_cpu, power_of, short_sum
from jaxpinch.placement.problem import Problem

Errors = Complex[Array, "M M"]


def with_row(errors: Errors, row: Complex[Array, " M"]) -> Errors:
    """Sherman-Morrison."""
    image = short_sum(errors * row, 1)
    return errors - image[:, None] * image.conj() * (1 / (1 + abs(short_sum((row.conj() * image).real))))


def errors_without(rows: Complex[Array, "K M"], waveguide: Int[Array, ""] | int) -> Errors:
    """E for all rows but one. It is built afresh, since taking a row out again would cancel."""
    others = jnp.roll(rows, -waveguide, axis=0)[1:]
    start, unroll = jnp.eye(rows.shape[1], dtype=rows.dtype), 1 if on_cpu() else SHORT_AXIS
    return loops.scan(lambda errors, row: (with_row(errors, row), None), start, others, unroll=unroll)[0]


def sinr_with_each(errors: Errors, rows: Complex[Array, "M C"]) -> Float[Array, "M C"]:
    """The uplink SINRs if each column of `rows` were the missing row."""
    num_users = len(errors)
    if on_cpu() or num_users > SHORT_AXIS:
        # In real form, where the matrix product runs at full speed.
        matrix = jnp.block([[errors.real, -errors.imag], [errors.imag, errors.real]])
        planes = jnp.concatenate([rows.real, rows.imag])
        images = jnp.matmul(matrix, planes, precision="highest")
        heard, powers = short_sum(planes * images), images[:num_users] ** 2 + images[num_users:] ** 2
    else:  # User by user, which an accelerator does in one kernel.
        by_user = [short_sum(row[:, None] * rows) for row in errors]
        heard = functools.reduce(jnp.add, ((row.conj() * image).real for row, image in zip(rows, by_user, strict=True)))
        powers = jnp.stack(list(map(power_of, by_user)))
    return _sinr(jnp.diagonal(errors).real[:, None] - powers * (1 / (1 + abs(heard))))


def uplink_sinr(errors: Errors) -> Float[Array, " M"]:
    return _sinr(jnp.diagonal(errors).real)


def coupling(errors: Errors) -> Float[Array, "M M"]:
    """Entry (m, i): the nats that user m loses as the logarithm of user i's power grows."""
    return jnp.where(jnp.eye(len(errors), dtype=bool), 0, power_of(errors)) * (1 + uplink_sinr(errors))[:, None]


def _sinr(mse: Float[Array, "..."]) -> Float[Array, "..."]:
    """As a quotient. XLA would merge a last "− 1" with the tiny number that `inverse` adds, and then divide by zero."""
    mse = jnp.clip(mse, jnp.finfo(mse.dtype).eps, 1)
    return (1 - mse) / mse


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
