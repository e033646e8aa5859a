"""The three ways in which `Search` ranks: by the rank-one update, on a sketch of the paths, or by the exact merit.

The first two leave finalists for the beamformer to pick from. Where their ranks are rough, the merit has the last word.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import Best
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Shortlist
from jaxpinch.scene import error_sources
from .by_merit import run_chains, starts_near_receivers
from .by_update import Plan, explore, is_crowded, suits_rank_one
from .moves import Stage, sample_near, sweep

Starts = Float[Array, "starts K ..."]
Baseline = Callable[[], Float[Array, "rivals K ..."]]

CANDIDATES = 32
SCOUTING = Stage(sweeps=3, first_span=1.0, last_span=1.0)
NARROWING = Stage(sweeps=3, first_span=0.5, last_span=0.05)
REFINING = Stage(sweeps=9, first_span=0.05, last_span=1e-4)
FINALIST_SHARE = 0.25
HOPPING = Stage(sweeps=6, first_span=0.2, last_span=0.05)
HOPPING_CANDIDATES = 512
"""Among many antennas, each must find one of the rare spots where its phase suits all users at once."""
TUNING = Stage(sweeps=3, first_span=3e-4, last_span=3e-5)
CROWDED_POLISHING = Stage(sweeps=12, first_span=2.0, last_span=2e-4)
SCORED_DIRECTLY = Stage(sweeps=10, first_span=1.0, last_span=2e-4)

CLOSING_IN = Stage(sweeps=3, first_span=1.0, last_span=0.02)
RIPPLE_TUNING = Stage(sweeps=4, first_span=3e-3, last_span=3e-5)
SCANNED, CLOSELY_SCANNED, SCANNED_BY_MERIT = 128, 512, 63
"""Reflections make the gains ripple, with over a hundred peaks in a metre."""
RIPPLE_SPANS = (1.0, 1.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5)


def update_is_exact(problem: Problem) -> bool:
    """Whether the dual uplink is so close to the exact merit that no sweep needs that."""
    if not suits_rank_one(problem) or is_crowded(problem) or error_sources(problem.system):
        return False
    objective, traits = problem.goal.objective, problem.traits
    is_described = (objective.is_smooth or objective.power_rule != "climb") and not objective.reads_delivery
    is_best_linear = is_described and traits.converges and bool(traits.holds_target)
    return problem.scheme.keeps_own_powers or (is_best_linear and problem.system.band is None)


def by_update(problem: Problem, starts: Starts) -> Shortlist:
    """The first start and the best chains' ends.

    Another objective also gets the sum rate's finalists, so that it is never worse off than with their winner.
    """
    plan, count = _plan_for(problem, len(starts)), math.ceil(FINALIST_SHARE * len(starts))
    if problem.scheme.keeps_own_powers:
        ends = explore(problem, starts, plan)[:count]
    else:
        own, plain = jax.lax.map(functools.partial(explore, problem, starts, plan), jnp.array([False, True]))
        ends = jnp.concatenate([own[: math.ceil(count / 2)], plain[:count]])
    return Shortlist(jnp.concatenate([starts[:1], ends]), _sweeps(plan))


def sketch_is_rough(problem: Problem) -> bool:
    """Whether the chains' ranks are so far from the merit that the baseline must be among the finalists."""
    return not _is_described(problem) or is_crowded(problem) or bool(error_sources(problem.system))


def on_sketch(problem: Problem, likeness: Problem, starts: Starts, key: PRNGKeyArray, baseline: Baseline) -> Shortlist:
    """The first start and the finalists. `likeness` has the sketch for its propagation."""
    plan, few, simpler = plan_on_sketch(len(starts)), math.ceil(FINALIST_SHARE * len(starts)), likeness.simplified()
    ranked = simpler if _is_described(problem) else simpler.replace_unchecked(beamformer=WMMSE())
    finalists, sweeps = explore(ranked, starts, plan)[:few], _sweeps(plan)
    if problem.goal.objective.reads_streams and problem.start is None:
        finalists = jnp.concatenate([finalists[:1], starts_near_receivers(problem, max(1, few - 1), key)])
    if sketch_is_rough(problem):
        chains = jnp.concatenate([finalists, starts[:1]])
        tuned = run_chains(likeness, chains, jnp.array(RIPPLE_SPANS), key, SCANNED_BY_MERIT)
        finalists, sweeps = jnp.concatenate([finalists, tuned[None], baseline()]), sweeps + len(RIPPLE_SPANS)
    return Shortlist(jnp.concatenate([starts[:1], finalists]), sweeps)


def polished(problem: Problem, starts: Starts, key: PRNGKeyArray, baseline: Baseline) -> Placement:
    """Sweep the best of the starts by the merit. Where the update describes the beams roughly, it scouts first."""
    stage, sweeps = SCORED_DIRECTLY, 0
    if suits_rank_one(problem):
        plan = _plan_for(problem, len(starts))
        starts = jnp.concatenate([starts[:1], explore(problem, starts, plan)[: max(1, len(starts) - 1)]])
        stage, sweeps = CROWDED_POLISHING, _sweeps(plan)
    starts = jnp.concatenate([starts, baseline()])
    moves, propose = stage.moves(starts[0].size, (len(starts),), key), functools.partial(sample_near, problem.system)
    return Placement(sweep(problem, Best(starts[0]), moves, propose, rivals=starts).option, sweeps + stage.sweeps)


def _is_described(problem: Problem) -> bool:
    return problem.scheme.keeps_own_powers and suits_rank_one(problem)


def _sweeps(plan: Plan) -> int:
    return sum(stage.sweeps for stage, _, _ in plan)


def plan_on_sketch(starts: int) -> Plan:
    few = math.ceil(FINALIST_SHARE * starts)
    return [(SCOUTING, starts, SCANNED), (CLOSING_IN, few, CLOSELY_SCANNED), (RIPPLE_TUNING, few, CANDIDATES)]


def _plan_for(problem: Problem, starts: int) -> Plan:
    finalists = math.ceil(FINALIST_SHARE * starts)
    plan = [(NARROWING, finalists, CANDIDATES)]
    if problem.start is None:
        plan = [(SCOUTING, starts, CANDIDATES), (NARROWING, min(starts, 2 * finalists), CANDIDATES)]
    plan.append((REFINING, finalists, CANDIDATES))
    if problem.system.antennas_per_waveguide > 1 and problem.drop.num_users > 1:
        width = math.ceil(FINALIST_SHARE**2 * starts)
        plan += [(HOPPING, width, HOPPING_CANDIDATES), (TUNING, width, CANDIDATES)]
    return plan
