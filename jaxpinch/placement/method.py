"""The seam for ways of placing antennas."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int, PRNGKeyArray

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.channels import placement_bytes
from jaxpinch.engine import Best, Record, as_pytree, resolve, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.objectives import Objective
from jaxpinch.scene import Drops, System, make_legal
from .problem import Problem
from .solution import Placement, Shortlist, Solution

Answer = ArrayLike | Placement | Solution


class Method(Record, abc.ABC):
    """A way to place the antennas of one drop. Subclass it, write `__call__`, and override the hooks that you need.

    Fields are declared as in a dataclass. The attributes below are set on the class.

    Attributes:
        positions_mean: What `Solution.positions` holds: "distances" from the feeds, a set of those for each user's
            "turns", the "candidates" that are switched on or off, or "coordinates" of antennas off the waveguides.
        uses_beamformer: False for a method that does its own transmission.
        plans_within_reach: True if it heeds `Problem.now` and `reach_m`, and so must plan anew in every step.
        may_shortlist: True if `solve` should ask it to `propose` finalists first.
    """

    positions_mean: ClassVar[Literal["distances", "turns", "candidates", "coordinates"]] = "distances"
    uses_beamformer: ClassVar[bool] = True
    plans_within_reach: ClassVar[bool] = False
    may_shortlist: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Answer:
        """Positions, a `Placement` that also reports iterations, or a whole `Solution`."""

    def view(self, problem: Problem, key: PRNGKeyArray) -> Problem:
        """What it may know of the true problem."""
        return problem.believed(key)

    def propose(self, problem: Problem, key: PRNGKeyArray) -> Shortlist | None:
        """Finalists whose best is what `__call__` answers, or None to have that called instead.

        `solve` then scores them with the program that `evaluate` uses, which saves compiling the beamformer twice.
        """
        return None

    def doubts(self, problem: Problem, best: Solution) -> Bool[Array, ""]:
        """Whether the best of the finalists needs a second look. `solve` compiles that only if some drop does."""
        return jnp.array(False)

    def reconsider(self, problem: Problem, best: Solution, key: PRNGKeyArray) -> Answer:
        """The answer, given the best of the finalists. Where there is no doubt, it must be that one."""
        return Placement(best.positions, best.placement_iterations)

    def check(self, system: System, drops: Drops) -> None:
        """Raise an `InputError` for a scene that the method cannot serve, before any work."""

    def check_objective(self, objective: Objective) -> None:
        """The same for an objective."""

    def fit(
        self,
        system: System,
        drops: Drops,
        beamformer: Beamformer,
        key: PRNGKeyArray,
        objective: Objective | None = None,
    ) -> "Method":
        """The method to run, once it has seen all the drops. One that learns from them does so here."""
        return self

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        """Under an `Uncertainty`, its own `Solution` as it turns out on the true problem."""
        raise InputError(
            "with an Uncertainty, or in a design with reflections, a method's own Solution holds only for what it "
            "believed. Return positions, or give the method a rescore(problem, solution) that scores it on the true "
            "problem"
        )

    @property
    def evaluations_at_once(self) -> int:
        """How many placements it scores side by side, which sets how many drops fit in memory."""
        return 0

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop. Override it if `evaluations_at_once` does not describe that."""
        return self.evaluations_at_once * placement_bytes(system, drops)

    def result_shape(self, system: System, num_users: int) -> tuple[int, ...]:
        """That of one drop's `Solution.positions`."""
        return system.position_shape

    @property
    def learns_from_drops(self) -> bool:
        # With a `fit` of its own, a drop's result depends on the rest of its batch.
        return type(self).fit is not Method.fit

    @property
    def follows_waveguides(self) -> bool:
        """Whether its antennas go wherever the waveguides run, as a design needs."""
        return self.positions_mean in ("distances", "turns")

    @property
    def type_name(self) -> str:
        return type(self).__name__


MethodLike = str | Callable[[Problem, PRNGKeyArray], Answer]
HOOKS = ("check", "check_objective", "fit", "rescore", "working_bytes", "plans_within_reach")


class Adopted(Method):
    """A bare function."""

    own: Callable[[Problem, PRNGKeyArray], Answer]

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Answer:
        return self.own(problem, key)

    @property
    def type_name(self) -> str:
        return type(unwrapped(self.own)).__name__


def as_method(given: object) -> Method:
    """The door: from here on, every method has every hook."""
    if isinstance(unwrapped(given), Method):
        return as_pytree(given)
    if not isinstance(given, type) and (hooks := [name for name in HOOKS if hasattr(given, name)]):
        raise InputError(f"{type(given).__name__} has the hook {hooks[0]}, so it must subclass jaxpinch.Method")
    return Adopted(as_pytree(resolve("method", given, {})))


def best_scored(problem: Problem, scored: Solution, iterations: int | Int[Array, ""]) -> Solution:
    """Of a shortlist's results, which lie along a first axis."""
    best = Best(jax.tree.map(lambda leaf: leaf[0], scored)).among(scored, jax.vmap(problem.merit_of)(scored)).option
    return best.replace_unchecked(placement_iterations=jnp.asarray(iterations, jnp.int32))


def as_placement(system: System, answer: Any) -> Placement:
    """Legal positions of the right shape, from any answer."""
    if isinstance(answer, Solution):
        answer = answer.positions
    positions, iterations, converged = answer if isinstance(answer, Placement) else Placement(answer)
    if isinstance(positions, list | tuple | range):
        positions = jnp.asarray(positions)
    if (got := getattr(positions, "shape", type(positions).__name__)) != system.position_shape:
        raise InputError(f"the method must return positions of shape {system.position_shape}, got {got}")
    return Placement(
        make_legal(system, positions.astype(float)), jnp.asarray(iterations, jnp.int32), jnp.asarray(converged)
    )
