"""Run a placement method on a batch of drops."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.precode import beamformer_key
from jaxpinch.beamforming.serving import resolve_beamformer
from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import power_of
from jaxpinch.engine.batching import map_drops
from jaxpinch.engine.plugins import as_pytree
from jaxpinch.engine.streams import Stream
from jaxpinch.errors import InputError, warn
from jaxpinch.placement.conventional import ConventionalArray
from jaxpinch.placement.methods import check_method, resolve_method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.robust import IMAGINED_DRAWS
from jaxpinch.placement.scoring import score_indexed, scoring_bytes
from jaxpinch.placement.solution import Placement, Solution, with_placement
from jaxpinch.radio.batch import check_positions
from jaxpinch.radio.objectives import resolve_objective
from jaxpinch.scene.drops import Drops, checked_rows
from jaxpinch.scene.sampling import drop_indices
from jaxpinch.scene.spacing import make_legal
from jaxpinch.scene.system import System, error_sources


class Job(NamedTuple):
    """What all drops share."""

    system: System
    method: Any
    beamformer: Any
    objective: Any
    key: PRNGKeyArray


def solve(
    system: System,
    drops: Drops,
    method: Any = "search",
    beamformer: Any = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    first_drop: int = 0,
    chunk_size: int | None = None,
    objective: Any = None,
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
    """
    job, rows, bytes_per_drop = prepare(system, drops, method, beamformer, objective, key, first_drop)

    # A second program, so that all methods and `evaluate` share one compiled beamformer.
    def score(positions: Any, only_compile: bool = False) -> Solution:
        return map_drops(
            score_indexed,
            (system, job.beamformer, job.objective, job.key),
            (rows[0], positions, rows[1], None),
            bytes_per_drop=scoring_bytes(system, drops, job.beamformer, job.objective),
            chunk_size=chunk_size,
            only_compile=only_compile,
        )

    def compile_scoring(result: Any) -> None:
        if isinstance(result, Placement):
            score(np.broadcast_to(np.zeros((), result.positions.dtype), (len(drops), *system.position_shape)), True)

    result = map_drops(
        _place_indexed, job, rows, bytes_per_drop=bytes_per_drop, chunk_size=chunk_size, meanwhile=compile_scoring
    )
    if isinstance(result, Solution):
        if not isinstance(job.method, ConventionalArray) and result.positions.shape[1:] == system.position_shape:
            try:
                check_positions(system, result.positions)
            except InputError as error:
                warn(f"the method's own Solution is kept as it is, but {error}")
        return result
    return with_placement(score(result.positions), result)


def prepare(
    system: System, drops: Drops, method: Any, beamformer: Any, objective: Any, key: Any, first_drop: int
) -> tuple[Job, Any, int]:
    """Check and resolve the arguments: what all drops share, each drop's row, and its bytes."""
    key = checks.random_key(key)
    rows = (checked_rows(system, drops, key, first_drop), drop_indices(first_drop, len(drops)))
    method, beamformer, objective = resolve_method(method), resolve_beamformer(beamformer), resolve_objective(objective)
    check_method(system, drops, method, beamformer, objective)
    if hasattr(method, "fit"):
        keyed = drops.replace_unchecked(key=rows[0].key)
        method = method.fit(system, keyed, beamformer, key, **{} if objective is None else {"objective": objective})
    method_bytes = method.working_bytes(system, drops) if hasattr(method, "working_bytes") else 0
    total_bytes = scoring_bytes(system, drops, beamformer, objective) + method_bytes
    job = Job(system, as_pytree(method), beamformer, objective, key)
    return job, rows, total_bytes * (IMAGINED_DRAWS if error_sources(system) else 1)


def place(problem: Problem, method: Any, key: PRNGKeyArray) -> Placement | Solution:
    """Call any method on what it may know of one drop, and bring its answer to one of two forms."""
    result = method(problem.believed(key), key)
    if isinstance(result, Solution):
        return _on_the_truth(problem, method, result)
    placement = result if isinstance(result, Placement) else Placement(result)
    if isinstance(placement.positions, list | tuple | range):
        placement = placement._replace(positions=jnp.asarray(placement.positions))
    shape = problem.system.position_shape
    if getattr(placement.positions, "shape", None) != shape:
        got = getattr(placement.positions, "shape", type(placement.positions).__name__)
        raise InputError(f"the method must return positions of shape {shape}, got {got}")
    positions = make_legal(problem.system, placement.positions.astype(float))
    return Placement(positions, jnp.asarray(placement.iterations, jnp.int32), jnp.asarray(placement.converged))


def _on_the_truth(problem: Problem, method: Any, solution: Solution) -> Solution:
    if error_sources(problem.system):
        if not hasattr(method, "rescore"):
            raise InputError(
                "with an Uncertainty, a method's own Solution holds only for what it believed. Return positions, or "
                "give the method a rescore(problem, solution) that scores it on the true problem"
            )
        solution = method.rescore(problem, solution)
    if solution.power_w is None:
        solution = solution.replace_unchecked(power_w=power_of(jnp.asarray(solution.precoder)).sum())
    if solution.value is None:
        value = problem.goal.value(solution.rates, solution.power_w / problem.system.power_w)
        solution = solution.replace_unchecked(value=value)
    return solution


def problem_and_key(job: Job, row: Any) -> tuple[Problem, PRNGKeyArray]:
    drop, index = row
    # A stream of its own, so that reusing the key that drew the drops correlates nothing.
    method_key = Stream.METHOD.of(jax.random.fold_in(job.key, index))
    return Problem(job.system, drop, job.beamformer, beamformer_key(job.key, index), None, job.objective), method_key


def _place_indexed(job: Job, row: Any) -> Placement | Solution:
    problem, key = problem_and_key(job, row)
    return place(problem, job.method, key)
