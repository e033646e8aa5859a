"""Beams to start from. An objective that is not concave has an optimum for each choice of whom to serve or avoid."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.kernels.linear_algebra import solve_with_noise
from jaxpinch.beamforming.kernels.starts import most_promising
from jaxpinch.beamforming.optimiser.streams import all_receivers, covariances
from jaxpinch.beamforming.scheme import of_unit_length
from jaxpinch.beamforming.streams import Matrix
from jaxpinch.engine.arithmetic import power_of
from jaxpinch.objectives.delivery import arriving
from jaxpinch.objectives.goal import Goal
from jaxpinch.radio.rates import required_sinr

FAINT = 0.03
"""The amplitude of what a start does not favour. From zero, a stream would have no slope to grow by."""


def user_beams(known: Matrix, goal: Goal) -> Complex[Array, "starts K M"]:
    """MMSE beams: of equal power, for the most promising users, avoiding the other receivers, and for the strongest."""
    num_users, receivers = known.shape[1], all_receivers(known, goal)
    equal, strength = jnp.full(num_users, 1 / num_users), power_of(known).sum(axis=0)
    favoured = most_promising(known, required_sinr(goal.target_rate))
    strongest = (jnp.arange(num_users) == strength.argmax()) + 0.0
    choices = [(equal, 0.0), (favoured, 0.0), (strongest, 0.0)]
    if receivers.shape[1] > num_users:
        choices += [(equal, 1.0), (strongest, 1.0)]

    def beams(powers: Float[Array, " M"], avoiding: Float[Array, ""]) -> Matrix:
        uplink = jnp.append(powers, jnp.full(receivers.shape[1] - num_users, avoiding))
        faint = FAINT**2 / jnp.maximum(strength, 1)
        return mmse_beams(receivers, uplink)[:, :num_users] * jnp.sqrt(powers + faint)

    return jax.vmap(beams)(*(jnp.array(column) for column in zip(*choices, strict=True)))


def mmse_beams(receivers: Complex[Array, "K R"], uplink: Float[Array, " R"]) -> Complex[Array, "K R"]:
    return of_unit_length(solve_with_noise(covariances(receivers, uplink[:, None])[0], receivers.conj()))


def extra_beams(known: Matrix, count: int) -> Complex[Array, "K S"]:
    """Beams in no special direction that the users hardly hear."""
    covariance = covariances(known, jnp.ones((known.shape[1], 1)))[0]
    beams = solve_with_noise(covariance, scattered(len(known), count))
    beams = of_unit_length(beams)
    return beams / jnp.sqrt(1 + power_of(arriving(known, beams)).max(axis=0))


def scattered(rows: int, columns: int) -> Complex[Array, "rows columns"]:
    """Fixed phases with no pattern, so that results need no key."""
    turns = np.sqrt(2) * np.arange(1, rows * columns + 1).reshape(rows, columns) ** 2
    return jnp.asarray(np.exp(2j * np.pi * turns) / rows**0.5)
