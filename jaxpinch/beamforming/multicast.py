"""One message for all users."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.beamforming.optimiser.scheme import Optimised, count_extra_streams
from jaxpinch.beamforming.optimiser.starts import FAINT, scattered
from jaxpinch.beamforming.scheme import of_unit_length
from jaxpinch.beamforming.streams import AllBeams, Matrix
from jaxpinch.engine import checks
from jaxpinch.engine.records import static
from jaxpinch.engine.smoothing import Least
from jaxpinch.errors import InputError
from jaxpinch.objectives.delivery import arriving
from jaxpinch.objectives.goal import Goal
from jaxpinch.radio.rates import rate
from jaxpinch.scene.system import MAX_WAVEGUIDES

STARTS = 8
"""With too few beams for the capacity, there are local optima."""


class Multicast(Optimised):
    """All users get one message, at the rate that the weakest can decode. It counts once in the sum rate.

    It is sent on the `extra_streams`, and the precoder is zero. With several beams, coded as one message, the rate is
    the multicast capacity: the most over covariances R of log₂(1 + min hᵀ·R·conj(h)/σ²).

    Attributes:
        num_beams: How many carry the message. By default enough to reach the capacity; 1 is plain beamforming.
    """

    wraps_beamformer = False

    num_beams: int | None = static(default=None)

    def __post_init__(self) -> None:
        if self.num_beams is not None:
            checks.count_fields(self, "num_beams", at_most=MAX_WAVEGUIDES)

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
