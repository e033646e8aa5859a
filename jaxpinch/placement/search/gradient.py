"""Gradient ascent through the smooth model."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpinch.beamforming.linear import RZF
from jaxpinch.beamforming.wmmse import starting_rates
from jaxpinch.engine import Number, checks, loops
from jaxpinch.errors import InputError
from jaxpinch.objectives import soft_shortfall, sum_rate
from jaxpinch.placement.baselines.simple import Closest
from jaxpinch.placement.method import Method, as_method, as_placement
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.scene import Drops, System, error_sources, make_legal
from .by_update import is_crowded

SHORTFALL_WEIGHT = 5.0
SHORTFALL_TEMPERATURE = 0.1


class Gradient(Method):
    """Adam on the objective, with shadows that start soft and harden as the steps shrink.

    The beamformer scores every iterate on the exact model and the best is kept, so the result is
    never worse than the start. For the sum rate with WMMSE, the ascent follows WMMSE's starting point, which is
    smoother and cheaper.

    Attributes:
        steps: Ascent steps.
        start: The method that gives the first positions, such as `Closest()` or a policy.
        first_step_m: The learning rate at the start. It falls geometrically.
        last_step_m: The learning rate at the end.
        first_sharpness_per_m: The sharpness of shadow edges at the start. It rises geometrically.
        last_sharpness_per_m: The sharpness at the end.
    """

    steps: int = checks.field(checks.count, 100)
    start: Any = None
    first_step_m: float = checks.field(checks.number, 1.0, above=0)
    last_step_m: float = checks.field(checks.number, 1e-3, above=0)
    first_sharpness_per_m: float = checks.field(checks.number, 1.0, above=0)
    last_sharpness_per_m: float = checks.field(checks.number, 100.0, above=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start is not None and not callable(self.start):
            raise InputError(f"start must be a method object such as jaxpinch.Closest(), got {self.start!r}")
        self.set_checked(start=as_method(self.start or Closest()))

    def check(self, system: System, drops: Drops) -> None:
        """Refuse what the starting method refuses."""
        self.start.check(system, drops)

    @property
    def evaluations_at_once(self) -> int:
        return self.steps

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem = jax.lax.stop_gradient(problem)
        system, score = problem.system, problem.goal.objective.score
        adam = optax.scale_by_adam(b2=0.9)

        def objective(positions: Float[Array, "K ..."], sharpness_per_m: Float[Array, ""]) -> Float[Array, ""]:
            smooth = problem.replace_unchecked(system=system.replace_unchecked(sharpness_per_m=sharpness_per_m))
            value, rates, excess = _to_climb(smooth, positions)
            shortfall = soft_shortfall(rates, system.target_rate, SHORTFALL_TEMPERATURE).sum()
            return score(value) - SHORTFALL_WEIGHT * (shortfall + excess)

        def ascend(state: PyTree, fraction: Float[Array, ""]) -> PyTree:
            positions, moments = state
            hardening = self.last_sharpness_per_m / self.first_sharpness_per_m
            sharpness = self.first_sharpness_per_m * hardening**fraction
            direction, moments = adam.update(
                jnp.nan_to_num(jax.grad(objective)(positions, sharpness), posinf=0, neginf=0), moments
            )
            step_m = self.first_step_m * (self.last_step_m / self.first_step_m) ** fraction
            positions = make_legal(system, positions + step_m * direction)
            return (positions, moments), positions

        first = self.start(problem, key) if problem.start is None else problem.start
        first = as_placement(system, first).positions
        _, path = loops.scan(ascend, (first, adam.init(first)), jnp.linspace(0, 1, self.steps))
        path = jnp.concatenate([first[None], path])
        scored = jax.vmap(problem.evaluate)(path)
        scores = jax.vmap(score)(scored.value)
        # A limit that the start misses is worth a lower score.
        is_no_worse = (scores >= scores[0]) | (scored.excess is not None and scored.excess[0] > 0)
        merits = jnp.where(is_no_worse, jax.vmap(problem.merit_of)(scored), -jnp.inf)
        return Placement(path[merits.argmax()], self.steps)


def _to_climb(
    problem: Problem, positions: Float[Array, "K ..."]
) -> tuple[Float[Array, ""], Float[Array, " M"], Number]:
    """A value, its rates, and how far it misses any limits."""
    if problem.traits.beams == "select" and problem.scheme.keeps_own_powers:
        has_one_channel = problem.system.band is None and not error_sources(problem.system)
        if is_crowded(problem) and problem.traits.converges and has_one_channel:
            rates = starting_rates(problem.channel(positions), problem.system.target_rate * problem.traits.holds_target)
            return sum_rate(rates), rates, 0
        problem = problem.replace_unchecked(beamformer=RZF(), objective=None)
    solution = problem.evaluate(positions)
    return solution.value, solution.rates, 0 if solution.excess is None else solution.excess
