"""A quick estimate of the optimum on a channel close by, for a search to rank its candidates.

The design that was found is carried over so that each receiver hears what it heard before, and then takes a few
gradient steps. Its rank is the Lagrangian with the multipliers that were found, which penalises what it misses.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.kernels.beams import beam_matrix
from jaxpinch.beamforming.optimiser.streams import StreamProgram, Variables
from jaxpinch.beamforming.streams import AllBeams, Matrix, Streams
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import finite, power_of, reciprocal, root
from jaxpinch.engine.best import Best
from jaxpinch.engine.constrained import Ascent
from jaxpinch.engine.smoothing import Multipliers, Relaxation, Vector, smoothed
from jaxpinch.objectives.delivery import arriving
from jaxpinch.objectives.goal import Goal, WarmStart

STEPS = 2
LENGTHS = (0.1, 0.5)
GIVE = 0.3
SHARE = 0.02


class WarmOptimum(WarmStart):
    variables: Variables
    receivers: Complex[Array, "K receivers"]
    sensitivities: Float[Array, "receivers streams"]
    relaxation: Relaxation


def warmed(program: StreamProgram, end: Ascent) -> WarmOptimum:
    variables = program.variables(end.x)
    beams = program.scheme.allowed(variables.beams)
    variables = variables._replace(beams=beams * jax.lax.rsqrt(power_of(beams).sum()))
    constraints, minima = end.relaxation.multipliers
    # Any constraint or value may come to bind on another channel.
    minima = tuple((1 - SHARE) * weights + SHARE / weights.shape[-1] for weights in minima)
    relaxation = end.relaxation._replace(multipliers=Multipliers(constraints + SHARE, minima), give=jnp.array(GIVE))
    return jax.lax.stop_gradient(
        WarmOptimum(variables, program.receivers, program.sensitivities(variables), relaxation)
    )


def estimated(scheme: Any, known: Matrix, goal: Goal) -> Streams:
    hint = cast(WarmOptimum, goal.near)
    old = hint.variables
    goal = scheme.within_reach(known, goal.replace_unchecked(near=None))
    program = StreamProgram(scheme, known, known, goal, old.beams.shape[1])
    receivers = program.receivers
    # For each stream, its metric's inverse times the receivers' matched beams.
    steering = jax.vmap(beam_matrix, (None, 1))(receivers, hint.sensitivities)

    def making_heard(change: Complex[Array, "receivers streams"]) -> AllBeams:
        """The least change of the streams that gives this one where it is noticed."""
        return jnp.einsum("skr,rs->ks", steering, change * hint.sensitivities, precision="highest")

    # A waveguide's common phase is free, as its row of the precoder can undo it.
    turn = (receivers.conj() * hint.receivers * hint.sensitivities.mean(axis=1)).sum(axis=1, keepdims=True)
    turned = old.beams * jnp.where(turn == 0, 1, turn * root(reciprocal(power_of(turn))))
    carried = old._replace(
        beams=turned + making_heard(arriving(hint.receivers, old.beams) - arriving(receivers, turned))
    )

    def value_at(x: Vector) -> Float[Array, ""]:
        return smoothed(program, x, hint.relaxation)[0]

    def step(_: Any, best: Best) -> Best:
        value, slope = jax.value_and_grad(value_at)(best.option)
        best, slope = best._replace(merit=value), program.variables(finite(slope))
        way = slope._replace(beams=slope.beams - making_heard(arriving(receivers, slope.beams))).vector
        way *= jax.lax.rsqrt(1 + (way * slope.vector).sum())
        options = best.option + jnp.array(LENGTHS)[:, None] * way
        return best.among(options, jax.vmap(value_at)(options))

    x, value = loops.fori_loop(0, STEPS, step, Best(carried.vector, jnp.array(-jnp.inf)))
    estimate_on = Partial(_value_on, program, x, hint.relaxation)
    return program.send(x)._replace(warm_start=hint, estimate=value, estimate_on=estimate_on)


def _value_on(program: StreamProgram, x: Vector, relaxation: Relaxation, channel: Matrix) -> Float[Array, ""]:
    return smoothed(program.replace_unchecked(channel=channel), x, relaxation)[0]
