"""The room, its waveguides and the radio settings."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Protocol, Self, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpinch.engine import Index, Record, Target, Unstated, as_pytree, checks, from_db, static, unwrapped
from jaxpinch.errors import InputError, warn
from .effects import Band, Pilots, Rician, StochasticBlockage, Uncertainty
from .obstacles import Point
from .room import warn_of_points_outside
from .waveguides import Waveguides

MAX_WAVEGUIDES = 1024
MAX_ANTENNAS_PER_WAVEGUIDE = 256
MAX_ANTENNAS_PER_USER = 16
PARTS = {
    "fading": Rician,
    "blockage": StochasticBlockage,
    "waveguides": Waveguides,
    "uncertainty": Uncertainty,
    "band": Band,
}
"""The fields of a system that are records themselves."""


PHASE_NUMBERS = (
    "length_m",
    "width_m",
    "height_m",
    "origin_m",
    "carrier_hz",
    "refractive_index",
    "speed_of_light_m_per_s",
)
"""Their seventh digit shows in a phase."""


@runtime_checkable
class Air(Protocol):
    """What a system knows of a `Propagation`, whose folder builds on this one."""

    @property
    def is_random(self) -> bool: ...
    def gains(self, links: Any) -> Any: ...
    def check(self, system: Any, drops: Any) -> None: ...


_PAPERS_COUNT = Unstated(4)


class System(Record):
    """K waveguides at one height over a rectangular room. By default they run along x from its left wall.

    Defaults are the paper's Table I. Counts are compiled in; every other number is traced, so
    changing it compiles nothing and `jax.grad` and `jax.vmap` reach it.

    Attributes:
        num_waveguides: K.
        length_m: The room along x.
        width_m: The room along y.
        height_m: Height of the waveguides.
        carrier_hz: Carrier frequency.
        refractive_index: Effective index of the waveguide.
        power_dbm: Total transmit power.
        noise_dbm: Total noise power at a user. The paper has -120; most other work uses -90.
        target_rate: The rate each user should get, in bit/s/Hz: one for all, or a list with one for each.
        waveguide_y_m: The y of each waveguide along x; by default (k + ½)·width_m/K from the wall.
        attenuation_db_per_m: Power lost along a waveguide from its feed; 0.08 is usual.
        antennas_per_waveguide: N. They share the waveguide's signal and its power.
            Above 1, positions gain a last axis of N.
        min_spacing_m: The least distance between antennas on one waveguide, and on those that meet; by default λ/2.
        fading: A `Rician` part, or None for the direct path alone.
        blockage: A `StochasticBlockage`, or None.
        sharpness_per_m: Turns on the smooth model, in which an obstacle passes
            sigmoid(sharpness_per_m × clearance) of a link's amplitude. None is the exact model.
        origin_m: x and y of the room's lower left corner. All other coordinates are in this frame.
        waveguides: `Waveguides` in any direction and of any length. They set `num_waveguides`.
        coupled_share: Each antenna radiates this share q of the power that reaches it, so the n-th from the
            feed has q·(1 − q)ⁿ⁻¹ and the rest is lost. With None, all have equal shares and none is lost.
        speed_of_light_m_per_s: With the carrier, it sets the wavelength.
        uncertainty: An `Uncertainty`, or None for perfect knowledge.
        propagation: A `Propagation`, or None for `LineOfSight()`. `fading` and `blockage` apply on top of it.
        band: A `Band` of subcarriers, or None for the carrier alone.
        antennas_per_user: R. They are λ/2 apart along x, centred on the user, and each has `noise_dbm`. Above 1,
            channels and precoders gain a last axis of R, and a user's rate is a log-determinant.

    Examples:
        >>> system = jp.System(num_waveguides=2, power_dbm=20)
        >>> print(f"{system.power_w:.1f} W")
        0.1 W
        >>> print(system.points_m(jnp.array([3.0, 8.0])).tolist())
        [[3.0, 5.0], [8.0, 15.0]]
    """

    num_waveguides: int = static(default=_PAPERS_COUNT)
    length_m: float = checks.field(checks.number, 30.0, above=0)
    width_m: float = checks.field(checks.number, 20.0, above=0)
    height_m: float = checks.field(checks.number, 2.5, above=0)
    carrier_hz: float = checks.field(checks.number, 28e9, above=0)
    refractive_index: float = checks.field(checks.number, 1.4, above=0)
    power_dbm: float = checks.field(checks.number, 30.0, at_least=-300, at_most=300)
    noise_dbm: float = checks.field(checks.number, -120.0, at_least=-300, at_most=300)
    target_rate: Any = 0.5
    waveguide_y_m: Any = None
    attenuation_db_per_m: float = checks.field(checks.number, 0.0, at_least=0)
    antennas_per_waveguide: int = checks.field(checks.count, 1, at_most=MAX_ANTENNAS_PER_WAVEGUIDE)
    min_spacing_m: float | None = checks.field(checks.number, None, at_least=0)
    fading: Rician | None = None
    blockage: StochasticBlockage | None = None
    sharpness_per_m: float | None = checks.field(checks.number, None, above=0)
    origin_m: Any = checks.field(checks.pair, (0.0, 0.0))
    waveguides: Waveguides | None = None
    coupled_share: float | None = checks.field(checks.number, None, above=0, at_most=1)
    speed_of_light_m_per_s: float = checks.field(checks.number, 3e8, above=0)
    uncertainty: Uncertainty | None = None
    propagation: Air | None = None
    band: Band | None = None
    antennas_per_user: int = checks.field(checks.count, 1, at_most=MAX_ANTENNAS_PER_USER)
    _rounding: Any = dataclasses.field(default=None, init=False, repr=False)
    """What float32 drops of each number in `PHASE_NUMBERS`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, kind in PARTS.items():
            if getattr(self, name) is not None:
                checks.instance(name, getattr(self, name), kind)
        if self.propagation is not None:
            if isinstance(self.propagation, type) or not isinstance(unwrapped(self.propagation), Air):
                raise InputError(
                    f"propagation must be an instance of a jaxpinch.Propagation, got {self.propagation!r:.60}"
                )
            self.set_checked(propagation=as_pytree(self.propagation))
        if self.waveguides is not None and isinstance(self.num_waveguides, Unstated):
            self.set_checked(num_waveguides=len(self.waveguides.feeds_m))
        self.set_checked(num_waveguides=checks.count("num_waveguides", self.num_waveguides, at_most=MAX_WAVEGUIDES))
        self.set_checked(target_rate=checked_target(self.target_rate))
        if self.band is not None:
            checks.require(
                "the band's lowest frequency", self.carrier_hz - self.band.width_hz / 2, lambda hz: hz > 0, "above 0"
            )
        self._check_waveguides()
        self._check_pilots()
        self._warn_of_wrong_units()
        self.set_checked(_rounding={name: jax.tree.map(_dropped, getattr(self, name)) for name in PHASE_NUMBERS})

    def replace(self, **changes: object) -> Self:
        """A checked copy with some fields changed. New `waveguides` bring their own count."""
        implied = {} if changes.get("waveguides") is None else {"num_waveguides": _PAPERS_COUNT}
        changed = super().replace(**implied | changes)
        # The others may be traced by now, and no longer say what they were rounded from.
        changed._rounding.update({name: rest for name, rest in self._rounding.items() if name not in changes})
        return changed

    def _check_waveguides(self) -> None:
        if self.waveguides is not None:
            if self.waveguide_y_m is not None:
                raise InputError("give waveguides or waveguide_y_m, not both")
            if self.num_waveguides != (count := len(self.waveguides.feeds_m)):
                raise InputError(f"num_waveguides is {self.num_waveguides}, but waveguides has {count}; leave it out")
            warn_of_points_outside(self, "ends of waveguides", [self.waveguides.feeds_m, self.waveguides.ends_m])
        if self.waveguide_y_m is not None:
            low_m = self.origin_m[1]
            walls = {"at_least": low_m, "at_most": low_m + self.width_m}
            y_m = checks.array("waveguide_y_m", self.waveguide_y_m, **{} if checks.is_traced(walls) else walls)
            if y_m.shape != (self.num_waveguides,):
                raise InputError(
                    f"waveguide_y_m must have shape ({self.num_waveguides},), one for each waveguide, got {y_m.shape}"
                )
            self.set_checked(waveguide_y_m=y_m)
        needed_m = (self.antennas_per_waveguide - 1) * self.spacing_m
        if not checks.is_traced((needed_m, self.lengths_m)) and needed_m > self.lengths_m.min():
            raise InputError(
                f"{self.antennas_per_waveguide} antennas {self.spacing_m:g} m apart do not fit "
                f"a waveguide of {self.lengths_m.min():g} m"
            )

    def _check_pilots(self) -> None:
        if (pilots := pilots_of(self)) is None:
            return
        if pilots.patterns is not None and self.coupled_share is not None:
            raise InputError("the pilots' patterns share the power equally, so they cannot go with coupled_share")
        if pilots.estimator == "lmmse" and self.propagation is not None and self.propagation.is_random:
            raise InputError("'lmmse' needs each gain's mean and variance, which a random propagation hides; use 'ls'")
        if pilots.estimator == "lmmse" and not has_random_draws(self) and "user" not in error_sources(self):
            warn(
                "with no fading, blockage or user_m, 'lmmse' knows the channel without any pilots; add one, or use 'ls'"
            )

    def _warn_of_wrong_units(self) -> None:
        if not checks.is_traced((self.wavelength_m, self.height_m)) and self.wavelength_m > self.height_m:
            warn(
                f"carrier_hz = {self.carrier_hz:g} has a wavelength of {self.wavelength_m:.3g} m, more than height_m = "
                f"{self.height_m:g}, where the model fails and gains can pass 1. Give hertz and metres: 28 GHz is 28e9"
            )
        if not checks.is_traced(self.noise_dbm) and (0 < self.noise_dbm < 1e-3 or self.noise_dbm > 30):
            warn(f"noise_dbm = {self.noise_dbm:g} looks like watts or a lost sign. Give dBm: 1e-12 W is -90")
        if not checks.is_traced(self.refractive_index) and self.refractive_index < 1:
            warn(f"refractive_index = {self.refractive_index:g} is below a vacuum's. Give c/v, not v/c: 1.4 is usual")

    def points_m(self, positions: ArrayLike) -> Float[Array, "... 2"]:
        """x and y of antennas at these positions, whose last axes are `position_shape`."""
        positions, shape = checks.array("positions", positions), self.position_shape
        if positions.shape[-len(shape) :] != shape:
            raise InputError(f"the last axes of positions must be {shape}, got shape {positions.shape}")
        waveguides = jnp.arange(self.num_waveguides).reshape(self.far_ends_m.shape)
        return jnp.stack(jnp.broadcast_arrays(*locate(self, waveguides, positions)), axis=-1)

    @property
    def y_m(self) -> Float[Array, " K"]:
        """The y of each waveguide's feed."""
        if self.waveguides is not None:
            return jnp.asarray(self.waveguides.feeds_m)[:, 1]
        if self.waveguide_y_m is not None:
            return jnp.asarray(self.waveguide_y_m)
        return self.origin_m[1] + (jnp.arange(self.num_waveguides) + 0.5) * self.width_m / self.num_waveguides

    @property
    def lengths_m(self) -> Float[Array | np.ndarray, " K"]:
        """The length of each waveguide."""
        return np.ones(self.num_waveguides) * self.length_m if self.waveguides is None else self.waveguides.lengths_m

    @property
    def far_ends_m(self) -> Float[Array | np.ndarray, "K ..."]:
        """The greatest position on each waveguide, shaped to broadcast against positions."""
        return self.lengths_m if self.antennas_per_waveguide == 1 else self.lengths_m[:, None]

    @property
    def size_m(self) -> Float[Array, "2"]:
        """Length and width of the room."""
        return jnp.array([self.length_m, self.width_m])

    @property
    def position_shape(self) -> tuple[int, ...]:
        """The shape of one drop's antenna positions."""
        if self.antennas_per_waveguide == 1:
            return (self.num_waveguides,)
        return (self.num_waveguides, self.antennas_per_waveguide)

    @property
    def spacing_m(self) -> float:
        """The least spacing, given or by default."""
        return self.wavelength_m / 2 if self.min_spacing_m is None else self.min_spacing_m

    @property
    def wavelength_m(self) -> float:
        """Wavelength in free space."""
        return self.speed_of_light_m_per_s / self.carrier_hz

    @property
    def power_w(self) -> Float[Array, ""]:
        """The power budget in watts."""
        return from_db(self.power_dbm - 30)

    @property
    def transmit_snr(self) -> Float[Array, ""]:
        """The power budget over the noise power."""
        return from_db(self.power_dbm - self.noise_dbm)


