"""Run a placement method on a batch of drops."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.precode import beamformer_key, resolve_beamformer
from jaxpinch.engine import checks
from jaxpinch.engine.batching import map_drops
from jaxpinch.engine.plugins import as_pytree
from jaxpinch.errors import InputError, warn
from jaxpinch.placement.conventional import ConventionalArray
from jaxpinch.placement.methods import resolve_method, warn_of_unused_beamformer
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.scoring import score_indexed
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.radio.batch import check_positions, working_bytes
from jaxpinch.scene.drops import Drops, checked_rows
from jaxpinch.scene.sampling import drop_indices
from jaxpinch.scene.spacing import make_legal
from jaxpinch.scene.system import System


def solve(
    system: System,
    drops: Drops,
    method: Any = "search",
    beamformer: Any = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    first_drop: int = 0,
    chunk_size: int | None = None,
) -> Solution:
    """Place the antennas in every drop, and beamform there.

    Args:
        system: The room and its waveguides.
        drops: n drops.
        method: A name, an object with settings such as `Search(effort=4)`, a trained policy, or
            your own callable `(problem, key) -> positions`.
        beamformer: As in `evaluate`. Methods that give each user one antenna use none.
        key: Drop i's result depends only on this key and on i; `jax.random.key(0)` if left out.
        first_drop: The index of `drops[0]`, to solve a long run piece by piece.
        chunk_size: Drops that a device handles at a time. It sets memory use, not results.
    """
    shared, rows, bytes_per_drop = prepare(system, drops, method, beamformer, key, first_drop)
    result = map_drops(_place_indexed, shared, rows, bytes_per_drop=bytes_per_drop, chunk_size=chunk_size)
    if isinstance(result, Solution):
        if not isinstance(shared[1], ConventionalArray) and result.positions.shape[1:] == system.position_shape:
            try:
                check_positions(system, result.positions)
            except InputError as error:
                warn(f"the method's own Solution is kept as it is, but {error}")
        return result
    # A second program, so that all methods and `evaluate` share one compiled beamformer.
    solution = map_drops(
        score_indexed,
        (system, *shared[2:]),
        (rows[0], result.positions, rows[1]),
        bytes_per_drop=working_bytes(system, drops),
        chunk_size=chunk_size,
    )
    return with_placement(solution, result)


def prepare(
    system: System, drops: Drops, method: Any, beamformer: Any, key: PRNGKeyArray | None, first_drop: int
) -> tuple[Any, Any, int]:
    """Check and resolve the arguments: what all drops share, each drop's row, and its bytes."""
    rows = (checked_rows(system, drops), drop_indices(first_drop, len(drops)))
    method, beamformer, key = resolve_method(method), resolve_beamformer(beamformer), checks.random_key(key)
    warn_of_unused_beamformer(method, beamformer)
    if hasattr(method, "check"):
        method.check(system, drops)
    if hasattr(method, "fit"):
        method = method.fit(system, drops, beamformer, key)
    extra_bytes = method.working_bytes(system, drops) if hasattr(method, "working_bytes") else 0
    return (system, as_pytree(method), beamformer, key), rows, working_bytes(system, drops) + extra_bytes


def with_placement(solution: Solution, placement: Placement) -> Solution:
    return solution.replace_unchecked(
        placement_iterations=placement.iterations, converged=solution.converged & placement.converged
    )


def place(problem: Problem, method: Any, key: PRNGKeyArray) -> Placement | Solution:
    """Call any method on one drop, and bring its answer to one of two forms."""
    result = method(problem, key)
    if isinstance(result, Solution):
        return result
    placement = result if isinstance(result, Placement) else Placement(result)
    if isinstance(placement.positions, list | tuple | range):
        placement = placement._replace(positions=jnp.asarray(placement.positions))
    shape = problem.system.position_shape
    if getattr(placement.positions, "shape", None) != shape:
        got = getattr(placement.positions, "shape", type(placement.positions).__name__)
        raise InputError(f"the method must return positions of shape {shape}, got {got}")
    positions = make_legal(problem.system, placement.positions.astype(float))
    return Placement(positions, jnp.asarray(placement.iterations, jnp.int32), jnp.asarray(placement.converged))


def problem_and_key(shared: Any, row: Any) -> tuple[Problem, PRNGKeyArray]:
    system, _, beamformer, key = shared
    drop, index = row
    # A stream of its own, so that reusing the key that drew the drops correlates nothing.
    method_key = jax.random.fold_in(jax.random.fold_in(key, index), 0x706C6163)
    return Problem(system, drop, beamformer, beamformer_key(key, index)), method_key


def _place_indexed(shared: Any, row: Any) -> Placement | Solution:
    problem, key = problem_and_key(shared, row)
    return place(problem, shared[1], key)
