"""Schemes whose streams the optimiser chooses, and the beams that it starts from.

An objective that is not concave has an optimum for each choice of whom to serve or avoid.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.kernels.linear_algebra import solve_with_noise
from jaxpinch.beamforming.kernels.starts import most_promising
from jaxpinch.beamforming.scheme import Scheme, of_unit_length
from jaxpinch.beamforming.streams import AllBeams, Matrix, Streams
from jaxpinch.channels import private_sinr, rate, required_sinr
from jaxpinch.engine import inverse, power_of, static
from jaxpinch.objectives import Goal, arriving
from jaxpinch.solvers.constrained import Least, Vector, maximise
from .program import StreamProgram, Variables, all_receivers, covariances, estimated, warmed

FIRST_BACK_OFF = 0.2
STARTING_SNR = 30.0
EXTRA_AMPLITUDE = 0.5

FAINT = 0.03
"""The amplitude of what a start does not favour. From zero, a stream would have no slope to grow by."""


class Optimised(Scheme):
    """As it stands, the best linear downlink. Each user treats all other streams as noise, the extra ones too."""

    wraps_beamformer = True

    def rates(
        self, heard: Float[Array, "M streams"], known: Matrix, own: Float[Array, " own"], least: Least
    ) -> Float[Array, " M"]:
        """From the power of each stream at each user, over the noise, and the scheme's `own` variables."""
        return rate(private_sinr(heard))

    def allowed(self, beams: AllBeams) -> AllBeams:
        """The part of these beams that the scheme may send."""
        return beams

    def by_owner(self, beams: AllBeams, num_users: int) -> Complex[Array, "K M_and_more"]:
        """With one for each user first."""
        return beams

    def starts(self, known: Matrix, goal: Goal) -> Complex[Array, "starts K streams"]:
        # Deep nulls take many steps to leave, and an objective or a limit may not want them.
        gentle = known * jnp.sqrt(jnp.minimum(1, STARTING_SNR * known.shape[1] * inverse(power_of(known).sum(axis=0))))
        equal = jnp.full(known.shape[1], 1 / known.shape[1])
        starts = with_extra_beams(mmse_beams(gentle, equal)[None] * jnp.sqrt(equal), gentle, goal)
        if goal.objective.has_one_optimum:
            return starts
        return jnp.concatenate([with_extra_beams(user_beams(known, goal), known, goal), starts])

    def uses_optimiser(self, num_waveguides: int, goal: Goal) -> bool:
        return True

    def count_own(self, num_users: int) -> int:
        """How many real variables it has besides the beams. Each starts at 1."""
        return 0

    def within_reach(self, known: Matrix, goal: Goal) -> Goal:
        return goal.within_reach(rate(power_of(self.allowed(known.conj())).sum(axis=0)))

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        if goal.near is not None:
            return estimated(self, known, goal)
        return self.optimised(known, goal, self.starts(*jax.lax.stop_gradient((known, goal))))

    def optimised(self, known: Matrix, goal: Goal, starts: Complex[Array, "starts K streams"]) -> Streams:
        program = StreamProgram(self, known, known, self.within_reach(known, goal), starts.shape[2])

        def as_vector(beams: AllBeams) -> Vector:
            own = jnp.ones(self.count_own(known.shape[1]))
            return Variables(beams * jax.lax.rsqrt(power_of(beams).sum()), jnp.array(FIRST_BACK_OFF), own).vector

        def rank(x: Vector) -> Float[Array, ""]:
            sent = program.send(x)
            return program.goal.rank(self.judge(sent, goal), sent.rates)

        x, end = maximise(program, jax.vmap(as_vector)(starts), rank)
        if goal.objective.wants_least_power:
            designed, variables = program.send(x), program.variables(x)
            is_met = goal.is_met(self.judge(designed, goal), designed.rates)
            x = variables._replace(back_off=variables.back_off * is_met).vector
        return program.send(x)._replace(iterations=end.steps, converged=end.converged, warm_start=warmed(program, end))


class KeptBeams(Optimised):
    """The users' beams keep these directions. Only their powers and any extra streams are chosen."""

    directions: Matrix
    sends_extra_streams: bool = static(default=True)

    def allowed(self, beams: AllBeams) -> AllBeams:
        own, extra = jnp.split(beams, [self.directions.shape[1]], axis=1)
        return jnp.hstack([self.directions * (self.directions.conj() * own).sum(axis=0), extra])

    def starts(self, known: Matrix, goal: Goal) -> Complex[Array, "starts K streams"]:
        starts, num_users = super().starts(known, goal), known.shape[1]
        own = self.directions * jnp.sqrt(power_of(starts[..., :num_users]).sum(axis=1, keepdims=True))
        return jnp.concatenate([own, starts[..., num_users:]], axis=2) if self.sends_extra_streams else own


def count_extra_streams(known: Matrix, goal: Goal) -> int:
    sizes = {} if goal.others is None else {name: gains.shape[1] for name, gains in goal.others.channels.items()}
    return min(len(known), goal.objective.count_extra_streams(sizes))


def with_extra_beams(
    beams: Complex[Array, "starts K own"], known: Matrix, goal: Goal
) -> Complex[Array, "starts K streams"]:
    if not (count := count_extra_streams(known, goal)):
        return beams
    extra = extra_beams(known, count) * (EXTRA_AMPLITUDE / count**0.5)
    return jnp.concatenate([beams, jnp.broadcast_to(extra, (len(beams), *extra.shape))], axis=2)


def user_beams(known: Matrix, goal: Goal) -> Complex[Array, "starts K M"]:
    """MMSE beams: of equal power, for the most promising users, avoiding the other receivers, and for the strongest."""
    num_users, receivers = known.shape[1], all_receivers(known, goal)
    equal, strength = jnp.full(num_users, 1 / num_users), power_of(known).sum(axis=0)
    favoured = most_promising(known, required_sinr(goal.target_rate))
    strongest = (jnp.arange(num_users) == strength.argmax()) + 0.0
    choices = [(equal, 0.0), (favoured, 0.0), (strongest, 0.0)]
    if receivers.shape[1] > num_users:
        choices += [(equal, 1.0), (strongest, 1.0)]

    def beams(powers: Float[Array, " M"], avoiding: Float[Array, ""]) -> Matrix:
        uplink = jnp.append(powers, jnp.full(receivers.shape[1] - num_users, avoiding))
        faint = FAINT**2 / jnp.maximum(strength, 1)
        return mmse_beams(receivers, uplink)[:, :num_users] * jnp.sqrt(powers + faint)

    return jax.vmap(beams)(*(jnp.array(column) for column in zip(*choices, strict=True)))


def mmse_beams(receivers: Complex[Array, "K R"], uplink: Float[Array, " R"]) -> Complex[Array, "K R"]:
    return of_unit_length(solve_with_noise(covariances(receivers, uplink[:, None])[0], receivers.conj()))


def extra_beams(known: Matrix, count: int) -> Complex[Array, "K S"]:
    """Beams in no special direction that the users hardly hear."""
    covariance = covariances(known, jnp.ones((known.shape[1], 1)))[0]
    beams = solve_with_noise(covariance, scattered(len(known), count))
    beams = of_unit_length(beams)
    return beams / jnp.sqrt(1 + power_of(arriving(known, beams)).max(axis=0))


def scattered(rows: int, columns: int) -> Complex[Array, "rows columns"]:
    """Fixed phases with no pattern, so that results need no key."""
    turns = np.sqrt(2) * np.arange(1, rows * columns + 1).reshape(rows, columns) ** 2
    return jnp.asarray(np.exp(2j * np.pi * turns) / rows**0.5)
