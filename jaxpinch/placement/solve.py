"""Run a placement method on a batch of drops."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree, UInt32

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.beamforming.serving import beamformer_key, resolve_beamformer
from jaxpinch.channels import check_junctions, check_positions
from jaxpinch.channels.coverage import can_reach_target
from jaxpinch.engine import Stream, checks, is_transformed, map_drops, on_cpu, power_of
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives import Objective, ObjectiveLike, resolve_objective
from jaxpinch.scene import Drops, System, checked_rows, drop_indices, error_sources, is_legal
from .method import Method, MethodLike, as_method, as_placement, best_scored
from .methods import check_method, resolve_method
from .problem import Problem
from .robust import IMAGINED_DRAWS
from .scoring import optimiser_bytes, score_indexed, scoring_bytes
from .solution import Placement, Shortlist, Solution, only_if, with_placement

Row = tuple[Drops, UInt32[Array, "..."]]
"""A drop, and its index."""


class Job(NamedTuple):
    """What all drops share."""

    system: System
    method: Method
    beamformer: Beamformer
    objective: Objective | None
    key: PRNGKeyArray


def solve(
    system: System,
    drops: Drops,
    method: MethodLike = "search",
    beamformer: str | Beamformer = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    first_drop: int = 0,
    chunk_size: int | None = None,
    objective: ObjectiveLike = None,
) -> Solution:
    """Place the antennas in every drop, and serve the users from there.

    Args:
        system: The room and its waveguides.
        drops: n drops.
        method: A name, an object with settings such as `Search(effort=4)`, a trained policy, or
            your own callable `(problem, key) -> positions`.
        beamformer: As in `evaluate`. Methods that give each user one antenna use none.
        key: Drop i's result depends only on this key and on i; `jax.random.key(0)` if left out.
        first_drop: The index of `drops[0]`, to solve a long run piece by piece.
        chunk_size: Drops that a device handles at a time. It sets memory use, not results.
        objective: As in `evaluate`.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> best = jp.solve(system, drops, method="search", beamformer="mrc")
        >>> print(f"{best.positions[0, 0]:.1f} m from the feed, {best.sum_rate[0]:.2f} bit/s/Hz")
        6.0 m from the feed, 26.79 bit/s/Hz
    """
    job, rows, bytes_per_drop = prepare(system, drops, method, beamformer, objective, key, first_drop)

    def mapped(step: Callable[[Job, PyTree], PyTree], rows: PyTree) -> PyTree:
        return map_drops(step, job, rows, bytes_per_drop=bytes_per_drop, chunk_size=chunk_size)

    # A second program, so that all methods and `evaluate` share one compiled beamformer.
    def score(positions: ArrayLike) -> Solution:
        shared, placed = (
            (system, job.beamformer, job.objective, job.key),
            (rows[0], positions, rows[1], dict[str, PyTree]()),
        )
        needed = scoring_bytes(system, drops, job.beamformer, job.objective)
        return map_drops(score_indexed, shared, placed, bytes_per_drop=needed, chunk_size=chunk_size)

    # Scoring finalists one by one saves a CPU's compiling. An accelerator scores them side by side, inside the method.
    may_shortlist = job.method.may_shortlist and on_cpu() and not is_transformed(rows)
    result = mapped(_propose_indexed if may_shortlist else _place_indexed, rows)
    if isinstance(result, Shortlist):
        # The options are scored one by one, in batches of the size that `evaluate` has.
        scored = [score(option) for option in np.asarray(result.options).swapaxes(0, 1)]
        best, is_doubted = mapped(_best_indexed, (rows, result, scored))
        if not is_doubted.any():
            return best
        result = mapped(_reconsider_indexed, (rows, best))
    if isinstance(result, Solution):
        if are_distances(system, job.method, result.positions.shape[1:]):
            try:
                check_positions(system, result.positions)
                check_junctions(system, result.positions)
            except InputError as error:
                warn(f"the method's own Solution is kept as it is, but {error}. Such drops count as infeasible")
        return result
    return with_placement(score(result.positions), result)


def _best_indexed(job: Job, row: tuple[Row, Shortlist, list[Solution]]) -> tuple[Solution, Bool[Array, ""]]:
    problem = _for_search(problem_and_key(job, row[0])[0], job.method)
    best = best_scored(problem, jax.tree.map(lambda *leaves: jnp.stack(leaves), *row[2]), row[1].iterations)
    return best, job.method.doubts(problem, best)


def _reconsider_indexed(job: Job, row: tuple[Row, Solution]) -> Placement:
    problem, key = problem_and_key(job, row[0])
    return as_placement(job.system, job.method.reconsider(_for_search(problem, job.method), row[1], key))


def _for_search(problem: Problem, method: Method) -> Problem:
    """A method that scores placements also learns who is past help."""
    if not method.evaluations_at_once or error_sources(problem.system):
        return problem
    return problem.replace_unchecked(in_reach=can_reach_target(*jax.lax.stop_gradient((problem.system, problem.drop))))


def prepare(
    system: System,
    drops: Drops,
    method: MethodLike,
    beamformer: str | Beamformer,
    objective: ObjectiveLike,
    key: PRNGKeyArray | None,
    first_drop: int,
) -> tuple[Job, Row, int]:
    """Check and resolve the arguments: what all drops share, each drop's row, and its bytes."""
    key = checks.random_key(key)
    rows = (checked_rows(system, drops, key, first_drop), cast(Array, drop_indices(first_drop, len(drops))))
    method, beamformer, objective = resolve_method(method), resolve_beamformer(beamformer), resolve_objective(objective)
    check_method(system, drops, method, beamformer, objective)
    method = as_method(method.fit(system, drops.replace_unchecked(key=rows[0].key), beamformer, key, objective))
    total_bytes = scoring_bytes(system, drops, beamformer, objective) + method.working_bytes(system, drops)
    total_bytes += optimiser_bytes(system, drops, beamformer, objective) * min(method.evaluations_at_once, 16)
    job = Job(system, method, beamformer, objective, key)
    return job, rows, total_bytes * (IMAGINED_DRAWS if error_sources(system) else 1)


