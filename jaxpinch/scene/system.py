"""The room, its waveguides and the radio settings."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import from_db
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError, warn
from jaxpinch.scene.propagation import Rician, StochasticBlockage

SPEED_OF_LIGHT_M_PER_S = 3e8
MAX_WAVEGUIDES = 1024
MAX_ANTENNAS_PER_WAVEGUIDE = 256


class System(Record):
    """K waveguides along x, at one height, over the room [0, length_m] × [0, width_m].

    Defaults are the paper's Table I. Counts are compiled in; every other number is traced, so
    changing it compiles nothing and `jax.grad` and `jax.vmap` reach it.

    Attributes:
        num_waveguides: K.
        length_m: The room along x, which is also each waveguide's length. The feeds are at x = 0.
        width_m: The room along y.
        height_m: Height of the waveguides.
        carrier_hz: Carrier frequency.
        refractive_index: Effective index of the waveguide.
        power_dbm: Total transmit power.
        noise_dbm: Total noise power at a user. The paper has -120; most other work uses -90.
        target_rate: The rate each user should get, in bit/s/Hz.
        waveguide_y_m: The y of each waveguide; by default (k + ½)·width_m/K.
        attenuation_db_per_m: Power lost along a waveguide from its feed; 0.08 is usual.
        antennas_per_waveguide: N. They share the waveguide's signal and, equally, its power.
            Above 1, positions gain a last axis of N.
        min_spacing_m: The least distance between antennas on one waveguide; by default λ/2.
        fading: A `Rician` part, or None for the direct path alone.
        blockage: A `StochasticBlockage`, or None.
        sharpness_per_m: Turns on the smooth model, in which an obstacle passes
            sigmoid(sharpness_per_m × clearance) of a link's amplitude. None is the exact model.
    """

    num_waveguides: int = static(default=4)
    length_m: float = 30.0
    width_m: float = 20.0
    height_m: float = 2.5
    carrier_hz: float = 28e9
    refractive_index: float = 1.4
    power_dbm: float = 30.0
    noise_dbm: float = -120.0
    target_rate: float = 0.5
    waveguide_y_m: Any = None
    attenuation_db_per_m: float = 0.0
    antennas_per_waveguide: int = static(default=1)
    min_spacing_m: float | None = None
    fading: Rician | None = None
    blockage: StochasticBlockage | None = None
    sharpness_per_m: float | None = None

    def __post_init__(self) -> None:
        checks.count_fields(self, "num_waveguides", at_most=MAX_WAVEGUIDES)
        checks.number_fields(self, "length_m", "width_m", "height_m", "carrier_hz", "refractive_index", above=0)
        checks.number_fields(self, "power_dbm", "noise_dbm", at_least=-300, at_most=300)
        checks.number_fields(self, "target_rate", at_least=0, at_most=100)
        checks.number_fields(self, "attenuation_db_per_m", at_least=0)
        checks.count_fields(self, "antennas_per_waveguide", at_most=MAX_ANTENNAS_PER_WAVEGUIDE)
        if self.min_spacing_m is not None:
            checks.number_fields(self, "min_spacing_m", at_least=0)
        if self.sharpness_per_m is not None:
            checks.number_fields(self, "sharpness_per_m", above=0)
        if self.fading is not None:
            checks.instance("fading", self.fading, Rician)
        if self.blockage is not None:
            checks.instance("blockage", self.blockage, StochasticBlockage)
        spare_m = self.length_m - (self.antennas_per_waveguide - 1) * self.spacing_m
        if not checks.is_traced(spare_m) and spare_m < 0:
            raise InputError(
                f"{self.antennas_per_waveguide} antennas {self.spacing_m:g} m apart do not fit "
                f"a waveguide of {self.length_m:g} m"
            )
        if self.waveguide_y_m is not None:
            width_m = None if checks.is_traced(self.width_m) else self.width_m
            y_m = checks.array("waveguide_y_m", self.waveguide_y_m, at_least=0, at_most=width_m)
            if y_m.shape != (self.num_waveguides,):
                raise InputError(
                    f"waveguide_y_m must have shape ({self.num_waveguides},), one for each waveguide, got {y_m.shape}"
                )
            self.set_checked(waveguide_y_m=y_m)
        self._warn_of_wrong_units()

    def _warn_of_wrong_units(self) -> None:
        if not checks.is_traced((self.carrier_hz, self.height_m)) and self.wavelength_m > self.height_m:
            warn(
                f"carrier_hz = {self.carrier_hz:g} has a wavelength of {self.wavelength_m:.3g} m, more than height_m = "
                f"{self.height_m:g}, where the model fails and gains can pass 1. Give hertz and metres: 28 GHz is 28e9"
            )
        if not checks.is_traced(self.noise_dbm) and (0 < self.noise_dbm < 1e-3 or self.noise_dbm > 30):
            warn(f"noise_dbm = {self.noise_dbm:g} looks like watts or a lost sign. Give dBm: 1e-12 W is -90")
        if not checks.is_traced(self.refractive_index) and self.refractive_index < 1:
            warn(f"refractive_index = {self.refractive_index:g} is below a vacuum's. Give c/v, not v/c: 1.4 is usual")

    @property
    def y_m(self) -> Float[Array, " K"]:
        """The y of each waveguide, given or by default."""
        if self.waveguide_y_m is not None:
            return jnp.asarray(self.waveguide_y_m)
        return (jnp.arange(self.num_waveguides) + 0.5) * self.width_m / self.num_waveguides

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
        return SPEED_OF_LIGHT_M_PER_S / self.carrier_hz

    @property
    def power_w(self) -> Float[Array, ""]:
        """The power budget in watts."""
        return from_db(self.power_dbm - 30)

    @property
    def transmit_snr(self) -> Float[Array, ""]:
        """The power budget over the noise power."""
        return from_db(self.power_dbm - self.noise_dbm)


def has_random_draws(system: System) -> bool:
    return system.fading is not None or system.blockage is not None
