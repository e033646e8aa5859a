"""Rate-splitting multiple access, with one common stream."""

from typing import cast

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.adapters import scheme_for
from jaxpinch.beamforming.multicast import check_common_stream_suits
from jaxpinch.beamforming.optimiser.estimate import WarmOptimum
from jaxpinch.beamforming.optimiser.scheme import Optimised, with_extra_beams
from jaxpinch.beamforming.optimiser.starts import mmse_beams, user_beams
from jaxpinch.beamforming.scheme import of_unit_length
from jaxpinch.beamforming.streams import AllBeams, Matrix, Streams
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine.arithmetic import lowest, power_of, reciprocal, select
from jaxpinch.engine.smoothing import Least
from jaxpinch.objectives.delivery import arriving
from jaxpinch.objectives.goal import Goal
from jaxpinch.radio.rates import is_usable, private_sinr, rate

COMMON_AMPLITUDES = (1e-3, 1.0)
"""At the start, beside the private streams' 1."""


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
