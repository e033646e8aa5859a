"""The search for a linear downlink that keeps its own powers, with perfect knowledge."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine.best import Best
from jaxpinch.placement.continuous.moves import Stage, sample_near, sweep
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.placement.sum_rate.chains import explore, is_crowded, suits_rank_one

CANDIDATES = 32
SCOUTING = Stage(sweeps=3, first_span=1.0, last_span=1.0)
REFINING = Stage(sweeps=10, first_span=0.3, last_span=2e-4)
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
    explore_key: PRNGKeyArray,
    polish_key: PRNGKeyArray,
    baseline: Callable[[], Float[Array, "rivals K ..."]],
) -> Placement:
    """The result is never worse than the first start. Where ranks are rough, `baseline` stays in the running too."""
    if not suits_rank_one(problem):
        starts = jnp.concatenate([starts, baseline()])
        return Placement(polish(problem, starts, SCORED_DIRECTLY, polish_key), SCORED_DIRECTLY.sweeps)
    plan = [(REFINING, math.ceil(FINALIST_SHARE * len(starts)), CANDIDATES)]
    if problem.travel.start is None:
        plan.insert(0, (SCOUTING, len(starts), CANDIDATES))
    if problem.system.antennas_per_waveguide > 1 and problem.drop.num_users > 1:
        width = math.ceil(FINALIST_SHARE**2 * len(starts))
        plan += [(HOPPING, width, HOPPING_CANDIDATES), (TUNING, width, CANDIDATES)]
    ends = explore(problem, starts, plan, explore_key)
    finalists, last = jnp.concatenate([starts[:1], ends[: max(1, len(starts) - 1)]]), POLISHING
    if is_crowded(problem):
        finalists, last = jnp.concatenate([finalists, baseline()]), CROWDED_POLISHING
    sweeps = sum(stage.sweeps for stage, _, _ in plan) + last.sweeps
    return Placement(polish(problem, finalists, last, polish_key), sweeps)


def polish(
    problem: Problem, starts: Float[Array, "starts K ..."], stage: Stage, key: PRNGKeyArray
) -> Float[Array, "K ..."]:
    """Pick the best start by the beamformer's own score, and sweep it through `stage`."""
    moves, propose = stage.moves(starts[0].size, (len(starts),), key), functools.partial(sample_near, problem.system)
    return sweep(problem, Best(starts[0]), moves, propose, rivals=starts).option
