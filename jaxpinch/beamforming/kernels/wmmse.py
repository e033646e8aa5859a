"""`algorithm_3` on the powers of the dual uplink alone, from the best starts, with the target's stage after it.

On a CPU the two stages are turns of one loop, so that all they share compiles once. On an accelerator each is compiled
for itself, since a choice at run time costs a round trip to the host.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.engine import Flag, drops_last, in_tiles, loops, map_tiles, on_cpu, select
from jaxpinch.objectives import sum_rate_of_sinr
from .ascent import Iterate, Run, ascend
from .beams import NARROW_TILE, fastest_beams, precoder_of, suits_blocks, tile_for
from .newton import Climb, begun, newton_step
from .planes import Planes, Vector, can_fuse, compressed
from .starts import best_starts, equal_starts
from .target_rate import hold_target, is_settled, topped_up
from .unrolled_beams import UNROLLED_TILE_BYTES, can_unroll, unrolled_ascent

BURSTS = (2, 8)
"""In each stage, finished runs leave their tile after this many steps."""
FEW_USERS = 6
UPDATES_A_SOLVE = 4
"""With more users, new beams cost far more than an update of the powers. Where users outnumber the waveguides, several
updates with the same beams end at worse optima."""
PATIENCE = (48, 144)
"""Steps with the target before Newton's method takes over, for few users and for more. Among more, the iteration takes
longer to settle whom it favours, and Newton's method would jump to a worse optimum."""
SAME_OPTIMUM = 1e-3
"""In bit/s/Hz. Runs that end closer than this tie, or rounding would switch between them."""


class Outcome(NamedTuple):
    """`is_bound` says that `best` is from the target's stage."""

    best: Iterate
    is_bound: Bool[Array, "..."]
    iterations: Int[Array, "..."]
    converged: Bool[Array, "..."]