def place(problem: Problem, method: Method, key: PRNGKeyArray) -> Placement | Solution:
    """Call a method on what it may know of one drop, and bring its answer to one of two forms."""
    answer = method(method.view(_for_search(problem, method), key), key)
    if not isinstance(answer, Solution):
        return as_placement(problem.system, answer)
    return _completed(problem, method, method.rescore(problem, answer) if error_sources(problem.system) else answer)


def _completed(problem: Problem, method: Method, solution: Solution) -> Solution:
    system, rates, positions = problem.system, jnp.asarray(solution.rates), jnp.asarray(solution.positions)
    precoder_w = power_of(jnp.asarray(solution.precoder)).sum()
    if solution.power_w is None:
        solution = solution.replace_unchecked(power_w=precoder_w)
    power = solution.power_w / system.power_w
    if solution.value is None:
        solution = solution.replace_unchecked(value=problem.goal.value(rates, power))
    is_sound = jnp.isfinite(precoder_w + rates.sum() + positions.sum())
    is_sound &= problem.scheme.keeps_budget(power, len(rates))
    if are_distances(system, method, positions.shape):
        is_sound &= is_legal(system, positions)
    return only_if(is_sound, solution)


def are_distances(system: System, method: Method, shape: tuple[int, ...]) -> bool:
    return method.positions_mean == "distances" and shape == system.position_shape


def problem_and_key(job: Job, row: Row) -> tuple[Problem, PRNGKeyArray]:
    drop, index = row
    # A stream of its own, so that reusing the key that drew the drops correlates nothing.
    method_key = Stream.METHOD.of(jax.random.fold_in(job.key, index))
    problem = Problem(job.system, drop, job.beamformer, beamformer_key(job.key, index), objective=job.objective)
    return problem, method_key


def _place_indexed(job: Job, row: Row) -> Placement | Solution:
    problem, key = problem_and_key(job, row)
    return place(problem, job.method, key)


def _propose_indexed(job: Job, row: Row) -> Placement | Shortlist | Solution:
    problem, key = problem_and_key(job, row)
    if error_sources(job.system) or (shortlist := job.method.propose(_for_search(problem, job.method), key)) is None:
        return place(problem, job.method, key)
    options = jax.vmap(lambda option: as_placement(job.system, option).positions)(shortlist.options)
    return Shortlist(options, jnp.asarray(shortlist.iterations, jnp.int32))
