"""The search where reflections make the gains ripple, with over a hundred peaks in a metre.

It scans a sketch of the propagation, and the true one picks among the finalists.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.placement.continuous.moves import Stage
from jaxpinch.placement.continuous.optimised_search import starts_near_receivers
from jaxpinch.placement.continuous.plain_search import run_chains
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.rank_one.chains import explore, is_crowded, suits_rank_one
from jaxpinch.placement.solution import Shortlist
from jaxpinch.propagation.chance import air_of
from jaxpinch.propagation.sketch import Sketches
from jaxpinch.radio.feeds import on_waveguide
from jaxpinch.radio.links import links_of
from jaxpinch.scene.system import error_sources

CELLS = 32
RANKED_SUBCARRIERS = 16
SCANNING = Stage(sweeps=3, first_span=1.0, last_span=1.0)
CLOSING_IN = Stage(sweeps=3, first_span=1.0, last_span=0.02)
TUNING = Stage(sweeps=4, first_span=3e-3, last_span=3e-5)
SCANNED, CLOSELY_SCANNED, TUNED = 128, 512, 32
PLAIN_CANDIDATES = 63
PLAIN_SPANS = (1.0, 1.0, 1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5)


def sketched(problem: Problem, effort: float = 1.0) -> Problem | None:
    """The problem with a sketch for its propagation, if that has one."""
    system, cells = problem.system, max(8, round(CELLS * effort**0.5))
    if system.propagation is None:
        return None
    middles_m = (jnp.arange(cells) + 0.5) / cells * system.lengths_m[:, None]
    middles = on_waveguide(system, jnp.arange(system.num_waveguides)[:, None], middles_m)
    bare = system.replace_unchecked(fading=None, blockage=None)
    sketch = air_of(system).sketch(links_of(bare, problem.drop, middles))
    if sketch is None:
        return None
    if problem.goal.objective.reads_delivery and problem.drop.others:
        groups = {name: links_of(bare, problem.drop.of_group(name), middles) for name in problem.drop.others}
        sketches: Any = {name: air_of(system).sketch(links) for name, links in groups.items()}
        sketch = Sketches(sketch, sketches, air_of(system))
    band = system.band and system.band.replace_unchecked(subcarriers=min(system.band.subcarriers, RANKED_SUBCARRIERS))
    return problem.replace(system=system.replace_unchecked(propagation=sketch, band=band))


def plan_for(starts: int) -> list[tuple[Stage, int, int]]:
    """Each stage, with its chains and its candidates."""
    few = math.ceil(starts / 4)
    return [(SCANNING, starts, SCANNED), (CLOSING_IN, few, CLOSELY_SCANNED), (TUNING, few, TUNED)]


def ranks_roughly(problem: Problem) -> bool:
    """Whether the chains' ranks are so far from the merit that the baseline must be among the finalists."""
    return not _is_described(problem) or is_crowded(problem) or bool(error_sources(problem.system))


def _is_described(problem: Problem) -> bool:
    return problem.scheme.keeps_own_powers and suits_rank_one(problem)


def search_ripples(
    problem: Problem,
    likeness: Problem,
    starts: Float[Array, "starts K ..."],
    key: PRNGKeyArray,
    baseline: Callable[[], Float[Array, "rivals K ..."]],
) -> Shortlist:
    """The finalists, with the first start."""
    plan = plan_for(len(starts))
    few = plan[-1][1]
    simpler = likeness.simplified()
    ranked = simpler if _is_described(problem) else simpler.replace_unchecked(beamformer=WMMSE())
    finalists = explore(ranked, starts, plan)[:few]
    sweeps = sum(stage.sweeps for stage, _, _ in plan)
    if problem.goal.objective.reads_streams and problem.travel.start is None:
        finalists = jnp.concatenate([finalists[:1], starts_near_receivers(problem, max(1, few - 1), key)])
    if ranks_roughly(problem):
        tuned = run_chains(
            likeness, jnp.concatenate([finalists, starts[:1]]), jnp.array(PLAIN_SPANS), key, PLAIN_CANDIDATES
        )
        finalists, sweeps = jnp.concatenate([finalists, tuned[None], baseline()]), sweeps + len(PLAIN_SPANS)
    return Shortlist(jnp.concatenate([starts[:1], finalists]), sweeps)
