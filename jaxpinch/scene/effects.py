"""What a system may add to the paper's channel: chance, errors, and several subcarriers.

Each link's draw comes from the drop's key and stays as antennas move.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine import Record, checks, from_db, static
from jaxpinch.errors import InputError, warn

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
        return uniform < self.chance_clear(distance_m)

    def chance_clear(self, distance_m: Float[Array, "..."]) -> Float[Array, "..."]:
        return jnp.exp(-self.phi * distance_m**self.exponent)


class Pilots(Record):
    """The channel is learnt from orthogonal pilots that the users send, in the noise of `noise_dbm` at each feed.

    Each gain is then observed with an error of variance σ²/(length·power), also where its link is blocked. A feed hears
    the sum of its antennas, so several are told apart over time, in slots of `length` symbols each.

    Attributes:
        power_dbm: Each user's. A user's antennas share it.
        length: τ, in symbols. By default it is the least that is orthogonal: one for each antenna of each user.
        estimator: "ls" for least squares. "lmmse" also knows each gain's mean and variance under the system's fading,
            stochastic blockage and error in the users' places, but not their draws.
        coherence: T, the symbols for which an estimate lasts. With it, every rate is scaled by 1 − slots·τ/T, and
            the target holds for what is left.
        patterns: Which of a waveguide's antennas are on in each slot, (slots, N). By default they take turns.
    """

    power_dbm: float = checks.field(checks.number, at_least=-300, at_most=300)
    length: int | None = checks.field(checks.count, None)
    estimator: str = checks.field(checks.choice, "ls", among=("ls", "lmmse"))
    coherence: int | None = checks.field(checks.count, None)
    patterns: tuple[tuple[bool, ...], ...] | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.patterns is not None:
            rows = np.array(self.patterns, object)
            if rows.ndim != 2 or not rows.size or not np.isin(rows, (0, 1)).all() or not rows.any(axis=1).all():
                raise InputError(
                    f"patterns must be rows of 0 and 1, each with an antenna on, got {self.patterns!r:.60}"
                )
            self.set_checked(patterns=tuple(map(tuple, rows.astype(bool).tolist())))

    def symbols(self, senders: int) -> int:
        """In a slot, for this many antennas of users."""
        if self.length is not None and self.length < senders:
            raise InputError(f"pilots of length {self.length} cannot be orthogonal for {senders} antennas of users")
        return self.length or senders

    def airtime(self, antennas_per_waveguide: int, senders: int) -> float:
        """The share of the time that is left for data."""
        if self.patterns is not None and len(self.patterns[0]) != antennas_per_waveguide:
            raise InputError(
                f"the pilots' patterns are for {len(self.patterns[0])} antennas, but a waveguide has "
                f"{antennas_per_waveguide}"
            )
        spent = self.symbols(senders) * (len(self.patterns or ()) or antennas_per_waveguide)
        if self.coherence is not None and spent >= self.coherence:
            raise InputError(f"the pilots take {spent} symbols, which leaves nothing of coherence = {self.coherence}")
        return 1.0 if self.coherence is None else 1 - spent / self.coherence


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
        pilots: `Pilots` that the beamformer's channel is estimated from, in place of `channel_db`. Methods then place
            antennas without seeing the draws of fading and blockage either.
    """

    antenna_m: float = checks.field(checks.number, 0.0, at_least=0)
    user_m: float = checks.field(checks.number, 0.0, at_least=0)
    channel_db: float | None = checks.field(checks.number, None, at_least=-300, at_most=100)
    max_outage: float | None = checks.field(checks.number, None, at_least=1e-3, at_most=0.5, is_static=True)
    pilots: Pilots | None = checks.field(checks.instance, None, kind=Pilots)
    sources: tuple[str, ...] = dataclasses.field(default=(), init=False, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        super().__post_init__()
        # An error of zero is left out of the program, so that it changes no number and costs nothing.
        spreads = {"antenna": self.antenna_m, "user": self.user_m, "channel": self.channel_db is not None}
        spreads["pilots"] = self.pilots is not None
        if spreads["pilots"] and spreads["channel"]:
            raise InputError("give pilots or channel_db, not both: each sets the error of the known channel")
        self.set_checked(sources=tuple(name for name, size in spreads.items() if checks.is_traced(size) or size))
        if not self.sources:
            checks.warn_if_set(self, "max_outage", "since it has no errors")


class Band(Record):
    """F subcarriers, each with its own precoder and an F-th of the power and of the noise. Rates are means over them.

    Subcarrier p is at carrier + width·((p + ½)/F − ½). Channels and precoders gain an axis: (n, F, K, M).

    Attributes:
        width_hz: Of the whole band.
        subcarriers: F.
        pooled: If true, the budget holds for the whole band and the target for each user's mean rate, so that power
            and users move between the subcarriers. It serves a linear downlink's sum rate, "max-min" and "min-power".
    """

    width_hz: float = checks.field(checks.number, at_least=0)
    subcarriers: int = checks.field(checks.count, 16, at_most=MAX_SUBCARRIERS)
    pooled: bool = checks.field(checks.flag, False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not checks.is_traced(self.width_hz) and 0 < self.width_hz < 1e4:
            warn(f"width_hz = {self.width_hz:g} looks like megahertz. Give hertz: 400 MHz is 400e6")

    def frequencies_hz(self, carrier_hz: float) -> Float[Array | np.ndarray, " F"]:
        """Those of the subcarriers."""
        return carrier_hz + self.width_hz * ((np.arange(self.subcarriers) + 0.5) / self.subcarriers - 0.5)
