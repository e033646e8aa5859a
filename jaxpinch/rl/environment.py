"""The paper's contextual bandit as a pure functional environment."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpinch.beamforming.serving import check_serving, resolve_beamformer
from jaxpinch.engine import checks
from jaxpinch.engine.plugins import as_pytree, resolve
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError
from jaxpinch.placement.methods import resolve_method
from jaxpinch.placement.problem import Problem, goal_of
from jaxpinch.placement.solution import Solution
from jaxpinch.placement.solve import place
from jaxpinch.radio.beliefs import believed_drop
from jaxpinch.radio.objectives import Goal, resolve_objective, sum_rate
from jaxpinch.radio.rates import soft_shortfall
from jaxpinch.scene.drops import Drops, checked_rows, one_drop
from jaxpinch.scene.layouts import RandomLayout
from jaxpinch.scene.sampling import Recipe, draw_drop, make_recipe
from jaxpinch.scene.spacing import make_legal
from jaxpinch.scene.system import System

HIGHEST_OBSERVED = 1e3
"""Stands for an infinite loss."""
POINT_FIELDS = ("centers", "vertices", "starts", "ends")
"""The fields of obstacles that are places in the room."""
INFO = ("sum_rate", "rates", "feasible", "value", "power_w", "positions")


class PenalizedSumRate(Record):
    """The paper's reward: Σ R_m − weight·Σ τ·log(1 + exp((R_t − R_m)/τ)).

    In an environment with an objective, its score takes the place of Σ R_m.

    Attributes:
        weight: ϱ, which the paper does not give.
        temperature: τ.
    """

    weight: float = 10.0
    temperature: float = 0.01

    def __post_init__(self) -> None:
        checks.number_fields(self, "weight", at_least=0)
        checks.number_fields(self, "temperature", above=0)

    def __call__(self, rates: Float[Array, " M"], target_rate: Float[Array, ""]) -> Float[Array, ""]:
        return sum_rate(rates) - self.penalty(rates, target_rate)

    def penalty(self, rates: Float[Array, " M"], target_rate: Any) -> Float[Array, ""]:
        return self.weight * soft_shortfall(rates, target_rate, self.temperature).sum()


def reward_of(reward: Any, goal: Goal, rates: Float[Array, " M"], value: Float[Array, ""]) -> Float[Array, ""]:
    if type(reward) is PenalizedSumRate:
        return goal.objective.score(value) - reward.penalty(rates, goal.target_rate)
    return reward(rates, goal.target_rate)


class Step(NamedTuple):
    """What `Env.step` returns."""

    observation: Float[Array, " features"]
    state: Any
    reward: Float[Array, ""]
    done: Bool[Array, ""]
    info: dict[str, Array]


def observe(drop: Drops) -> Float[Array, " features"]:
    """The paper's state, in metres: the users, then the obstacles' centres, then their sizes."""
    parts = jax.tree.leaves((drop.users, drop.obstacles))
    return jnp.nan_to_num(
        jnp.concatenate([part.ravel() for part in parts]).astype(jnp.float32), posinf=HIGHEST_OBSERVED
    )


class Env(Record):
    """An episode is one step: see a drop, choose antenna positions, get the reward.

    It is a pytree, and its methods handle one episode; `jax.vmap` and `jax.jit` them. Positions off
    the waveguide are clipped to it. With an `Uncertainty`, observations show the believed users.

    Attributes:
        system: The room and its waveguides.
        num_users: M.
        layout: As in `sample_drops`; four random pillars of radius 1 m by default.
        beamformer: As in `evaluate`.
        reward: A callable `(rates, target_rate) -> reward`.
        drops: Draw episodes from these drops, in place of `num_users` and `layout`.
        user_height_m: As in `sample_drops`.
        objective: As in `evaluate`. It sets the powers and, unless `reward` is your own, what is rewarded: its
            value, or for "min-power" the decibels below a watt.
        region: As in `sample_drops`.
    """

    system: System = System()
    num_users: int = static(default=4)
    layout: Any = RandomLayout()
    beamformer: Any = "wmmse"
    reward: Any = PenalizedSumRate()
    drops: Drops | None = None
    user_height_m: float | None = None
    objective: Any = dataclasses.field(default=None, kw_only=True)
    region: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        checks.instance("system", self.system, System)
        checks.count_fields(self, "num_users")
        if self.drops is not None:
            keyed = checked_rows(self.system, self.drops).key
            harmless = {"num_users": self.drops.num_users, "layout": None, "user_height_m": None, "region": None}
            for name, also_fine in harmless.items():
                if getattr(self, name) != also_fine:
                    checks.warn_if_set(self, name, "when it is given drops")
            self.set_checked(num_users=self.drops.num_users, layout=None, region=None)
            self.set_checked(drops=self.drops.replace_unchecked(key=keyed))
        recipe = make_recipe(self.system, self.num_users, self.layout, self.user_height_m, self.region)
        if isinstance(self.user_height_m, np.generic | np.ndarray):
            self.set_checked(user_height_m=recipe.user_height_m)
        self.set_checked(
            layout=recipe.obstacles if recipe.layout is None else recipe.layout,
            beamformer=resolve_beamformer(self.beamformer),
            reward=as_pytree(resolve("reward", self.reward, {})),
            objective=resolve_objective(self.objective),
            region=recipe.region,
        )
        check_serving(self.beamformer, goal_of(self.system, self.objective), self.system.num_waveguides, self.num_users)

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return jax.eval_shape(lambda env: env.reset(jax.random.key(0)), self)[0].size

    @property
    def highest_action(self) -> Any:
        """An action's entries run from 0 to these, which have its shape."""
        return self.system.far_ends_m * np.ones(self.system.position_shape)

    def problem(self, state: Any, key: PRNGKeyArray) -> Problem:
        """The true problem in this state of an episode."""
        return Problem(self.system, state, self.beamformer, key, objective=self.objective)

    def act(self, method: Any, state: Any, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        """The action that a method or a policy takes in this state."""
        method, problem = resolve_method(method), self.problem(state, key)
        if hasattr(method, "check"):
            method.check(self.system, jax.tree.map(lambda leaf: leaf[None], problem.drop))
        plan = place(problem, method, key)
        return plan.positions if getattr(plan, "active", None) is None else plan.active  # type: ignore[union-attr, return-value]

    def reset(self, key: PRNGKeyArray) -> tuple[Float[Array, " features"], Any]:
        """The first observation and the state of a new episode."""
        drop = self._draw(key)
        return observe(believed_drop(self.system, drop)), drop

    def step(self, key: PRNGKeyArray, state: Any, action: Float[Array, "K ..."]) -> Step:
        """Put the antennas at `action`, in metres. It does not reset when the episode is done.

        Returns `observation`, `state`, `reward`, `done` and `info`, which has `sum_rate`, `rates`, `feasible`,
        `value`, `power_w` and `positions`.
        """
        reward, info = self._score(self.serve(self.problem(state, key), action))
        return Step(observe(believed_drop(self.system, state)), state, reward, jnp.array(True), info)

    def _draw(self, key: PRNGKeyArray) -> Drops:
        key = checks.random_key(key)
        if self.drops is not None:
            return one_drop(self.drops, jax.random.randint(key, (), 0, len(self.drops)))
        layout, obstacles = (self.layout, None) if callable(self.layout) else (None, self.layout)
        return draw_drop(self.system, Recipe(self.num_users, layout, obstacles, self.user_height_m, self.region), key)[
            0
        ]

    def _checked(self, action: Any) -> Float[Array, "K ..."]:
        action = checks.array("action", action)
        if action.shape != self.highest_action.shape:
            raise InputError(f"action must have shape {self.highest_action.shape}, got {action.shape}")
        return action

    def serve(self, problem: Problem, action: Any) -> Solution:
        return problem.evaluate(make_legal(self.system, self._checked(action)))

    def _score(self, solution: Solution) -> tuple[Array, dict[str, Array]]:
        info = {name: getattr(solution, name) for name in INFO}
        return reward_of(self.reward, goal_of(self.system, self.objective), solution.rates, solution.value), info
