"""What methods and `solve` return."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from jaxpinch.beamforming.streams import Transmission
from jaxpinch.channels.feeds import couplings_of
from jaxpinch.engine import Record
from jaxpinch.objectives import Goal, Verdict, sum_rate
from jaxpinch.scene.drops import selector


class Placement(NamedTuple):
    """One drop's antenna positions, with the iterations they took and whether those converged."""

    positions: Float[Array, "K ..."]
    iterations: int | Int[Array, ""] = 0
    converged: bool | Bool[Array, ""] = True


class Shortlist(NamedTuple):
    """Placements of one drop for the exact merit to choose from. Ties go to the first."""

    options: Float[Array, "options K ..."]
    iterations: int | Int[Array, ""] = 0


class Solution(Record):
    """Results for n drops. An infeasible drop keeps its real rates. They index as `Drops` do: `solution[mask]`.

    Attributes:
        positions: Each antenna's distance from its feed in metres, (n, K).
        precoder: In √W, (n, K, M), or (n, F, K, M) over a `Band`. Several antennas for a user add a last axis.
        rates: Each user's rate in bit/s/Hz, (n, M).
        sum_rate: (n,).
        feasible: Whether the target rate and every limit are kept, within the budget and with no NaN, (n,).
        assignment: Each user's waveguide, (n, M), from methods that give a user one; else None.
        iterations: The beamformer's iterations, (n,); 0 for one in closed form.
        placement_iterations: The method's sweeps or steps, (n,).
        converged: Whether both met their convergence tests rather than a limit, (n,).
        history: From `bcd-ao`, the sum rate at the start and after each sweep; else None.
        value: The objective's, in its own unit, (n,). With none given, it is the sum rate.
        power_w: The power spent, (n,).
        active: From `Activation`, which of the candidates in `positions` are on, (n, K, C); else None.
        merit: The rank of these positions, where the fields above do not settle it; else None.
        extra_streams: Probing, jamming, energy or common streams in √W, (n, K, S), from the optimiser; else None.
        metrics: For an objective of the whole delivery, its value and each limit's by name, each (n,).
        excess: With them, how far the limits are missed, (n,). Each adds about the natural logarithm of its ratio.
        shares: Each antenna's share of its waveguide's power, (n, K, N), if they were given or chosen; else None.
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
    value: Any = None
    power_w: Any = None
    active: Bool[Array, "... K C"] | None = None
    merit: Float[Array, "..."] | None = None
    extra_streams: Complex[Array, "... K S"] | None = None
    metrics: dict[str, Any] = dataclasses.field(default_factory=dict)
    excess: Float[Array, "..."] | None = None
    shares: Float[Array, "..."] | None = None

    def __len__(self) -> int:
        return len(self.sum_rate)

    def __getitem__(self, index: Any) -> Self:
        if isinstance(index, tuple):
            raise IndexError("a Solution takes one index, of drops; index solution.rates for users")
        places = selector(index, len(self), "drops")
        return jax.tree.map(lambda leaf: leaf[places], self)

    @property
    def couplings(self) -> Float[Array, "..."] | None:
        """With `shares`, what each antenna must take of the power that reaches it. That is what a builder sets."""
        if self.shares is None or self.shares.ndim <= self.rates.ndim:
            return self.shares
        return couplings_of(self.positions, self.shares)


def make_solution(goal: Goal, placement: Placement, sent: Transmission, **extras: PyTree) -> Solution:
    """One drop's solution."""
    fields: dict[str, Any] = {"history": None, "assignment": sent.assignment}
    verdict = sent.verdict or Verdict(goal.value(sent.rates, sent.power), sum_rate(sent.rates), jnp.zeros(()), {})
    merit = sent.estimate if sent.estimate is not None or sent.verdict is None else goal.rank(verdict, sent.rates)
    precoder, extra_streams = jax.tree.map(
        lambda beams: beams * jnp.sqrt(goal.budget_w), (sent.precoder, sent.extra_streams)
    )
    return Solution(
        positions=placement.positions,
        precoder=precoder,
        rates=sent.rates,
        sum_rate=verdict.sum_rate,
        feasible=goal.is_met(verdict, sent.rates),
        iterations=jnp.asarray(sent.iterations, jnp.int32),
        placement_iterations=jnp.asarray(placement.iterations, jnp.int32),
        converged=jnp.asarray(placement.converged) & sent.converged,
        value=verdict.value,
        power_w=sent.power * goal.budget_w,
        merit=merit,
        extra_streams=extra_streams,
        metrics=verdict.metrics,
        excess=verdict.excess if verdict.metrics else None,
        **fields | extras,
    )


def with_placement(solution: Solution, placement: Placement) -> Solution:
    converged = solution.converged & placement.converged
    return solution.replace_unchecked(placement_iterations=placement.iterations, converged=converged)


def only_if(is_sound: Bool[Array, ""] | bool, solution: Solution) -> Solution:
    """What breaks a rule of the problem is neither feasible nor converged."""
    merit = None if solution.merit is None else jnp.where(is_sound, solution.merit, -jnp.inf)
    feasible, converged = solution.feasible & is_sound, solution.converged & is_sound
    return solution.replace_unchecked(feasible=feasible, converged=converged, merit=merit)
