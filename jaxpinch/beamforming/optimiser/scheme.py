"""Schemes whose streams the optimiser chooses."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.optimiser.estimate import estimated, warmed
from jaxpinch.beamforming.optimiser.starts import extra_beams, mmse_beams, user_beams
from jaxpinch.beamforming.optimiser.streams import StreamProgram, Variables
from jaxpinch.beamforming.scheme import Scheme
from jaxpinch.beamforming.streams import AllBeams, Matrix, Streams
from jaxpinch.engine.arithmetic import inverse, power_of
from jaxpinch.engine.constrained import maximise
from jaxpinch.engine.records import static
from jaxpinch.engine.smoothing import Least, Vector
from jaxpinch.objectives.goal import Goal
from jaxpinch.radio.rates import private_sinr, rate

FIRST_BACK_OFF = 0.2
STARTING_SNR = 30.0
EXTRA_AMPLITUDE = 0.5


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
