"""A stream that all users decode: one message for all, or rate-splitting multiple access."""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.channels import is_usable, private_sinr, rate
from jaxpinch.engine import checks, lowest, power_of, reciprocal, select
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, arriving
from jaxpinch.scene.system import MAX_WAVEGUIDES
from jaxpinch.solvers.constrained import Least
from .optimiser.program import WarmOptimum
from .optimiser.scheme import FAINT, Optimised, count_extra_streams, mmse_beams, scattered, user_beams, with_extra_beams
from .scheme import of_unit_length
from .streams import AllBeams, Matrix, Streams
from .table import scheme_for
from .wmmse import WMMSE

STARTS = 8
"""With too few beams for the capacity, there are local optima."""

COMMON_AMPLITUDES = (1e-3, 1.0)
"""At the start, beside the private streams' 1."""


class Multicast(Optimised):
    """All users get one message, at the rate that the weakest can decode. It counts once in the sum rate.

    It is sent on the `extra_streams`, and the precoder is zero. With several beams, coded as one message, the rate is
    the multicast capacity: the most over covariances R of log₂(1 + min hᵀ·R·conj(h)/σ²).

    Attributes:
        num_beams: How many carry the message. By default enough to reach the capacity; 1 is plain beamforming.
    """

    wraps_beamformer = False

    num_beams: int | None = checks.field(checks.count, None, at_most=MAX_WAVEGUIDES)

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse an objective that needs each user's stream to be its own."""
        check_common_stream_suits("multicast", goal)

    def copies(self, num_users: int) -> int:
        return num_users

    def rates(
        self, heard: Float[Array, "M streams"], known: Matrix, own: Float[Array, " own"], least: Least
    ) -> Float[Array, " M"]:
        return jnp.full(len(heard), rate(least(heard.sum(axis=1))))

    def by_owner(self, beams: AllBeams, num_users: int) -> Complex[Array, "K M_and_more"]:
        return jnp.pad(beams, ((0, 0), (num_users, 0)))

    def starts(self, known: Matrix, goal: Goal) -> Complex[Array, "starts K streams"]:
        enough = min(len(known), math.isqrt(known.shape[1]) + 1 + count_extra_streams(known, goal))
        count = self.num_beams or enough
        num_starts = 1 if count >= enough else STARTS
        mixes = scattered(known.shape[1], num_starts * count)
        beams = arriving(of_unit_length(known.conj()).T, mixes) + FAINT * scattered(len(known), num_starts * count)
        return beams.reshape(len(known), num_starts, count).swapaxes(0, 1)


def check_common_stream_suits(name: str, goal: Goal) -> None:
    if goal.objective.needs_private_streams:
        raise InputError(f"Secrecy counts the leak of each user's own stream, so it cannot go with {name!r}")


class RateSplitting(Optimised):
    """Part of each message goes on a common stream, which all users decode and cancel before their own.

    Each user's rate is that of its own stream plus a share of the common one's, and the shares serve the objective.
    The common stream is the last of the `extra_streams`. The result never ranks below that of "wmmse", which it is
    where a common stream does not help.
    """

    wraps_beamformer = False

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse an objective that needs each user's stream to be its own."""
        check_common_stream_suits("rate-splitting", goal)

    def count_own(self, num_users: int) -> int:
        return num_users

    def rates(
        self, heard: Float[Array, "M streams"], known: Matrix, own: Float[Array, " own"], least: Least
    ) -> Float[Array, " M"]:
        # A user out of reach has no share, and so need not decode it.
        in_reach = is_usable(power_of(known).sum(axis=0))
        common_sinr = heard[:, -1] / (1 + heard[:, :-1].sum(axis=1))
        common = rate(least(jnp.where(in_reach, common_sinr, 1 + 2 * common_sinr.sum())))
        shares = in_reach * own**2
        return rate(private_sinr(heard[:, :-1])) + common * shares * reciprocal(shares.sum())

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        if goal.near is not None:
            return super().design(known, goal, key)
        linear = scheme_for(WMMSE(), goal.stated).design(known, goal, key)
        split = self.optimised(known, goal, self._starts_from(*jax.lax.stop_gradient((linear.beams, known, goal))))
        unsplit = split._replace(
            beams=jnp.pad(linear.beams, ((0, 0), (0, 1))),
            rates=linear.rates,
            power=linear.power,
            converged=jnp.asarray(linear.converged),
        )
        split_rank, unsplit_rank = (goal.rank(self.judge(one, goal), one.rates) for one in (split, unsplit))
        best = select(split_rank > unsplit_rank, split.as_predicted(), unsplit.as_predicted())
        own = cast(WarmOptimum, split.warm_start).variables.own
        return best._replace(rates_on=Partial(RateSplitting._rates_on, self, known, best.beams, own))

    def _rates_on(self, known: Matrix, beams: AllBeams, own: Array, channel: Matrix) -> Float[Array, " M"]:
        return self.rates(power_of(arriving(channel, beams)), known, own, lowest)

    def _starts_from(self, private: AllBeams, known: Matrix, goal: Goal) -> Complex[Array, "starts K streams+1"]:
        """The linear optimum with a faint or a strong common stream, and the usual starts with a strong one."""
        usual = with_extra_beams(user_beams(known, goal)[:3], known, goal)
        size = jnp.sqrt(power_of(private).sum())
        near = private * reciprocal(size) + 1e-4 * usual[0]
        common = of_unit_length(mmse_beams(known, jnp.ones(known.shape[1])).sum(axis=1, keepdims=True))
        faint, strong = (amplitude * common for amplitude in COMMON_AMPLITUDES)
        return jnp.stack([jnp.hstack([near, faint]), *(jnp.hstack([beams, strong]) for beams in (near, *usual))])
