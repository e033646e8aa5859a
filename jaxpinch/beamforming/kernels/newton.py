"""Newton's method for the sum rate under the target, where the fixed-point iteration creeps or circles.

That happens when users who share a beam's direction are held at the target. It works on the dual uplink. The unknowns
are the rates of all but the best user, so that the targets are plain bounds, and the budget settles that user's rate.
After each step, a linear solve with the new receivers meets the targets and the budget exactly. Rates are in nats.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import finite, inverse, loops, select
from .ascent import Iterate, Run
from .beams import fastest_beams
from .planes import Beams, Planes, Vector, fold, on_diagonal, solved, total
from .target_rate import FLOAT32_MARGIN

Square = Float[Array, "M M T"]
Flags = Bool[Array, "M T"]

QUICK_STEPS = 16
"""A run that took more to settle may only have crept too slowly to notice."""
FIRST_DAMPING, MOST_DAMPING, DAMPING_FACTOR = 1e-3, 1e5, 8.0
LONGEST_STEP = 2.0
"""In the logarithm of any power."""
MOST_PASSES = 4
"""Users who share a direction stop at their targets one after another, and each changes the step of the rest."""
SILENT_SINR = 1e-9
FINER = 0.05
"""Than the tolerance. It costs at most a step, and keeps the rounding of the curvature out of the result."""


class Step(NamedTuple):
    """How the powers' logarithms grow, who then has only the target, and about what it gains."""

    growth: Vector
    is_held: Flags
    gain: Float[Array, " T"]


class Climb(NamedTuple):
    """Until it has `found` powers that meet the target, `best.sinr` are the SINRs to keep while all are raised."""

    best: Iterate
    is_held: Flags
    step: Step
    damping: Float[Array, " T"]
    found: Bool[Array, " T"]
    iterations: Int[Array, " T"]
    converged: Bool[Array, " T"]
    done: Bool[Array, " T"]


def begun(run: Run, has_target: Bool[Array, ""] | bool, limit: int) -> Climb:
    """From where the fixed-point iteration has got to. It is done already if that has surely converged."""
    is_sure = run.converged & ~(run.found & (run.iterations > QUICK_STEPS))
    skip = is_sure | jnp.logical_not(has_target) | (run.iterations >= limit)
    start = select(run.found, run.best, run.now._replace(sinr=0 * run.now.sinr))
    nobody = jnp.zeros(start.sinr.shape, bool)
    step = Step(0 * start.sinr, nobody, 0 * start.sinr[0])
    return Climb(start, nobody, step, step.gain + FIRST_DAMPING, run.found & skip, run.iterations, run.converged, skip)


def newton_step(limit: int, _: object, constants: tuple[Planes, Float[Array, " T"], Vector], state: Climb) -> Climb:
    (conjugate, least_gain, target_sinr), (best, was_held, step, damping, found, iterations, *_) = constants, state
    margin, has_target = _margin(conjugate), target_sinr > 0
    aim, trial = target_sinr * (1 + margin), best.uplink * jnp.exp(step.growth)
    is_raising = ~found & fold(jnp.logical_or, best.sinr > 0)
    floor = jnp.where(is_raising, best.sinr * (1 - margin / 4), aim)
    uplink, is_held = _restored(conjugate, trial / total(trial), floor, step.is_held, is_raising)

    beams = fastest_beams(conjugate, uplink)
    sinr, slopes, disturbance = _sinr_and_slopes(beams, uplink)
    attained = fold(jnp.minimum, jnp.where(has_target, sinr * inverse(aim), jnp.inf))
    is_feasible = attained >= 1 - margin / 2
    is_better = is_feasible & ((step.gain == 0) | (fold(jnp.multiply, (1 + sinr) / (1 + best.sinr)) > 1))
    proposed, weights = _proposed(beams, uplink, sinr, slopes, aim, is_held, damping)
    # By duality, the downlink's powers are what each user's SINR costs the uplink.
    powers = weights * sinr / ((1 + sinr) * disturbance)
    here = Iterate(uplink, powers * inverse(total(powers)) * beams.inverse_norms, sinr)

    # After a step that fails, one that goes nowhere proposes anew, with more damping.
    back = Step(0 * step.growth, was_held, 0 * step.gain)
    damping = jnp.where(is_better, damping / DAMPING_FACTOR, jnp.maximum(damping, FIRST_DAMPING) * DAMPING_FACTOR**2)
    short = (here._replace(sinr=aim * attained), was_held, step)
    is_stuck = is_raising & ~fold(jnp.logical_or, aim * attained > best.sinr * (1 + margin / 8))
    best, is_held, step = select(is_better, (here, is_held, proposed), select(found, (best, was_held, back), short))
    found |= is_feasible
    is_at_top = jnp.where(is_better, proposed.gain < FINER * jnp.log(least_gain), damping > MOST_DAMPING)
    converged, damping = jnp.where(found, is_at_top, is_stuck), jnp.where(found, damping, FIRST_DAMPING)
    return Climb(best, is_held, step, damping, found, iterations + 1, converged, converged | (iterations + 1 >= limit))


def _margin(conjugate: Planes) -> Float[Array, " T"] | float:
    """No more than rounding needs. Where users share a direction at an SINR of 1, it caps the others' SINR."""
    if conjugate[0].dtype != jnp.float64:
        return FLOAT32_MARGIN
    strongest = fold(jnp.maximum, total(conjugate[0] ** 2 + conjugate[1] ** 2))
    return jnp.clip(30 * jnp.finfo(float).eps * strongest, 1e-9, 1e-5)


