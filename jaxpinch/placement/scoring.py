"""Score given antenna positions."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpinch.beamforming.precode import beamformer_key, resolve_beamformer
from jaxpinch.engine import checks
from jaxpinch.engine.batching import map_drops
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Solution
from jaxpinch.radio.batch import placed_rows, working_bytes
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.sampling import drop_indices
from jaxpinch.scene.system import System


def evaluate(
    system: System,
    drops: Drops,
    positions: ArrayLike,
    beamformer: Any = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    chunk_size: int | None = None,
) -> Solution:
    """Beamform at the given antenna positions.

    User m gets log₂(1 + |h_mᵀp_m|²/(Σ_{i≠m}|h_mᵀp_i|² + σ²)) bit/s/Hz.

    Args:
        system: The room and its waveguides.
        drops: n drops.
        positions: The x of each antenna in metres, (n, K), or (K,) for all drops.
        beamformer: "wmmse", "zf", "rzf", "mrc", "random", or an object such as `WMMSE(qos=False)`.
        key: For a random beamformer; `jax.random.key(0)` if left out.
        chunk_size: Drops that a device handles at a time. It sets memory use, not results.
    """
    return _score(score_indexed, system, drops, positions, beamformer, key, chunk_size)


def batch_sumrate(
    system: System,
    drops: Drops,
    positions: ArrayLike,
    beamformer: Any = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    chunk_size: int | None = None,
) -> Float[Array, " n"]:
    """The sum rate of each drop in bit/s/Hz: `evaluate(...).sum_rate`, in less memory.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. The gradient follows path loss and phase
    through every iteration of the beamformer, but does not see the edges of shadows.
    """
    return _score(_sum_rate, system, drops, positions, beamformer, key, chunk_size)


def _score(
    one_drop: Callable[[Any, Any], Any],
    system: System,
    drops: Drops,
    positions: ArrayLike,
    beamformer: Any,
    key: PRNGKeyArray | None,
    chunk_size: int | None,
) -> Any:
    rows = (*placed_rows(system, drops, positions), drop_indices(0, len(drops)))
    shared = (system, resolve_beamformer(beamformer), checks.random_key(key))
    return map_drops(one_drop, shared, rows, bytes_per_drop=working_bytes(system, drops), chunk_size=chunk_size)


def score_indexed(shared: Any, row: Any) -> Solution:
    system, beamformer, key = shared
    drop, positions, index = row
    return Problem(system, drop, beamformer, beamformer_key(key, index)).evaluate(positions)


def _sum_rate(shared: Any, row: Any) -> Float[Array, ""]:
    return score_indexed(shared, row).sum_rate
