"""Moves of one antenna at a time, to samples from a span that shrinks."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.channels import Propagation, air_of, links_of, on_waveguide
from jaxpinch.channels.stand_ins import Sketches
from jaxpinch.engine import Best, loops, select
from jaxpinch.placement.problem import Problem
from jaxpinch.scene import System, at_receive_antennas
from jaxpinch.scene.spacing import has_room, with_antenna_at

CELLS = 32
RANKED_SUBCARRIERS = 16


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


class Move(NamedTuple):
    """Where the antennas then are, which option that is, its score, and what else the scoring gave."""

    positions: Float[Array, "K ..."]
    choice: Int[Array, ""]
    score: Float[Array, ""]
    details: PyTree


def move(
    system: System,
    positions: Float[Array, "K ..."],
    antenna: Int[Array, ""],
    options_m: Float[Array, " C"],
    score: Callable[[Float[Array, " C"]], tuple[Float[Array, " C"], PyTree]],
    argmax: Callable[[Array], Array] = jnp.argmax,
) -> Move:
    """The move of every search: score one antenna's options, and commit the best of those that have room."""
    allowed = has_room(system, positions, antenna, options_m)
    scores, details = score(jnp.where(allowed, options_m, positions.ravel()[antenna]))
    choice = argmax(scores := jnp.where(allowed & ~jnp.isnan(scores), scores, -jnp.inf))
    return Move(with_antenna_at(positions, antenna, options_m[choice]), choice, scores.max(), details)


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

    def step(best: Best, numbered: tuple[Array, tuple[Array, ...]]) -> tuple[Best, None]:
        index, (antenna, *settings) = numbered
        options_m = propose(best.option, antenna, *settings)

        def merits(options_m: Float[Array, " C"]) -> tuple[Array, Array]:
            options = jax.vmap(with_antenna_at, (None, None, 0))(best.option, antenna, options_m)
            options = options if rivals is None else jnp.where(index == 0, rivals, options)
            return jax.vmap(problem.merit)(options), options

        if rivals is not None:  # To stay always has room.
            options_m = jnp.where(index == 0, best.option.ravel()[antenna], options_m)
        _, choice, merit, options = move(problem.system, best.option, antenna, options_m, merits)
        return select(merit > best.merit, Best(options[choice], merit), best), None

    if rivals is not None:  # They go through the same call as the moves, so the beamformer compiles once.
        moves = jax.tree.map(lambda leaf: jnp.concatenate([leaf[:1], leaf]), moves)
    return loops.scan(step, start, (jnp.arange(len(moves[0])), moves))[0]


def sketched(problem: Problem, effort: float = 1.0) -> Problem | None:
    """The problem with a sketch for its propagation, if that has one."""
    system, cells = problem.system, max(8, round(CELLS * effort**0.5))
    if system.propagation is None:
        return None
    middles_m = (jnp.arange(cells) + 0.5) / cells * system.lengths_m[:, None]
    middles = on_waveguide(system, jnp.arange(system.num_waveguides)[:, None], middles_m)
    bare = system.replace_unchecked(fading=None, blockage=None)
    sketch = air_of(system).sketch(links_of(bare, at_receive_antennas(system, problem.drop), middles))
    if sketch is None:
        return None
    if problem.goal.objective.reads_delivery and problem.drop.others:
        groups = {name: links_of(bare, problem.drop.of_group(name), middles) for name in problem.drop.others}
        sketches = {name: cast(Propagation, air_of(system).sketch(links)) for name, links in groups.items()}
        sketch = Sketches(sketch, sketches, air_of(system))
    band = system.band and system.band.replace_unchecked(subcarriers=min(system.band.subcarriers, RANKED_SUBCARRIERS))
    return problem.replace(system=system.replace_unchecked(propagation=sketch, band=band))
