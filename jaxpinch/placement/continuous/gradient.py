"""Gradient ascent through the smooth model."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.beamforming.linear import RZF
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import select
from jaxpinch.engine.plugins import as_pytree
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError
from jaxpinch.placement.continuous.simple import Closest
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.radio.rates import merit, soft_shortfall
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import make_legal
from jaxpinch.scene.system import System

SHORTFALL_WEIGHT = 5.0
SHORTFALL_TEMPERATURE = 0.1


class Gradient(Record):
    """Adam on the sum rate, with shadows that start soft and harden as the steps shrink.

    Every iterate is scored on the exact model and the best is kept, so the result is never worse
    than the start. With WMMSE, the ascent follows its starting point, regularised ZF, whose
    derivative costs a small fraction as much.

    Attributes:
        steps: Ascent steps.
        start: The method that gives the first positions, such as `Closest()` or a policy.
        first_step_m: The learning rate at the start. It falls geometrically.
        last_step_m: The learning rate at the end.
        first_sharpness_per_m: The sharpness of shadow edges at the start. It rises geometrically.
        last_sharpness_per_m: The sharpness at the end.
    """

    steps: int = static(default=100)
    start: Any = None
    first_step_m: float = 1.0
    last_step_m: float = 1e-3
    first_sharpness_per_m: float = 1.0
    last_sharpness_per_m: float = 100.0

    def __post_init__(self) -> None:
        checks.count_fields(self, "steps")
        checks.number_fields(self, "first_step_m", "last_step_m", above=0)
        checks.number_fields(self, "first_sharpness_per_m", "last_sharpness_per_m", above=0)
        if self.start is not None and not callable(self.start):
            raise InputError(f"start must be a method object such as jaxpinch.Closest(), got {self.start!r}")
        self._set(start=as_pytree(self.start or Closest()))

    def check(self, system: System, drops: Drops) -> None:
        """Refuse what the starting method refuses."""
        if hasattr(self.start, "check"):
            self.start.check(system, drops)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem = jax.lax.stop_gradient(problem)
        system = problem.system
        proxy = problem._with(beamformer=RZF()) if isinstance(problem.beamformer, WMMSE) else problem
        adam = optax.scale_by_adam(b2=0.9)

        def objective(positions: Float[Array, "K ..."], sharpness_per_m: Float[Array, ""]) -> Float[Array, ""]:
            rates = proxy._with(system=system._with(sharpness_per_m=sharpness_per_m)).evaluate(positions).rates
            return (rates - SHORTFALL_WEIGHT * soft_shortfall(rates, system.target_rate, SHORTFALL_TEMPERATURE)).sum()

        def ascend(state: Any, fraction: Float[Array, ""]) -> Any:
            positions, moments, best = state
            sharpness = (
                self.first_sharpness_per_m * (self.last_sharpness_per_m / self.first_sharpness_per_m) ** fraction
            )
            direction, moments = adam.update(jax.grad(objective)(positions, sharpness), moments)
            step_m = self.first_step_m * (self.last_step_m / self.first_step_m) ** fraction
            positions = make_legal(system, positions + step_m * direction)
            score = proxy.merit(positions)
            return (positions, moments, select(score > best[1], (positions, score), best)), None

        first = self.start(problem, key) if problem.start is None else problem.start
        first = make_legal(system, getattr(first, "positions", first).astype(float))
        state = (first, adam.init(first), (first, jnp.array(-jnp.inf)))
        (_, _, (last, _)), _ = jax.lax.scan(ascend, state, jnp.linspace(0, 1, self.steps))
        both = jax.vmap(problem.evaluate)(jnp.stack([first, last]))
        improved = (jnp.diff(both.sum_rate) > 0) & (jnp.diff(merit(both.sum_rate, both.feasible)) > 0)
        return Placement(jnp.where(improved[0], last, first), self.steps)
