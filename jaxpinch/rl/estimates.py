"""Rough rewards of many positions of one antenna, from MMSE beams of equal power."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.placement.problem import Problem
from jaxpinch.placement.sum_rate.rank_one import Errors, sinr_with_each
from jaxpinch.radio.links import Antennas, link_gains, share_radiated_in_all
from jaxpinch.radio.rates import rate
from jaxpinch.rl.environment import reward_of


def power_of_a_user(problem: Problem) -> Float[Array, ""]:
    """Over the noise."""
    return problem.system.transmit_snr * share_radiated_in_all(problem.system) / problem.drop.num_users


def equal_power_rows(problem: Problem, antennas: Antennas) -> Complex[Array, "M ..."]:
    return link_gains(problem.system, problem.drop, antennas) * jnp.sqrt(power_of_a_user(problem))


def estimated_rewards(problem: Problem, reward: Any, errors: Errors, rows: Complex[Array, "M C"]) -> Float[Array, " C"]:
    """`errors` are those without the antenna, and each column of `rows` is one of its positions."""
    goal = problem.goal
    rates = rate(sinr_with_each(errors, rows)).T
    return jax.vmap(lambda rates: reward_of(reward, goal, rates, goal.value(rates, jnp.ones(()))))(rates)