def _dropped(number: Any) -> float:
    return 0.0 if checks.is_traced(number) else number - float(np.float32(min(max(number, -1e38), 1e38)))


def unrounded(system: System) -> System:
    """The system with all its digits, from one that has come through float32 and been widened."""
    numbers = {name: getattr(system, name) for name in PHASE_NUMBERS}
    return system.replace_unchecked(**jax.tree.map(jnp.add, numbers, system._rounding))


def checked_target(target_rate: Target | Sequence[float], name: str = "target_rate") -> Target:
    """One number, or an array with one for each user."""
    if not isinstance(target_rate, list | tuple) and np.ndim(target_rate) == 0:
        return checks.number(name, target_rate, at_least=0, at_most=100)
    targets = checks.array(name, target_rate, at_least=0, at_most=100)
    if targets.ndim != 1 or not targets.size:
        raise InputError(f"{name} must be one number, or a list with one for each user, got shape {targets.shape}")
    return targets


def has_random_draws(system: System) -> bool:
    is_random = system.propagation is not None and system.propagation.is_random
    return is_random or system.fading is not None or system.blockage is not None


def error_sources(system: System) -> tuple[str, ...]:
    """Which of "antenna", "user", "channel" and "pilots" bring errors."""
    return () if system.uncertainty is None else system.uncertainty.sources


