"""The paper's grid-search baseline."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpinch.channels import air_of, links_of, on_waveguide
from jaxpinch.channels.stand_ins import Tabulated
from jaxpinch.engine import Best, checks, is_float64, iterate
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.search.moves import sweep
from jaxpinch.placement.solution import Placement
from jaxpinch.scene import System, at_receive_antennas, error_sources, make_legal

CPU_TILE = 16


class _Progress(NamedTuple):
    positions: Float[Array, "K ..."]
    merit: Float[Array, ""] | float
    passes: Int[Array, ""]
    settled: Bool[Array, ""]
    done: Bool[Array, ""]


class Grid(Method):
    """Coordinate search over evenly spaced points, from random ones.

    One antenna at a time moves to its best point, scored with the beamformer, until a whole pass
    gains nothing. Feasible ranks above infeasible.

    Attributes:
        points: Candidates on each waveguide, both ends included.
        max_passes: The limit on passes.
    """

    points: int = checks.field(checks.count, 25, at_least=2, at_most=100_000)
    max_passes: int = checks.field(checks.count, 20)

    @property
    def evaluations_at_once(self) -> int:
        return self.points

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        end = self._run(problem, key, jnp.array(False))
        return Placement(end.positions, end.passes, end.settled)

    def as_rival(self, problem: Problem, key: PRNGKeyArray, is_wanted: Bool[Array, ""]) -> Best:
        """Its result and that one's merit. Where it is not wanted, it costs nothing and has no merit."""
        return Best(*self._run(problem, key, ~is_wanted)[:2])

    def _run(self, problem: Problem, key: PRNGKeyArray, skip: Bool[Array, ""]) -> _Progress:
        drawn = jax.random.choice(key, self.points, problem.system.position_shape)
        drawn_m = jax.vmap(jnp.take)(self._points_m(problem.system), drawn)
        first = make_legal(problem.system, drawn_m) if problem.start is None else problem.start
        start = _Progress(first, jnp.array(-jnp.inf), jnp.int32(0), jnp.array(False), skip)
        problem = jax.lax.stop_gradient(problem)
        if _suits_a_table(problem):
            return iterate(self._passes_on_a_table, problem, start, max_rounds=1, cpu_tile=CPU_TILE)
        return self._passes(problem, start)

    def _passes(self, problem: Problem, start: _Progress) -> _Progress:
        return iterate(self._pass, problem, start, max_rounds=self.max_passes, cpu_tile=CPU_TILE)

    def _passes_on_a_table(self, problem: Problem, start: _Progress) -> _Progress:
        """Each point's rays are traced once, and not for every option of every move."""
        system, points_m = problem.system, jnp.c_[self._points_m(problem.system), start.positions]
        antennas = on_waveguide(system, jnp.arange(system.num_waveguides)[:, None], points_m)
        bare = system.replace_unchecked(fading=None, blockage=None)
        links = links_of(bare, at_receive_antennas(system, problem.drop), antennas)
        table = Tabulated(points_m, air_of(system).gains(links))
        return self._passes(problem.replace(system=system.replace_unchecked(propagation=table)), start)

    def _points_m(self, system: System) -> Float[Array, "K points"]:
        return jnp.linspace(0, system.lengths_m, self.points, axis=1)

    def _pass(self, problem: Problem, progress: _Progress) -> _Progress:
        def points_m(_: Array, antenna: Int[Array, ""]) -> Float[Array, " points"]:
            return self._points_m(problem.system)[antenna // problem.system.antennas_per_waveguide]

        positions, merit = sweep(problem, Best(*progress[:2]), (jnp.arange(progress.positions.size),), points_m)
        passes, settled = progress.passes + 1, (positions == progress.positions).all()
        return _Progress(positions, merit, passes, settled, settled | (passes >= self.max_passes))


def _suits_a_table(problem: Problem) -> bool:
    """Whether rays are traced, and nothing asks for other links than those from the points to the users."""
    system = problem.system
    has_other_links = system.band or error_sources(system) or problem.drop.others or problem.start is not None
    is_traced = air_of(system).is_worth_tabulating and is_float64()
    return is_traced and system.antennas_per_waveguide == 1 and not (has_other_links or system.blockage)
