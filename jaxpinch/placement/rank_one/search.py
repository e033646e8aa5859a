"""The search for a linear downlink that keeps its own powers, with perfect knowledge."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.beamforming.best_linear import BestLinear
from jaxpinch.engine.best import Best
from jaxpinch.placement.continuous.moves import Stage, sample_near, sweep
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.rank_one.chains import explore, is_crowded, suits_rank_one
from jaxpinch.placement.rank_one.stages import Plan
from jaxpinch.placement.solution import Placement, Shortlist
from jaxpinch.scene.system import error_sources

CANDIDATES = 32
SCOUTING = Stage(sweeps=3, first_span=1.0, last_span=1.0)
NARROWING = Stage(sweeps=3, first_span=0.5, last_span=0.05)
REFINING = Stage(sweeps=9, first_span=0.05, last_span=1e-4)
FINALIST_SHARE = 0.25
HOPPING = Stage(sweeps=6, first_span=0.2, last_span=0.05)
HOPPING_CANDIDATES = 512
"""Among many antennas, each must find one of the rare spots where its phase suits all users at once."""
TUNING = Stage(sweeps=3, first_span=3e-4, last_span=3e-5)
POLISHING = Stage(sweeps=2, first_span=1e-2, last_span=2e-4)
CROWDED_POLISHING = Stage(sweeps=12, first_span=2.0, last_span=2e-4)
SCORED_DIRECTLY = Stage(sweeps=10, first_span=1.0, last_span=2e-4)


def search_sum_rate(
    problem: Problem,
    starts: Float[Array, "starts K ..."],
    polish_key: PRNGKeyArray,
    baseline: Callable[[], Float[Array, "rivals K ..."]],
) -> Placement:
    """The result is never worse than the first start. Where ranks are rough, `baseline` stays in the running too."""
    if not suits_rank_one(problem):
        starts = jnp.concatenate([starts, baseline()])
        return Placement(polish(problem, starts, SCORED_DIRECTLY, polish_key), SCORED_DIRECTLY.sweeps)
    plan = plan_for(problem, len(starts))
    ends = explore(problem, starts, plan)
    finalists, last = jnp.concatenate([starts[:1], ends[: max(1, len(starts) - 1)]]), POLISHING
    if is_crowded(problem):
        finalists, last = jnp.concatenate([finalists, baseline()]), CROWDED_POLISHING
    sweeps = sum(stage.sweeps for stage, _, _ in plan) + last.sweeps
    return Placement(polish(problem, finalists, last, polish_key), sweeps)


def shortlisted(problem: Problem, starts: Float[Array, "starts K ..."]) -> Shortlist:
    """The first start and the best chains' ends, where `ranks_exactly`.

    Another objective also gets the sum rate's finalists, so that it is never worse off than with their winner.
    """
    plan = plan_for(problem, len(starts))
    count = math.ceil(FINALIST_SHARE * len(starts))
    if problem.scheme.keeps_own_powers:
        ends = explore(problem, starts, plan)[:count]
    else:
        own, plain = jax.lax.map(functools.partial(explore, problem, starts, plan), jnp.array([False, True]))
        ends = jnp.concatenate([own[: math.ceil(count / 2)], plain[:count]])
    return Shortlist(jnp.concatenate([starts[:1], ends]), sum(stage.sweeps for stage, _, _ in plan))


def ranks_exactly(problem: Problem) -> bool:
    """Whether the dual uplink is so close to the exact merit that no sweep needs that."""
    if not suits_rank_one(problem) or is_crowded(problem) or error_sources(problem.system):
        return False
    if problem.scheme.keeps_own_powers:
        return True
    objective = problem.goal.objective
    is_described = objective.is_smooth or objective.power_rule != "climb"
    return is_described and isinstance(problem.scheme, BestLinear) and problem.system.band is None


def plan_for(problem: Problem, starts: int) -> Plan:
    finalists = math.ceil(FINALIST_SHARE * starts)
    plan = [(NARROWING, finalists, CANDIDATES)]
    if problem.travel.start is None:
        plan = [(SCOUTING, starts, CANDIDATES), (NARROWING, min(starts, 2 * finalists), CANDIDATES)]
    plan.append((REFINING, finalists, CANDIDATES))
    if problem.system.antennas_per_waveguide > 1 and problem.drop.num_users > 1:
        width = math.ceil(FINALIST_SHARE**2 * starts)
        plan += [(HOPPING, width, HOPPING_CANDIDATES), (TUNING, width, CANDIDATES)]
    return plan


def polish(
    problem: Problem, starts: Float[Array, "starts K ..."], stage: Stage, key: PRNGKeyArray
) -> Float[Array, "K ..."]:
    """Pick the best start by the beamformer's own score, and sweep it through `stage`."""
    moves, propose = stage.moves(starts[0].size, (len(starts),), key), functools.partial(sample_near, problem.system)
    return sweep(problem, Best(starts[0]), moves, propose, rivals=starts).option
