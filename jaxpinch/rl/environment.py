"""The paper's contextual bandit as a pure functional environment."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.beamforming.serving import check_serving, resolve_beamformer
from jaxpinch.channels import believed_drop
from jaxpinch.engine import Record, as_pytree, checks, resolve
from jaxpinch.engine.own_code import is_own
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, ObjectiveLike, resolve_objective
from jaxpinch.placement.method import MethodLike
from jaxpinch.placement.methods import check_method, resolve_method
from jaxpinch.placement.problem import Problem, goal_of
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.placement.solve import place
from jaxpinch.scene import (
    Cylinders,
    Drops,
    Layout,
    RandomLayout,
    Region,
    Shapes,
    System,
    checked_rows,
    make_legal,
    one_drop,
)
from jaxpinch.scene.sampling import Recipe, draw_drop
from .observations import describe_obstacles, observe, observed_lines, observed_zero_m
from .readings import Reading
from .rewards import PenalizedSumRate, Reward, reward_of

INFO = ("sum_rate", "rates", "feasible", "value", "power_w", "positions")


class Step(NamedTuple):
    """What `Env.step` returns."""

    observation: Float[Array, " features"]
    state: PyTree
    reward: Float[Array, ""]
    done: Bool[Array, ""]
    info: dict[str, Array]


class Env(Record):
    """An episode is one step: see a drop, choose antenna positions, get the reward.

    It is a pytree, and its methods handle one episode; `jax.vmap` and `jax.jit` them. Positions off
    the waveguide are clipped to it. With an `Uncertainty`, observations show the believed users. In a room
    more than 1 km from the origin they are measured from its corner, since they are float32.

    Attributes:
        system: The room and its waveguides.
        num_users: M.
        layout: As in `sample_drops`; four random pillars of radius 1 m by default.
        beamformer: As in `evaluate`.
        reward: A callable `(rates, target_rate) -> reward`.
        drops: Draw episodes from these drops, in place of `num_users` and `layout`.
        user_height_m: As in `sample_drops`.
        objective: As in `evaluate`. It sets the powers and, unless `reward` is your own, what is rewarded: its
            value or, if that spans decades as a power does, its decibels. A missed limit costs as a missed target does.
        region: As in `sample_drops`.
        others: As in `sample_drops`. Their x and y follow the obstacles in an observation, by the groups' names.

    Examples:
        >>> env = jp.Env(jp.System(num_waveguides=1), num_users=1, layout=None, beamformer="mrc")
        >>> observation, state = jax.jit(env.reset)(jax.random.key(0))
        >>> step = jax.jit(env.step)(jax.random.key(1), state, observation[:1])  # go to the user's x
        >>> bool(step.reward > 20), bool(step.done)
        (True, True)
    """

    action_means: ClassVar[str] = "distances"
    action_choices: ClassVar[int] = 0
    """How many values each entry of a discrete action has."""

    system: System = checks.field(checks.instance, System(), kind=System)
    num_users: int = checks.field(checks.count, 4)
    layout: Layout | Shapes = RandomLayout()
    beamformer: str | Beamformer = "wmmse"
    reward: Reward = PenalizedSumRate()
    drops: Drops | None = None
    user_height_m: float | None = None
    objective: ObjectiveLike = dataclasses.field(default=None, kw_only=True)
    region: Region | Sequence[Region] | None = dataclasses.field(default=None, kw_only=True)
    others: Any = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.drops is not None:
            keyed = checked_rows(self.system, self.drops).key
            for name, also_fine in Recipe(self.drops.num_users)._asdict().items():
                if getattr(self, name) != also_fine:
                    checks.warn_if_set(self, name, "when it is given drops")
            self.set_checked(num_users=self.drops.num_users, layout=None, region=None, others=None)
            self.set_checked(drops=self.drops.replace_unchecked(key=keyed))
        recipe = self.recipe.checked(self.system)
        if isinstance(self.user_height_m, np.generic | np.ndarray):
            self.set_checked(user_height_m=recipe.user_height_m)
        self.set_checked(layout=recipe.layout, region=recipe.region, others=recipe.others)
        self.set_checked(beamformer=resolve_beamformer(self.beamformer), objective=resolve_objective(self.objective))
        self.set_checked(reward=as_pytree(resolve("reward", self.reward, {})))
        if self.system.propagation is not None:
            self.system.propagation.check(self.system, self._sample())
        check_serving(self.system, resolve_beamformer(self.beamformer), self._goal, self.num_users)
        groups = self.others if self.drops is None else self.drops.others
        self._goal.objective.check_scene(self.system, groups or ())

    @property
    def recipe(self) -> Recipe:
        return Recipe(*(getattr(self, name) for name in Recipe._fields))

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return jax.eval_shape(lambda env: env.reset(jax.random.key(0)), self)[0].size

    @property
    def episode_steps(self) -> int:
        """The most that an episode has. One of several steps is cut off there, and does not end of itself."""
        return 1

    @property
    def reading(self) -> Reading:
        """How an agent that only observes is to read the observation."""
        size, shape, drop = self.observation_size, self.highest_action.shape, self._sample()
        flat = Reading("flat", size, shape, (2 * size + math.prod(shape),), self.num_users, 0, self.action_choices)
        if has_own_observation(self):
            return flat
        if self.action_means == "moves":
            return dataclasses.replace(flat, kind="queues", constants_shape=self._constants().shape)
        if self.action_means != "distances" or shape != self.system.position_shape:
            return flat
        of_drop = jax.eval_shape(lambda: observe(one_drop(drop))).size
        flat = dataclasses.replace(flat, obstacles=describe_obstacles(drop.obstacles), moves=size > of_drop)
        pillars = drop.obstacles.count if type(drop.obstacles) is Cylinders else 0
        if len(shape) > 1 or of_drop != 2 * self.num_users + 3 * pillars:
            return flat
        return dataclasses.replace(flat, kind="placement", constants_shape=(*shape, 5), num_pillars=pillars)

    def describe(self, observations: Float[Array, "n features"]) -> Float[Array, "..."]:
        """The constants of that reading, given some first observations."""
        if self.reading.kind != "flat":
            return self._constants()
        mean, spread = observations.mean(axis=0), observations.std(axis=0)
        spread = jnp.where(spread > 1e-4 * abs(mean), spread, jnp.maximum(abs(mean), 1))
        return jnp.concatenate([mean, spread, self.highest_action], axis=None)

    def _constants(self) -> Float[Array, "K ..."]:
        return observed_lines(self.system)

    @property
    def highest_action(self) -> Float[Array | np.ndarray, "K ..."]:
        """An action's entries run from 0 to these, which have its shape."""
        return self.system.far_ends_m * np.ones(self.system.position_shape)

    def problem(self, state: PyTree, key: PRNGKeyArray) -> Problem:
        """The true problem in this state of an episode."""
        return Problem(self.system, state, self.beamformer, key, objective=self.objective)  # type: ignore[arg-type]

    def act(self, method: MethodLike, state: PyTree, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        """The action that a method or a policy takes in this state."""
        method, problem = resolve_method(method), self.problem(state, key)
        drops = jax.tree.map(lambda leaf: leaf[None], problem.drop.replace_unchecked(prepared=None))
        check_method(self.system, drops, method, problem.beamformer, problem.objective)
        if method.positions_mean != self.action_means:
            raise InputError(
                f"{method.type_name} gives {method.positions_mean}, but an action of {type(self).__name__} is made of "
                f"{self.action_means}, so it has no action here"
            )
        action = self._action_for(place(problem, method, key))
        if action.shape != self.highest_action.shape:
            raise InputError(
                f"{method.type_name} gives shape {action.shape}, but actions are {self.highest_action.shape}"
            )
        return action

    def reset(self, key: PRNGKeyArray) -> tuple[Float[Array, " features"], PyTree]:
        """The first observation and the state of a new episode."""
        drop = self._draw(key)
        return self._seen(drop), drop

    def step(self, key: PRNGKeyArray, state: PyTree, action: Float[Array, "K ..."]) -> Step:
        """Put the antennas at `action`, in metres. It does not reset when the episode is done.

        Returns `observation`, `state`, `reward`, `done` and `info`, which has `sum_rate`, `rates`, `feasible`,
        `value`, `power_w`, `positions` and each of the objective's metrics.
        """
        reward, info = self._score(self.serve(self.problem(state, key), action))
        return Step(self._seen(state), state, reward, jnp.array(True), info)

    @property
    def _goal(self) -> Goal:
        return goal_of(self.system, resolve_objective(self.objective))

    def _action_for(self, plan: Placement | Solution) -> Array:
        if isinstance(plan, Solution) and plan.shares is not None:
            raise InputError(f"an action of {type(self).__name__} has no shares; use a SharesEnv")
        return plan.active if isinstance(plan, Solution) and plan.active is not None else plan.positions

    def _sample(self) -> Drops:
        """A drop with no values, for checks that need only its shapes."""
        shapes = jax.eval_shape(lambda env: env._draw(jax.random.key(0)), self)
        return jax.tree.map(lambda leaf: np.ones((1, *leaf.shape), leaf.dtype), shapes)

    def _seen(self, drop: Drops) -> Float[Array, " features"]:
        return observe(believed_drop(self.system, drop), observed_zero_m(self.system))

    def _draw(self, key: PRNGKeyArray) -> Drops:
        key = checks.random_key(key)
        if self.drops is not None:
            return one_drop(self.drops, jax.random.randint(key, (), 0, len(self.drops)))
        return draw_drop(self.system, self.recipe, key)[0]

    def _checked(self, action: ArrayLike) -> Float[Array, "K ..."]:
        action = checks.array("action", action)
        if action.shape != self.highest_action.shape:
            raise InputError(f"action must have shape {self.highest_action.shape}, got {action.shape}")
        return action

    def serve(self, problem: Problem, action: ArrayLike) -> Solution:
        return problem.evaluate(make_legal(self.system, self._checked(action)))

    def _score(self, solution: Solution) -> tuple[Array, dict[str, Array]]:
        info = solution.metrics | {name: getattr(solution, name) for name in INFO}
        return reward_of(self.reward, self._goal, solution.rates, solution.value, solution.excess), info


def has_own_observation(env: Env) -> bool:
    """Whether a user's subclass may have changed it."""
    return any(is_own(kind) and "reset" in vars(kind) for kind in type(env).__mro__)