def _times(left: Square, right: Square) -> Square:
    return total(left[:, :, None] * right, 1)


def _sinr_and_slopes(beams: Beams, uplink: Vector) -> tuple[Vector, Square, Vector]:
    """Entry (m, i) is the slope of user m's rate in the logarithm of power i. Last is the noise and interference."""
    heard = beams.cross.swapaxes(0, 1) * beams.inverse_norms[:, None] * uplink
    disturbance = 1 + total(heard, 1)
    sinr = beams.own * beams.inverse_norms * uplink / disturbance
    slopes = jnp.where(on_diagonal(len(sinr)), 1, -heard / disturbance[:, None]) * (sinr / (1 + sinr))[:, None]
    return sinr, slopes, disturbance


def _restored(
    conjugate: Planes, trial: Vector, floor: Vector, is_held: Flags, is_raising: Array
) -> tuple[Vector, Flags]:
    """Every user gets the SINR `floor`, and the rest of the budget goes where the trial had it, or to all.

    If the trial's receivers do not allow that, it stays as it is.
    """
    beams = fastest_beams(conjugate, trial)
    needed = jnp.where(floor > 0, floor * inverse(beams.own * beams.inverse_norms), 0)
    matrix = on_diagonal(len(trial)) - (needed * beams.inverse_norms)[:, None] * beams.cross.swapaxes(0, 1)
    surplus = jnp.where(is_held, 0, jnp.maximum(total(matrix * trial, 1) - needed, 0))
    surplus = jnp.where(is_raising | (total(surplus) == 0), trial * (floor > 0), surplus)
    columns, exists = solved(matrix, jnp.stack([needed, surplus], 1))
    least, slope = columns[:, 0], columns[:, 1]
    fits = exists & (total(least) < 1)
    return jnp.where(fits, least + (1 - total(least)) * inverse(total(slope)) * slope, trial), fits & (surplus == 0)


def _proposed(
    beams: Beams, uplink: Vector, sinr: Vector, slopes: Square, aim: Vector, is_held: Flags, damping: Array
) -> tuple[Step, Vector]:
    """A step that stops each rate at its target, and what each user's rate costs the best user's."""
    is_own, users, spare = on_diagonal(len(sinr)), np.arange(len(sinr))[:, None], (1 + sinr) / (1 + aim)
    is_leader = users == fold(jnp.minimum, jnp.where(spare == fold(jnp.maximum, spare), users, len(users)))
    is_fixed = is_leader | (sinr < SILENT_SINR)
    # Column m is how the powers' logarithms move with user m's rate, or the leader's with the budget.
    matrix = jnp.where(is_leader[:, None], uplink, jnp.where(is_fixed[:, None], is_own, slopes))
    ways = solved(matrix, is_own + 0 * matrix)[0]
    to_leader = total(total(is_leader[:, None] * slopes)[:, None] * ways)
    weights, worth = jnp.where(is_leader, 1, -to_leader), jnp.where(is_fixed, 0, 1 + to_leader)
    bending = is_own * (damping + uplink * total(is_leader * to_leader)) - _curvature(
        beams, uplink, sinr, slopes, weights
    )
    stiffness = _times(ways.swapaxes(0, 1), _times(bending, ways))
    lowest = jnp.where(is_fixed, 0, -jnp.log(jnp.maximum(spare, 1)))

    def stop_more(_: Array, last: tuple[Vector, Flags]) -> tuple[Vector, Flags]:
        stops = last[1]
        pull = jnp.where(stops, lowest, worth - total(stiffness * (lowest * stops), 1))
        change = finite(solved(jnp.where(stops | stops[:, None], is_own, stiffness), pull[:, None])[0][:, 0])
        return jnp.maximum(change, lowest), stops | (change < lowest)

    passes = min(len(sinr) - 1, MOST_PASSES)
    change, stops = loops.fori_loop(0, passes, stop_more, (lowest, is_fixed | (is_held & (worth <= 0))))
    growth = total(ways * change, 1)
    excess = jnp.maximum(fold(jnp.maximum, abs(growth)) / LONGEST_STEP, 1)
    return Step(growth / excess, stops & ~is_leader & ((excess == 1) | is_held), total(abs(worth * change))), weights


def _curvature(beams: Beams, uplink: Vector, sinr: Vector, slopes: Square, weights: Vector) -> Square:
    """Of the weighted sum rate in the powers' logarithms, from the errors E = (I + √Q·HᴴH·√Q)⁻¹."""
    is_own, amplitudes, scaled = on_diagonal(len(sinr)), jnp.sqrt(uplink[:, None] * uplink), weights * (1 + sinr)
    re = jnp.where(is_own, 1 / (1 + sinr), -amplitudes * beams.received[0])
    im = jnp.where(is_own, 0, -amplitudes * beams.received[1])
    x, y = (re * scaled)[:, :, None], (im * scaled)[:, :, None]
    squared = total(x * re - y * im, 1), total(x * im + y * re, 1)
    coupling = (re * re + im * im) * scaled
    return coupling + is_own * squared[0] - 2 * (re * squared[0] + im * squared[1]) - _times(coupling, slopes)
