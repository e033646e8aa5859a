"""The paper's grid-search baseline."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxpinch.engine import checks, loops
from jaxpinch.engine.arithmetic import select
from jaxpinch.engine.iteration import iterate
from jaxpinch.engine.records import Record, static
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import has_room, make_legal, with_antenna_at
from jaxpinch.scene.system import System

CPU_TILE = 16


class _Progress(NamedTuple):
    positions: Float[Array, "K ..."]
    merit: Float[Array, ""]
    passes: Int[Array, ""]
    settled: Bool[Array, ""]
    done: Bool[Array, ""]


class Grid(Record):
    """Coordinate search over evenly spaced points, from random ones.

    One antenna at a time moves to its best point, scored with the beamformer, until a whole pass
    gains nothing. Feasible ranks above infeasible.

    Attributes:
        points: Candidates on each waveguide, both ends included.
        max_passes: The limit on passes.
    """

    points: int = static(default=25)
    max_passes: int = static(default=20)

    def __post_init__(self) -> None:
        checks.count_fields(self, "points", at_least=2, at_most=100_000)
        checks.count_fields(self, "max_passes")

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop."""
        return 64 * self.points * (math.prod(system.position_shape) + drops.num_users) ** 2

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        unfinished = jnp.array(False)
        drawn = jax.random.choice(key, self.points, problem.system.position_shape)
        drawn_m = jax.vmap(jnp.take)(self._points_m(problem.system), drawn)
        first = make_legal(problem.system, drawn_m) if problem.start is None else problem.start
        start = _Progress(first, jnp.array(-jnp.inf), jnp.int32(0), unfinished, unfinished)
        end = iterate(self._pass, jax.lax.stop_gradient(problem), start, max_rounds=self.max_passes, cpu_tile=CPU_TILE)
        return Placement(end.positions, end.passes, end.settled)

    def _points_m(self, system: System) -> Float[Array, "K points"]:
        return jnp.linspace(0, system.lengths_m, self.points, axis=1)

    def _pass(self, problem: Problem, progress: _Progress) -> _Progress:
        def move(antenna: Int[Array, ""], best: tuple[Array, Array]) -> Any:
            positions, merit = best
            points_m = self._points_m(problem.system)[antenna // problem.system.antennas_per_waveguide]
            options = jax.vmap(with_antenna_at, (None, None, 0))(positions, antenna, points_m)
            allowed = has_room(problem.system, positions, antenna, points_m)
            merits = jnp.where(allowed, jax.vmap(problem.merit)(options), -jnp.inf)
            return select(merits.max() > merit, (options[merits.argmax()], merits.max()), best)

        positions, merit = loops.fori_loop(0, progress.positions.size, move, progress[:2])
        passes, settled = progress.passes + 1, (positions == progress.positions).all()
        return _Progress(positions, merit, passes, settled, settled | (passes >= self.max_passes))