def pilots_of(system: System) -> Pilots | None:
    return None if system.uncertainty is None else system.uncertainty.pilots


def is_pooled(system: System) -> bool:
    return system.band is not None and system.band.pooled


def locate(system: System, waveguide: Index, along_m: Float[Array, "..."]) -> Point:
    """The point at this distance from a waveguide's feed. The arguments broadcast, and so do x and y."""
    if system.waveguides is None:
        return system.origin_m[0] + along_m, system.y_m[waveguide]
    feed_m, direction = jnp.asarray(system.waveguides.feeds_m)[waveguide], system.waveguides.directions[waveguide]
    return feed_m[..., 0] + along_m * direction[..., 0], feed_m[..., 1] + along_m * direction[..., 1]


def ends_of_waveguides(system: System) -> Float[Array, "K 2 2"]:
    """x and y of each feed and far end."""
    if system.waveguides is not None:
        return jnp.stack([system.waveguides.feeds_m, system.waveguides.ends_m], axis=1)
    along_m = system.lengths_m[:, None] * np.arange(2)
    return jnp.stack(jnp.broadcast_arrays(*locate(system, jnp.arange(system.num_waveguides)[:, None], along_m)), -1)


def nearest_positions(system: System, points_m: Float[Array, "M 2"]) -> tuple[Float[Array, "K M"], Float[Array, "K M"]]:
    """Each waveguide's position nearest to each point, and the squared distance between them, seen from above."""
    along_m = points_m[:, 0] - system.origin_m[0]
    if system.waveguides is not None:
        offsets_m = points_m - system.waveguides.feeds_m[:, None]
        along_m = (offsets_m * system.waveguides.directions[:, None]).sum(axis=-1)
    along_m = jnp.clip(along_m, 0, system.lengths_m[:, None])
    x_m, y_m = locate(system, jnp.arange(system.num_waveguides)[:, None], along_m)
    return along_m, (x_m - points_m[:, 0]) ** 2 + (y_m - points_m[:, 1]) ** 2
