"""The choice of all streams as a `Program`, and a quick estimate of its optimum on a channel close by.

The variables are a complex matrix X, an angle a and any that the scheme adds. The streams are X/(|X|·cosh a), so
every point keeps the budget, and scaling keeps the nulls that matter at a high SNR.

The design that was found is carried over so that each receiver hears what it heard before, and then takes a few
gradient steps. Its rank is the Lagrangian with the multipliers that were found, which penalises what it misses.
"""

from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.kernels.beams import beam_matrix
from jaxpinch.beamforming.streams import AllBeams, Matrix, Streams
from jaxpinch.engine import Best, finite, loops, lowest, power_of, reciprocal, root, static
from jaxpinch.objectives import Goal, Others, WarmStart, arriving
from jaxpinch.solvers.constrained import Ascent, Least, Multipliers, Outcome, Program, Relaxation, Vector, smoothed

STEPS = 2
LENGTHS = (0.1, 0.5)
GIVE = 0.3
SHARE = 0.02


class Variables(NamedTuple):
    beams: AllBeams
    back_off: Float[Array, ""]
    own: Float[Array, " own"]

    @property
    def vector(self) -> Vector:
        return jnp.concatenate([_as_rows(self.beams).ravel(), self.back_off[None], self.own])


class StreamProgram(Program):
    """`scheme` is an `Optimised`. Its rates hold on `channel`, in units where the noise and the budget are 1."""

    scheme: Any
    channel: Matrix
    known: Matrix
    goal: Goal
    num_streams: int = static()

    def variables(self, x: Vector) -> Variables:
        count, size = len(self.channel), 2 * len(self.channel) * self.num_streams
        rows = x[:size].reshape(self.num_streams, -1)
        return Variables(jax.lax.complex(rows[:, :count], rows[:, count:]).T, x[size], x[size + 1 :])

    def _rows(self, x: Vector) -> Float[Array, "streams reals"]:
        """The allowed beams, as reals."""
        beams = self.variables(x).beams
        allowed = self.scheme.allowed(beams)
        return x[: 2 * beams.size].reshape(self.num_streams, -1) if allowed is beams else _as_rows(allowed)

    def send(self, x: Vector) -> Streams:
        return self._send(x, lowest)[0]._replace(rates_on=Partial(_rates_on, self, x))

    def _send(self, x: Vector, least: Least) -> tuple[Streams, Float[Array, "receivers streams"]]:
        beams, back_off, own = self.variables(x)
        amplitude, beams = 1 / jnp.cosh(back_off), self.scheme.allowed(beams)
        rows = self._rows(x)
        scale = amplitude**2 / (rows**2).sum()
        streams, heard = beams * jnp.sqrt(scale), _powers_at(self.receivers, rows) * scale
        rates = self.scheme.rates(heard[: self.channel.shape[1]], self.known, own, least)
        return Streams(self.scheme.by_owner(streams, len(rates)), rates, amplitude**2), heard

    def evaluate(self, x: Vector, least: Least) -> Outcome:
        sent, heard = self._send(x, least)
        delivery = self.goal.delivery(sent.rates, sent.power, sent.precoder, sent.extra_streams)
        totals, count = heard.sum(axis=1), len(sent.rates)
        received_w = _by_group(totals[count:], delivery.others)
        delivery = delivery._replace(
            least=least, known_received_w=received_w, copies=self.scheme.copies(len(sent.rates))
        )
        return self.goal.outcome(delivery, totals[:count], sent.power * power_of(self.channel).sum(axis=0))

    def drift(self, x: Vector) -> Float[Array, ""]:
        return jnp.log((x[: 2 * len(self.channel) * self.num_streams] ** 2).sum()) / 2

    def metric(self, x: Vector) -> Float[Array, "n n"]:
        variables = self.variables(x)
        blocks = covariances(self.receivers, self.sensitivities(variables))
        blocks += jnp.eye(len(self.channel))
        real = jnp.block([[blocks.real, -blocks.imag], [blocks.imag, blocks.real]])
        return jax.scipy.linalg.block_diag(*real, jnp.eye(1 + len(variables.own)))

    @property
    def receivers(self) -> Complex[Array, "K receivers"]:
        return all_receivers(self.channel, self.goal)

    def sensitivities(self, variables: Variables) -> Float[Array, "receivers streams"]:
        """One over the power that a change of each stream at each receiver must be compared with, for X of length 1.

        A user notices a change in its strongest stream against all that it hears, and in any other against the rest.
        """
        beams, power = self.scheme.allowed(variables.beams), jnp.cosh(variables.back_off) ** -2
        heard = power_of(arriving(self.receivers, beams)) * (power / power_of(beams).sum())
        is_user = (jnp.arange(len(heard)) < self.channel.shape[1])[:, None]
        is_signal = is_user & (jnp.arange(self.num_streams) == heard.argmax(axis=1, keepdims=True))
        signal = jnp.where(is_signal, heard, 0)
        return power / (1 + (heard - signal).sum(axis=1, keepdims=True) + signal)


def _rates_on(program: StreamProgram, x: Vector, channel: Matrix) -> Float[Array, " M"]:
    return program.replace_unchecked(channel=channel).send(x).rates


def all_receivers(channel: Matrix, goal: Goal) -> Complex[Array, "K receivers"]:
    """The users and then the others, each in units of its own noise."""
    others = goal.others or Others({}, {})
    scaled = [gains * jnp.sqrt(goal.budget_w / others.noise_w[name]) for name, gains in sorted(others.channels.items())]
    return jnp.hstack([channel, *scaled])


def covariances(
    receivers: Complex[Array, "K receivers"], weights: Float[Array, "receivers streams"]
) -> Complex[Array, "streams K K"]:
    return (receivers.conj()[:, None] * receivers * weights.T[:, None, None]).sum(axis=-1)


def _as_rows(beams: AllBeams) -> Float[Array, "streams 2*K"]:
    return jnp.hstack([beams.T.real, beams.T.imag])


def _powers_at(
    receivers: Complex[Array, "K receivers"], rows: Float[Array, "streams 2*K"]
) -> Float[Array, "receivers streams"]:
    """|hᵀw|² in real products, whose second derivatives take far less time than those of complex ones."""
    real = jnp.matmul(rows, jnp.vstack([receivers.real, -receivers.imag]), precision="highest")
    imaginary = jnp.matmul(rows, jnp.vstack([receivers.imag, receivers.real]), precision="highest")
    return (real**2 + imaginary**2).T


def _by_group(totals: Float[Array, " others"], others: Others) -> dict[str, Float[Array, " R"]]:
    """In watts, from the order and the units of `all_receivers`."""
    names = sorted(others.channels)
    parts = jnp.split(totals, np.cumsum([len(others.noise_w[name]) for name in names]))
    return {name: part * others.noise_w[name] for name, part in zip(names, parts, strict=False)}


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

    def step(_: Array, best: Best) -> Best:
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
