"""Choose waveguides by racing changes to them against the best so far."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.channels import air_of
from jaxpinch.engine import checks, is_transformed, map_drops
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives import ObjectiveLike
from jaxpinch.placement.method import MethodLike
from jaxpinch.placement.methods import resolve_method
from jaxpinch.placement.search.method import Search
from jaxpinch.placement.search.moves import Stage
from jaxpinch.placement.solution import Solution
from jaxpinch.placement.solve import Job, Row, place, prepare, problem_and_key
from jaxpinch.scene import Drops, System, checked_rows, corners_m, count_parts, ends_of_waveguides, shapes_of
from jaxpinch.scene.waveguides import Waveguides
from .premises import DesignRules, Premises
from .proposals import Layout, Proposer
from .tabulated import drops_that_fit_a_table, tabulated

HEAT = (16, 32)
FINAL = (4, 256)
"""Layouts and drops. The best so far is one of those in the final."""
HELD_OUT_SHARE = 0.25
FEWEST_TO_HOLD_OUT = 32
SHORTEST_M = 0.1
MOST_FACES_TRACED = 60
"""Among more, layouts are ranked by a table of powers. Reflections make that worth it for any number."""

Results = Float[np.ndarray, "layouts drops 2"]
"""Whether each drop is feasible, and its score."""


class _HastySearch(Search):
    refining = refining_by_estimates = Stage(sweeps=2, first_span=0.1, last_span=2e-3)
    scouting_sweeps = 1


def design_waveguides(
    system: System,
    drops: Drops,
    method: MethodLike | None = None,
    beamformer: str | Beamformer = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    objective: ObjectiveLike = None,
    rounds: int = 60,
    max_length_m: float | None = None,
    progress: Callable[[int, int], None] | None = None,
    rules: DesignRules | None = None,
) -> System:
    """The system with waveguides whose places, directions and lengths suit these drops, and that can be built.

    It raises the share of feasible drops first, and then the objective's mean score, with each drop's antennas placed
    anew. In each round, 16 changes to one waveguide run on 32 drops, and the best three meet the leader on 256 others.
    Of 32 drops or more, a quarter takes no part. If the result is no better on those, it warns and keeps the given
    waveguides, cut to the rules. In a large plan, or one with reflections, layouts rank by tabulated mean powers.

    Args:
        system: The room, and the waveguides to start from. Their number stays.
        drops: Typical of the room's users. A few hundred or more keep the design from fitting their accidents.
        method: Places the antennas, as in `solve`; by default a hasty form of `search`.
        beamformer: As in `evaluate`.
        key: `jax.random.key(0)` if left out.
        objective: As in `evaluate`.
        rounds: The time grows with them, and not with the number of drops.
        max_length_m: Of each waveguide.
        progress: Called with the rounds that are done and their total.
        rules: What can be built. By default, waveguides stay indoors, are fed at a wall, and keep 0.25 m from each
            other and from columns.
    """
    if is_transformed((system, drops, key)):
        raise InputError("design_waveguides makes its choices in Python, so it cannot run under jit, vmap or grad")
    method = resolve_method(_HastySearch(effort=1 / 16) if method is None else method)
    if not method.follows_waveguides:
        raise InputError(f"{method.type_name} fixes where antennas are, so it cannot follow a design's waveguides")
    rounds, report = checks.count("rounds", rounds), progress or (lambda _done, _total: None)
    checked_rows(system, drops, key)
    if height_m := air_of(system).user_height_m:  # The models that stand in for this one have other defaults.
        others = dict.fromkeys(drops.others or (), height_m) | (drops.other_heights or {})
        drops = drops.replace(
            user_heights=height_m if drops.user_heights is None else drops.user_heights, other_heights=others
        )
    premises, ranking_system = premises_of(system, drops, rules, max_length_m), system
    if _is_worth_a_table(system, drops):
        drops = drops_that_fit_a_table(drops)
        ranking_system = system.replace_unchecked(propagation=tabulated(system, drops, premises))
    job, rows, bytes_per_drop = prepare(ranking_system, drops, method, beamformer, objective, key, 0)
    rng, rows = np.random.default_rng(np.asarray(jax.random.key_data(job.key))), jax.device_get(rows)

    def scores(layouts: list[Layout], picks: Int[np.ndarray, " picks"]) -> Results:
        picked = jax.tree.map(lambda leaf: leaf if len(leaf) == 1 else leaf[np.tile(picks, len(layouts))], rows)
        found = map_drops(_score, job, (picked, np.repeat(layouts, len(picks), axis=0)), bytes_per_drop=bytes_per_drop)
        return np.nan_to_num(np.asarray(found, float), nan=-1e30, neginf=-1e30).reshape(len(layouts), -1, 2)

    held_out = round(HELD_OUT_SHARE * len(drops)) * (len(drops) >= FEWEST_TO_HOLD_OUT)
    unseen, seen = np.split(rng.permutation(len(drops)), [held_out])
    receivers_m = np.hstack([drops.users, *(drops.others or {}).values()])[seen].reshape(-1, 2)
    low_m, high_m = np.array(corners_m(system))
    proposer = Proposer(low_m, high_m, premises, receivers_m, rng)
    best = start = proposer.made_buildable(np.asarray(ends_of_waveguides(system), float))
    report(0, rounds)
    for index in range(rounds):
        if index:
            rivals = [proposer.neighbour(best, index / rounds) for _ in range(HEAT[0])]
        else:
            rivals = proposer.fresh_layouts(start, HEAT[0])
        shuffled = rng.permutation(seen)
        ranking = _best_first(scores(rivals, shuffled[: HEAT[1]]).mean(axis=1))
        finalists = [best, *(rivals[place] for place in ranking[: FINAL[0] - 1])]
        results = scores(finalists, shuffled[-FINAL[1] :])
        # A lead counts less its standard error, as far as other drops could have been drawn.
        leads, doubt = results - results[0], math.sqrt(1 / results.shape[1] - 1 / len(seen))
        sure_leads = leads.mean(axis=1) - doubt * leads.std(axis=1)
        # A doubtful gain in feasible drops is a tie, and any loss is a loss.
        sure_leads[:, 0] = np.minimum(leads[..., 0].mean(axis=1), np.maximum(sure_leads[:, 0], 0))
        best = finalists[_best_first(sure_leads)[0]]
        report(index + 1, rounds)
    if held_out and _best_first(scores([start, best], unseen).mean(axis=1))[0] == 0:
        warn(f"no better waveguides were found, judging by {held_out} drops that were held out, so the given ones stay")
        best = start
    return system.replace(waveguides=Waveguides(best[:, 0], best[:, 1]), waveguide_y_m=None)


def _best_first(means: Float[np.ndarray, "layouts 2"]) -> Int[np.ndarray, " layouts"]:
    """Serving comes first: an infeasible drop keeps its rates without the target, which can be far higher."""
    return np.lexsort(-means.T[::-1])


def _is_worth_a_table(system: System, drops: Drops) -> bool:
    groups, air = shapes_of(drops.obstacles), air_of(system)
    is_fixed = bool(groups) and not any(group.per_drop_fields() for group in groups) and not air.is_random
    return is_fixed and (count_parts(groups) > MOST_FACES_TRACED or air.smoothed is not None)


def premises_of(system: System, drops: Drops, rules: DesignRules | None, max_length_m: float | None) -> Premises:
    rules = DesignRules() if rules is None else rules
    checks.instance("rules", rules, DesignRules)
    shortest_m = max(SHORTEST_M, 2 * system.antennas_per_waveguide * system.spacing_m)
    longest_m = math.inf if max_length_m is None else checks.number("max_length_m", max_length_m, at_least=shortest_m)
    return Premises.of(system, drops, rules, (shortest_m, longest_m))


def describe_waveguides(system: System, drops: Drops) -> list[dict[str, Any]]:
    """For each waveguide, its `feed_m`, `end_m`, `length_m` and `walls_crossed` among the drops' fixed obstacles."""
    premises = premises_of(system, drops, None, None)
    return [
        {
            "feed_m": tuple(line[0].tolist()),
            "end_m": tuple(line[1].tolist()),
            "length_m": float(np.linalg.norm(line[1] - line[0])),
            "walls_crossed": premises.walls_crossed(line),
        }
        for line in np.asarray(ends_of_waveguides(system), float)
    ]


def _score(job: Job, row_and_layout: tuple[Row, Float[Array, "K 2 2"]]) -> Float[Array, "2"]:
    row, layout = row_and_layout
    waveguides = Waveguides.unchecked(feeds_m=layout[:, 0], ends_m=layout[:, 1])
    system = job.system.replace_unchecked(waveguides=waveguides, waveguide_y_m=None)
    problem, key = problem_and_key(job._replace(system=system), row)
    # Antennas that sought out the peaks of a ripple would say little about the waveguides.
    smoothed = air_of(system).smoothed
    rough = problem if smoothed is None else problem.replace(system=system.replace_unchecked(propagation=smoothed))
    plan = place(rough, job.method, key)
    if not isinstance(plan, Solution):
        solution = problem.evaluate(plan.positions)
    else:
        solution = plan if smoothed is None else job.method.rescore(problem, plan)
    return jnp.array([solution.feasible, problem.goal.objective.score(solution.value)], float)
