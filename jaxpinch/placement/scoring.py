"""Score given antenna positions."""

from collections.abc import Callable

import jax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.beamforming.serving import beamformer_key, check_serving, resolve_beamformer
from jaxpinch.beamforming.table import scheme_in
from jaxpinch.channels import air_of
from jaxpinch.channels.batch import Radiating, check_junctions, placed_rows, placement_bytes, with_radiators
from jaxpinch.channels.feeds import are_shares
from jaxpinch.engine import checks, map_drops
from jaxpinch.objectives import Objective, ObjectiveLike, resolve_objective
from jaxpinch.scene import Drops, System, drop_indices, is_legal
from .problem import Problem, check_scene, goal_of
from .robust import outage_draws
from .solution import Solution, only_if


def evaluate(
    system: System,
    drops: Drops,
    positions: ArrayLike,
    beamformer: str | Beamformer = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    chunk_size: int | None = None,
    objective: ObjectiveLike = None,
    active: ArrayLike | None = None,
    shares: ArrayLike | None = None,
) -> Solution:
    """Serve the users from the given antenna positions.

    In a linear downlink, user m gets log₂(1 + |h_mᵀp_m|²/(Σ_{i≠m}|h_mᵀp_i|² + σ²)) bit/s/Hz.

    Args:
        system: The room and its waveguides.
        drops: n drops.
        positions: Each antenna's distance from its feed in metres, (n, K), or (K,) for all drops.
        beamformer: A linear downlink: "wmmse", "zf", "rzf", "mrc" or "random". Another way of serving: "noma",
            "multicast", "rate-splitting", "time-sharing", "waveguide-division", "uplink-mmse" or "uplink-sic". Or
            an object with settings, such as `WMMSE(qos=False)`.
        key: For a random beamformer; `jax.random.key(0)` if left out.
        chunk_size: Drops that a device handles at a time. It sets memory use, not results.
        objective: "sum-rate", "max-min", "min-power", "energy-efficiency", an object such as `Secrecy()` or
            `SubjectTo(...)`, or your own `(rates, power_w) -> value` or `(delivery) -> value` to maximise. With one,
            "wmmse" stands for the best linear downlink for it; other beamformers keep their directions, and their
            powers serve it.
        active: Which antennas are on, (n, K, C) or (K, C). `positions` then holds the C candidates.
        shares: The share of its waveguide's power that each antenna radiates, shaped as `positions`. Those of a
            waveguide add up to 1 at most. By default they are equal.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> solution = jp.evaluate(system, drops, positions=[6], beamformer="mrc")
        >>> solution.precoder.shape, solution.rates.round(2).tolist(), solution.feasible.tolist()
        ((1, 1, 1), [[26.79]], [True])
    """
    return _score(score_indexed, system, drops, positions, beamformer, key, chunk_size, objective, active, shares)


def batch_sumrate(
    system: System,
    drops: Drops,
    positions: ArrayLike,
    beamformer: str | Beamformer = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    chunk_size: int | None = None,
    objective: ObjectiveLike = None,
    active: ArrayLike | None = None,
    shares: ArrayLike | None = None,
) -> Float[Array, " n"]:
    """The sum rate of each drop in bit/s/Hz: `evaluate(...).sum_rate`, in less memory.

    It works under `jax.jit`, `jax.vmap` and `jax.grad`. The gradient follows path loss and phase
    through the beamformer, but does not see the edges of shadows.

    Examples:
        >>> system, drops = jp.System(num_waveguides=1), jp.Drops(users=[[[6, 10]]])
        >>> print(f"{jp.batch_sumrate(system, drops, positions=[6])[0]:.2f} bit/s/Hz")
        26.79 bit/s/Hz
        >>> slope = jax.grad(lambda x: jp.batch_sumrate(system, drops, x, "mrc").sum())(jnp.array([3.5]))
        >>> print(f"{slope[0]:.2f} bit/s/Hz for each metre towards the user")
        0.58 bit/s/Hz for each metre towards the user
    """
    return _score(_sum_rate, system, drops, positions, beamformer, key, chunk_size, objective, active, shares)


def _score(
    one_drop: Callable[[PyTree, PyTree], PyTree],
    system: System,
    drops: Drops,
    positions: ArrayLike,
    beamformer: str | Beamformer,
    key: PRNGKeyArray | None,
    chunk_size: int | None,
    objective: ObjectiveLike,
    active: ArrayLike | None,
    shares: ArrayLike | None,
) -> PyTree:
    system, positions, radiating = with_radiators(system, drops, positions, active, shares)
    rows = (*placed_rows(system, drops, positions, key), drop_indices(0, len(drops)), radiating)
    check_junctions(system, rows[1])
    beamformer, objective = resolve_beamformer(beamformer), resolve_objective(objective)
    check_serving(system, beamformer, goal_of(system, objective), drops.num_users)
    check_scene(system, drops, objective)
    shared = (system, beamformer, objective, checks.random_key(key))
    bytes_per_drop = scoring_bytes(system, drops, beamformer, objective)
    return map_drops(one_drop, shared, rows, bytes_per_drop=bytes_per_drop, chunk_size=chunk_size)


def scoring_bytes(system: System, drops: Drops, beamformer: Beamformer, objective: Objective | None) -> int:
    """Rough memory for scoring one placement in one drop. Power control tries many starts at once."""
    is_plain = scheme_in(system, beamformer, objective).keeps_own_powers
    at_once = (1 if is_plain else min(2**drops.num_users, 128)) + outage_draws(system)
    usual = at_once * placement_bytes(system, drops) + air_of(system).working_bytes(system, drops)
    return usual + optimiser_bytes(system, drops, beamformer, objective)


def optimiser_bytes(system: System, drops: Drops, beamformer: Beamformer, objective: Objective | None) -> int:
    """Rough memory for the Hessians of one run of the optimiser, if there is one."""
    scheme = scheme_in(system, beamformer, objective)
    is_run = scheme.uses_optimiser(system.num_waveguides, goal_of(system, objective))
    return is_run * 64 * (2 * system.num_waveguides * (drops.num_users + 2)) ** 2


def score_indexed(
    shared: tuple[System, Beamformer, Objective | None, PRNGKeyArray], row: tuple[Drops, Array, Array, Radiating]
) -> Solution:
    system, beamformer, objective, key = shared
    drop, positions, index, radiating = row
    problem = Problem(system, drop, beamformer, beamformer_key(key, index), objective=objective, **radiating)
    # Under a caller's `jit`, the checks could not see the positions.
    legal = is_legal(*jax.lax.stop_gradient((system, positions)))
    if problem.shares is not None:
        legal &= are_shares(problem.shares.reshape(system.num_waveguides, -1)).all()
    return only_if(legal, problem.transmit(problem.channel_in, positions)[0])


def _sum_rate(
    shared: tuple[System, Beamformer, Objective | None, PRNGKeyArray], row: tuple[Drops, Array, Array, Radiating]
) -> Float[Array, ""]:
    return score_indexed(shared, row).sum_rate
