"""Moves of one antenna at a time, to samples from a span that shrinks."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import select, short_sum
from jaxpinch.engine.best import Best
from jaxpinch.placement.problem import Problem
from jaxpinch.radio.feeds import on_waveguide, siblings_matter
from jaxpinch.radio.links import drop_channel, link_gains
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import has_room, with_antenna_at
from jaxpinch.scene.system import System


class Stage(NamedTuple):
    """Sweeps over all antennas, sampling within a span that shrinks geometrically.

    Spans are half-widths, as shares of the waveguide's length.
    """

    sweeps: int
    first_span: float
    last_span: float

    def moves(self, num_antennas: int, shape: tuple[int, ...], key: PRNGKeyArray) -> tuple[Array, Array, Array]:
        """Each move's antenna, span, and draws in [0, 1) that are spread evenly along the last axis."""
        antennas = jnp.tile(jnp.arange(num_antennas), self.sweeps)
        spans = jnp.repeat(jnp.geomspace(self.first_span, self.last_span, self.sweeps), num_antennas)
        shifts = jax.random.uniform(key, (len(antennas), *shape[:-1], 1))
        return antennas, spans, (shifts + jnp.arange(shape[-1])) / shape[-1]


def sample_near(
    system: System,
    positions: Float[Array, "K ..."],
    antenna: Int[Array, ""],
    span: Float[Array, ""],
    draws: Float[Array, " C"],
    *,
    stay: bool = False,
) -> Float[Array, " options"]:
    """New positions for one antenna. With `stay`, its present one comes first."""
    now_m = positions.ravel()[antenna]
    length_m = jnp.asarray(system.lengths_m)[antenna // system.antennas_per_waveguide]
    low_m = jnp.maximum(now_m - span * length_m, 0)
    options_m = low_m + draws * (jnp.minimum(now_m + span * length_m, length_m) - low_m)
    return jnp.concatenate([now_m[None], options_m]) if stay else options_m


def sweep(
    problem: Problem,
    start: Best,
    moves: tuple[Array, ...],
    propose: Callable[..., Float[Array, " C"]],
    rivals: Float[Array, "C K ..."] | None = None,
) -> Best:
    """Move one antenna after another to the option with the best merit, if that is a gain.

    Each move is an antenna and any settings, and `propose(positions, *move)` gives its options. `rivals` are whole
    placements to score first.
    """

    def step(best: Best, numbered: Any) -> tuple[Best, None]:
        index, move = numbered
        options_m = propose(best.option, *move)
        options = jax.vmap(with_antenna_at, (None, None, 0))(best.option, move[0], options_m)
        allowed = has_room(problem.system, best.option, move[0], options_m)
        options = jax.vmap(select, (0, 0, None))(allowed, options, best.option)
        if rivals is not None:
            options, allowed = select(index == 0, (rivals, True), (options, allowed))
        return best.among(options, jnp.where(allowed, jax.vmap(problem.merit)(options), -jnp.inf)), None

    if rivals is not None:  # They go through the same call as the moves, so the beamformer compiles once.
        moves = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), moves)
    return loops.scan(step, start, (jnp.arange(len(moves[0])), moves))[0]


def candidate_channels(
    system: System,
    drop: Drops,
    positions: Float[Array, "K ..."],
    antenna: Int[Array, ""],
    options_m: Float[Array, " C"],
) -> Complex[Array, "M C"]:
    """The gains of the antenna's waveguide with that antenna at each option, up to a common factor."""
    waveguide, slot = jnp.divmod(antenna, system.antennas_per_waveguide)
    if siblings_matter(system):
        options = jax.vmap(with_antenna_at, (None, None, 0))(positions, antenna, options_m)
        return jax.vmap(drop_channel, (None, None, 0))(system, drop, options)[:, waveguide].T
    row_m, slots = jnp.atleast_1d(positions[waveguide]), jnp.arange(system.antennas_per_waveguide)
    siblings = jnp.where(slots == slot, 0, link_gains(system, drop, on_waveguide(system, waveguide, row_m, slots)))
    return link_gains(system, drop, on_waveguide(system, waveguide, options_m, slot)) + short_sum(siblings, 1)[:, None]
