"""Our own continuous method: coarse-to-fine sampling from several starts."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import select
from jaxpinch.engine.records import Record, static
from jaxpinch.placement.continuous.simple import Closest
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.placement.sum_rate.chains import Stage, explore, is_crowded, sample_near, suits_rank_one
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import cluster_at, has_room, with_antenna_at
from jaxpinch.scene.system import System

STARTS = 16
CANDIDATES = 32
SCOUTING = Stage(sweeps=3, first_span=1.0, last_span=1.0)
REFINING = Stage(sweeps=10, first_span=0.3, last_span=2e-4)
FINALISTS = 4
POLISHING = Stage(sweeps=2, first_span=1e-2, last_span=2e-4)
CROWDED_POLISHING = Stage(sweeps=12, first_span=2.0, last_span=2e-4)
SCORED_DIRECTLY = Stage(sweeps=10, first_span=1.0, last_span=2e-4)


class Search(Record):
    """The best continuous method here, and the default.

    The sum rate ripples over centimetres with the phases, on top of shadows and path loss that vary
    over metres. So several starts move one antenna at a time to the best of a sample, drawn first
    from the whole waveguide and then ever closer. A rank-one update ranks the samples, and the
    beamformer itself picks among the finalists and polishes the winner, over the whole waveguide if
    there are more users than waveguides. With a beamformer that the update does not describe, such
    as MRC, the beamformer scores every sample.

    Attributes:
        effort: Scales the number of starts, and the time with it.
    """

    effort: float = static(default=1.0)

    def __post_init__(self) -> None:
        checks.number_fields(self, "effort", above=0, at_most=1000)

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop."""
        antennas = math.prod(system.position_shape)
        return 64 * self._scaled(STARTS) * (CANDIDATES * drops.num_users * 2 + (antennas + drops.num_users) ** 2)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem = jax.lax.stop_gradient(problem)
        start_key, explore_key, polish_key = jax.random.split(key, 3)
        starts = self._starts(problem, start_key)
        if not suits_rank_one(problem):
            return Placement(polish(problem, starts, SCORED_DIRECTLY, polish_key), SCORED_DIRECTLY.sweeps)
        scouting, refining = (SCOUTING, len(starts)), (REFINING, self._scaled(FINALISTS))
        plan = (scouting, refining) if problem.start is None else (refining,)
        ends = explore(problem, starts, plan, CANDIDATES, explore_key)
        # The first start stays in the running, so the result is never worse than it.
        finalists = jnp.concatenate([starts[:1], ends[: max(1, len(starts) - 1)]])
        last = CROWDED_POLISHING if is_crowded(problem) else POLISHING
        sweeps = sum(stage.sweeps for stage, _ in plan) + last.sweeps
        return Placement(polish(problem, finalists, last, polish_key), sweeps)

    def _scaled(self, count: int) -> int:
        return math.ceil(count * self.effort)

    def _starts(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "starts K ..."]:
        """`closest` and random points or, in a rollout, the last plan."""
        system = problem.system
        if problem.start is not None:
            return jnp.broadcast_to(problem.start, (self._scaled(STARTS), *system.position_shape))
        centers_m = jax.random.uniform(key, (self._scaled(STARTS), system.num_waveguides)) * system.length_m
        return jax.vmap(cluster_at, (None, 0))(system, centers_m).at[0].set(Closest()(problem, key))


def polish(
    problem: Problem, starts: Float[Array, "starts K ..."], stage: Stage, key: PRNGKeyArray
) -> Float[Array, "K ..."]:
    """Pick the best start by the beamformer's own score, and sweep it through `stage`."""
    system, num_antennas = problem.system, starts[0].size

    def keep_best(best: tuple[Array, Array], move: Any) -> Any:
        index, (antenna, span, draws) = move
        positions, merit = best
        x_m = sample_near(system, positions.ravel()[antenna], span, draws)
        x_m = jnp.where(has_room(system, positions, antenna, x_m), x_m, positions.ravel()[antenna])
        # The starts go through the same call as the moves, so the beamformer compiles once.
        options = jnp.where(index == 0, starts, jax.vmap(with_antenna_at, (None, None, 0))(positions, antenna, x_m))
        merits = jax.vmap(problem.merit)(options)
        return select(merits.max() > merit, (options[merits.argmax()], merits.max()), best), None

    moves = jax.tree.map(lambda x: jnp.concatenate([x[:1], x]), stage.moves(num_antennas, (len(starts),), key))
    (positions, _), _ = jax.lax.scan(keep_best, (starts[0], jnp.array(-jnp.inf)), (jnp.arange(len(moves[0])), moves))
    return positions
