"""What methods and `solve` return."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.engine.arithmetic import short_sum
from jaxpinch.engine.records import Record
from jaxpinch.radio.rates import meets_target
from jaxpinch.scene.system import System


class Placement(NamedTuple):
    """One drop's antenna positions, with the iterations they took and whether those converged."""

    positions: Float[Array, "K ..."]
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True


class Solution(Record):
    """Results for n drops. An infeasible drop keeps its real rates.

    Attributes:
        positions: The x of each antenna in metres, (n, K).
        precoder: In √W, (n, K, M).
        rates: Each user's rate in bit/s/Hz, (n, M).
        sum_rate: (n,).
        feasible: Whether every user has the target rate, (n,).
        assignment: Each user's waveguide, (n, M), from methods that give a user one; else None.
        iterations: The beamformer's iterations, (n,); 0 for one in closed form.
        placement_iterations: The method's sweeps or steps, (n,).
        converged: Whether both met their convergence tests rather than a limit, (n,).
        history: From `bcd-ao`, the sum rate at the start and after each sweep; else None.
    """

    positions: Float[Array, "..."]
    precoder: Complex[Array, "... K M"]
    rates: Float[Array, "... M"]
    sum_rate: Float[Array, "..."]
    feasible: Bool[Array, "..."]
    assignment: Int[Array, "... M"] | None
    iterations: Int[Array, "..."]
    placement_iterations: Int[Array, "..."]
    converged: Bool[Array, "..."]
    history: Float[Array, "... sweeps"] | None


def make_solution(
    system: System, placement: Placement, precoder: Complex[Array, "K M"], rates: Float[Array, " M"], **extras: Any
) -> Solution:
    """One drop's solution, from a precoder of unit power."""
    fields: dict[str, Any] = {
        "assignment": None,
        "history": None,
        "iterations": jnp.int32(0),
        "placement_iterations": jnp.asarray(placement.iterations, jnp.int32),
        "converged": jnp.asarray(placement.converged),
    }
    return Solution(
        positions=placement.positions,
        precoder=precoder * jnp.sqrt(system.power_w),
        rates=rates,
        sum_rate=short_sum(rates),
        feasible=meets_target(rates, system.target_rate),
        **fields | extras,
    )