@dataclasses.dataclass(frozen=True)
class TunedWMMSE:
    """`target_limit` is None for no such stage. Equal ones share their traced kernels."""

    limit: int
    stops_early: bool
    target_limit: int | None

    def __call__(
        self, channel: Complex[Array, "K M"], target_sinr: Array, tolerance: Array
    ) -> tuple[tuple[Array, Vector], Outcome]:
        """The precoder and its SINRs, and how they came about."""
        outcome = drops_last(self._solve)((channel.real, -channel.imag), jnp.exp2(tolerance), target_sinr)
        precoder = precoder_of(channel, outcome.best.uplink, outcome.best.scales)
        if channel.dtype == jnp.complex64 and self.target_limit is not None:
            precoder = jnp.where(outcome.is_bound, topped_up(channel, precoder, target_sinr), precoder)
        return (precoder, outcome.best.sinr), outcome

    def _solve(self, conjugate: Planes, least_gain: Float[Array, " n"], target_sinr: Float[Array, "M n"]) -> Outcome:
        num_waveguides, num_users, size = conjugate[0].shape
        if num_waveguides > num_users + 2:
            conjugate = compressed(conjugate)
        tile, fuse = tile_for(len(conjugate[0]), size), can_fuse(conjugate) and not suits_blocks(conjugate)
        constants = (conjugate, least_gain, target_sinr)

        def stage(has_target: Flag, before: Outcome) -> Outcome:
            skip = has_target & is_settled(before.best.sinr, target_sinr)
            starts = equal_starts(num_users, skip)
            if self.stops_early:
                starts = best_starts(conjugate, target_sinr, has_target, skip)
            uplink, idle = jax.lax.collapse(starts.uplink.swapaxes(0, 1), 1), ~starts.worthwhile.ravel()
            first, never = Iterate(uplink, uplink, jnp.zeros_like(uplink)), jnp.zeros_like(idle)
            runs = Run(first, first, never, jnp.zeros(idle.shape, jnp.int32), idle, idle)
            burst, is_one_turn = _bound(TunedWMMSE._burst, self), has_target is False and not self.stops_early
            runs = in_tiles(burst, has_target, constants, runs, tile=tile, fuse=fuse, all_at_once=is_one_turn)
            if self.stops_early and self.target_limit is not None and has_target is not False:
                most_steps = PATIENCE[num_users > FEW_USERS] + self.target_limit
                climbs, step = begun(runs, has_target, self.target_limit), _bound(newton_step, most_steps)
                climbs = in_tiles(step, True, constants, climbs, tile=NARROW_TILE, fuse=fuse)
                runs = _joined(runs, climbs)
            run = _best_run(jax.tree.map(lambda leaf: leaf.reshape(*leaf.shape[:-1], -1, size), runs))
            converged = run.converged & (run.found | before.converged)
            best = select(run.found, run.best, before.best)
            return Outcome(best, has_target & run.found, before.iterations + run.iterations, converged)

        zeros, never = jnp.zeros((num_users, size)), jnp.zeros(size, bool)
        first, outcome = 0, Outcome(Iterate(zeros, zeros, zeros), never, jnp.zeros(size, jnp.int32), ~never)
        # Only a fixed count of iterations is enough work to repay the compiling.
        if not self.stops_early and can_unroll(conjugate):
            width = UNROLLED_TILE_BYTES // conjugate[0].dtype.itemsize
            best, before = map_tiles(_bound(TunedWMMSE._unrolled, self), conjugate, tile=width, fuse=True)
            converged = (((best.sinr + 1) / (before + 1)).prod(axis=0) < least_gain) & (self.limit > 0)
            first, outcome = 1, Outcome(best, never, outcome.iterations + self.limit, converged)
        stages = 1 + (self.target_limit is not None)
        if first == stages or not on_cpu():
            return functools.reduce(lambda before, index: stage(index == 1, before), range(first, stages), outcome)
        return loops.fori_loop(first, stages, lambda index, before: stage(index == 1, before), outcome)

    def _unrolled(self, conjugate: Planes) -> tuple[Iterate, Vector]:
        return unrolled_ascent(conjugate, self.limit)

    def _burst(self, has_target: Flag, constants: tuple[Planes, Array, Vector], run: Run) -> Run:
        conjugate, least_gain, target_sinr = constants
        updates = UPDATES_A_SOLVE if self.stops_early and FEW_USERS < len(run.now.uplink) <= len(conjugate[0]) else 1

        def one_step(_: Array, run: Run) -> Run:
            beams = fastest_beams(conjugate, run.now.uplink)
            free = functools.partial(ascend, beams, run, least_gain, self.limit, self.stops_early)
            if self.target_limit is None or has_target is False:
                return select(run.done, run, free()) if self.stops_early else free()
            patience = PATIENCE[len(target_sinr) > FEW_USERS]
            limit = min(self.target_limit, patience) if self.stops_early else self.target_limit
            bound = functools.partial(
                hold_target, beams, run, least_gain, target_sinr, limit, self.stops_early, updates
            )
            return select(run.done, run, bound() if has_target is True else jax.lax.cond(has_target, bound, free))

        steps = BURSTS[0] if self.stops_early else self.limit + 1
        return loops.fori_loop(0, steps + has_target * (BURSTS[1] // updates - steps), one_step, run)


def _joined(run: Run, climb: Climb) -> Run:
    best = select(climb.found, climb.best, run.best)
    return Run(run.now, best, run.found | climb.found, climb.iterations, climb.converged, climb.done)


def _best_run(runs: Run) -> Run:
    """Over the last axis but one."""
    sum_rates = jnp.where(runs.found, sum_rate_of_sinr(runs.best.sinr), -1)
    best = jax.tree.map(lambda leaf: leaf[..., 0, :], runs)
    for index in range(1, len(sum_rates)):
        is_better = sum_rates[index] > sum_rates[:index].max(axis=0) + SAME_OPTIMUM
        best = select(is_better, jax.tree.map(lambda leaf, index=index: leaf[..., index, :], runs), best)
    return best


_bound = functools.lru_cache(maxsize=64)(functools.partial)
"""Bound methods compare by the identity of their object, so JAX would trace each anew."""
