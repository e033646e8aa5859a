"""What a system may add to the paper's channel: chance, errors, and several subcarriers.

Each link's draw comes from the drop's key and stays as antennas move.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine import Record, checks, from_db
from jaxpinch.errors import warn

MAX_SUBCARRIERS = 4096


class Rician(Record):
    """Scattering beside the direct path: h = √(κ/(κ + 1))·h_LoS + √(1/(κ + 1))·|h_LoS|·w, w ~ CN(0, 1).

    The direct part is whatever the system's propagation gives. Obstacles that block cut only that part.

    Attributes:
        k_factor_db: κ, the power of a clear direct path over the mean scattered power.
    """

    k_factor_db: float = checks.field(checks.number, 10.0, at_least=-200, at_most=200)

    def mix(self, direct: Complex[Array, "..."], scattered: Complex[Array, "..."]) -> Complex[Array, "..."]:
        """Weigh two parts of equal power."""
        k_factor = from_db(self.k_factor_db)
        return (jnp.sqrt(k_factor) * direct + scattered) * jax.lax.rsqrt(k_factor + 1)


class StochasticBlockage(Record):
    """A link of 3-D length r is clear with probability exp(−φ·r^exponent), on top of any obstacles.

    Attributes:
        phi: φ, per metre or per square metre.
        exponent: 1 or 2.
        together_m: Antennas that are closer than this share their draw, as one body would block them all. With 0,
            each has its own.
    """

    phi: float = checks.field(checks.number, 0.1, at_least=0)
    exponent: int = checks.field(checks.count, 1, at_most=2)
    together_m: float = checks.field(checks.number, 0.3, at_least=0)

    def is_clear(self, distance_m: Float[Array, "..."], uniform: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether a link with this draw from [0, 1) is clear."""
        return uniform < jnp.exp(-self.phi * distance_m**self.exponent)


class Uncertainty(Record):
    """Gaussian errors. Methods design on a belief, and results are scored on the truth.

    Each drop has one draw of each error, from its own key or, if it has none, from the call's. No method sees it.

    Attributes:
        antenna_m: Standard deviation of where an antenna ends up along its waveguide. It is an error of
            actuation: the beamformer sees the true channel.
        user_m: Standard deviation of each coordinate of where a user is believed to be. Methods and the
            beamformer see the believed users.
        channel_db: Power of the error in each gain that the beamformer sees, over that gain's own; None for no error.
        max_outage: The chance that some user misses the target rate, at most. The transmitter then aims above the
            target by the least margin that keeps to it. Where no margin does, `Solution.converged` is false.
            With None it aims at the target itself, and a user who is held there misses it about half of the time.
    """

    antenna_m: float = checks.field(checks.number, 0.0, at_least=0)
    user_m: float = checks.field(checks.number, 0.0, at_least=0)
    channel_db: float | None = checks.field(checks.number, None, at_least=-300, at_most=100)
    max_outage: float | None = checks.field(checks.number, None, at_least=1e-3, at_most=0.5, is_static=True)
    sources: tuple[str, ...] = dataclasses.field(default=(), init=False, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        # An error of zero is left out of the program, so that it changes no number and costs nothing.
        spreads = {"antenna": self.antenna_m, "user": self.user_m, "channel": self.channel_db is not None}
        self.set_checked(sources=tuple(name for name, size in spreads.items() if checks.is_traced(size) or size))
        if not self.sources:
            checks.warn_if_set(self, "max_outage", "since it has no errors")


class Band(Record):
    """F subcarriers, each with its own precoder and an F-th of the power and of the noise. Rates are means over them.

    Subcarrier p is at carrier + width·((p + ½)/F − ½). Channels and precoders gain an axis: (n, F, K, M).

    Attributes:
        width_hz: Of the whole band.
        subcarriers: F.
    """

    width_hz: float = checks.field(checks.number, at_least=0)
    subcarriers: int = checks.field(checks.count, 16, at_most=MAX_SUBCARRIERS)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.width_hz) and 0 < self.width_hz < 1e4:
            warn(f"width_hz = {self.width_hz:g} looks like megahertz. Give hertz: 400 MHz is 400e6")

    def frequencies_hz(self, carrier_hz: float) -> Float[Array | np.ndarray, " F"]:
        """Those of the subcarriers."""
        return carrier_hz + self.width_hz * ((np.arange(self.subcarriers) + 0.5) / self.subcarriers - 0.5)
