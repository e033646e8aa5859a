"""Our own continuous method: coarse-to-fine sampling from several starts."""

import functools
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpinch.channels import air_of, required_sinr
from jaxpinch.engine import checks, inverse
from jaxpinch.placement.baselines.grid import Grid
from jaxpinch.placement.baselines.simple import Closest
from jaxpinch.placement.method import Method, best_scored
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Shortlist, Solution
from jaxpinch.scene import Drops, System, cluster_at, error_sources
from .by_merit import run_chains, starts_near_receivers
from .moves import Stage, sketched
from .routes import by_update, on_sketch, polished, sketch_is_rough, update_is_exact

STARTS = 16
PLAIN_CHAINS = 4
CHAINS_BY_ESTIMATES, CANDIDATES_BY_ESTIMATES = 6, 31
AMPLE_SINR = 100.0
"""Over the noise and over the target."""


class Search(Method):
    """The best continuous method here, and the default.

    Rates ripple over centimetres with the phases, on top of shadows and path loss that vary over metres. So several
    starts move one antenna at a time to the best of a sample, drawn first from the whole waveguide and then ever
    closer. For a linear downlink and the built-in objectives of rates, a rank-one update ranks the samples, and the
    beamformer picks among the finalists. For anything else, and for more users than waveguides, the problem's own merit
    has the last word, which takes far longer. With another objective, the sum rate's placement stays in the running.
    Wherever samples rank by rough estimates, and in each drop where the noise or the target binds, `Grid()` runs too,
    so the search does not fall below it.
    With `Multipath`, it scans a cheap sketch of the paths, and scores only the finalists exactly. Where an
    exact score takes a run of the optimiser, the starts are next to the receivers, estimates rank the samples, and
    `Grid()` is left out.

    Attributes:
        effort: Scales the number of starts, and the time with it. Below 1, `Grid()` is left out.
    """

    may_shortlist = True
    scouting_sweeps = 3
    refining = Stage(sweeps=11, first_span=0.5, last_span=2e-5)
    refining_by_estimates = Stage(sweeps=15, first_span=0.3, last_span=2e-4)

    effort: float = checks.field(checks.number, 1.0, above=0, at_most=1000, is_static=True)

    @property
    def evaluations_at_once(self) -> int:
        return 5 * self._scaled(STARTS)

    def working_bytes(self, system: System, drops: Drops) -> int:
        scanned = 0 if air_of(system).smoothed is None else 2**18 * self._scaled(STARTS) * drops.num_users
        return super().working_bytes(system, drops) + scanned

    def propose(self, problem: Problem, key: PRNGKeyArray) -> Shortlist | None:
        # A subclass that answers in its own way must not be passed by.
        return self._shortlist(problem, key) if type(self).__call__ is Search.__call__ else None

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem = jax.lax.stop_gradient(problem)
        if (shortlist := self._shortlist(problem, key)) is not None:
            return self.reconsider(problem, _best_of(problem, shortlist), key)
        start_key, *keys = jax.random.split(key, 3)
        starts = self._starts(problem, start_key)
        baseline = functools.partial(self._baseline, problem, key)
        if problem.uses_optimiser:
            chains, spans = starts[: self._scaled(CHAINS_BY_ESTIMATES)], self._spans(self.refining_by_estimates)
            chains = starts_near_receivers(problem, len(chains), keys[1]) if problem.start is None else chains
            return Placement(run_chains(problem, chains, spans, keys[0], CANDIDATES_BY_ESTIMATES), len(spans))
        if problem.scheme.keeps_own_powers and not error_sources(problem.system):
            return polished(problem, starts, keys[1], baseline)
        chains, spans = starts[: self._scaled(PLAIN_CHAINS)], self._spans(self.refining)
        if problem.scheme.wraps_beamformer:
            seed = self._for_sum_rate(problem.simplified(), starts, key, keys[1])
            chains = jnp.concatenate([seed[None], chains[: max(1, len(chains) - 1)]])
        return Placement(run_chains(problem, jnp.concatenate([chains, baseline()]), spans, keys[0]), len(spans))

    def doubts(self, problem: Problem, best: Solution) -> Bool[Array, ""]:
        """The ranks are rough where the noise or the target binds."""
        at_full_power = required_sinr(best.rates) * problem.system.power_w * inverse(best.power_w)
        is_ample = at_full_power > AMPLE_SINR * jnp.maximum(required_sinr(problem.system.target_rate), 1)
        return ~(best.feasible & is_ample.all()) & self._may_doubt(problem)

    def reconsider(self, problem: Problem, best: Solution, key: PRNGKeyArray) -> Placement:
        positions = best.positions
        if self._may_doubt(problem):
            rival = Grid().as_rival(problem, key, self.doubts(problem, best))
            positions = jnp.where(rival.merit > problem.merit_of(best), rival.option, positions)
        return Placement(positions, best.placement_iterations)

    def _shortlist(self, problem: Problem, key: PRNGKeyArray) -> Shortlist | None:
        problem = jax.lax.stop_gradient(problem)
        if (likeness := sketched(problem, self.effort)) is not None:
            start_key, chain_key, _ = jax.random.split(key, 3)
            baseline = functools.partial(self._baseline, problem, key)
            return on_sketch(problem, likeness, self._starts(problem, start_key), chain_key, baseline)
        return by_update(problem, self._starts(problem, key)) if update_is_exact(problem) else None

    def _baseline(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "rivals K ..."]:
        if self.effort < 1 or problem.uses_optimiser:
            return jnp.zeros((0, *problem.system.position_shape))
        return Grid()(problem, key).positions[None]

    def _may_doubt(self, problem: Problem) -> bool:
        """Among ripples that are ranked roughly, the baseline is one of the finalists already."""
        return self.effort >= 1 and not (air_of(problem.system).smoothed is not None and sketch_is_rough(problem))

    def _for_sum_rate(
        self, problem: Problem, starts: Float[Array, "starts K ..."], key: PRNGKeyArray, polish_key: PRNGKeyArray
    ) -> Float[Array, "K ..."]:
        if (shortlist := self._shortlist(problem, key)) is not None:
            return _best_of(problem, shortlist).positions
        return polished(problem, starts, polish_key, lambda: starts[:0]).positions

    def _spans(self, refining: Stage) -> Float[Array, " sweeps"]:
        sweeps, first_span, last_span = refining
        return jnp.append(jnp.ones(self.scouting_sweeps), jnp.geomspace(first_span, last_span, sweeps))

    def _scaled(self, count: int) -> int:
        return math.ceil(count * self.effort)

    def _starts(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "starts K ..."]:
        """`closest` and random points or, in a rollout, the last plan."""
        system = problem.system
        if problem.start is not None:
            return jnp.broadcast_to(problem.start, (self._scaled(STARTS), *system.position_shape))
        centers_m = jax.random.uniform(key, (self._scaled(STARTS), system.num_waveguides)) * system.lengths_m
        return jax.vmap(cluster_at, (None, 0))(system, centers_m).at[0].set(Closest()(problem, key))


def _best_of(problem: Problem, shortlist: Shortlist) -> Solution:
    return best_scored(problem, jax.vmap(problem.evaluate)(shortlist.options), shortlist.iterations)
