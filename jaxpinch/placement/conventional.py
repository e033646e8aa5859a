"""The baseline with no waveguides."""

import jax.numpy as jnp
from jaxtyping import Array, Complex, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Solution
from jaxpinch.radio.feeds import Antennas
from jaxpinch.radio.links import link_gains, true_channel
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.room import at_fractions, corners_m
from jaxpinch.scene.system import System


class ConventionalArray(Method):
    """A uniform line of antennas λ/2 apart, at the waveguides' height, each with its own feed.

    It has one antenna for each waveguide, so as many radio chains, and uses the same beamformer. Its antennas
    never move, so they have no error of position. `Solution.positions` holds the x of its elements.

    Attributes:
        x_m: Its centre; by default the room's.
        y_m: Likewise.
        angle_deg: Its direction, counter-clockwise from x.
    """

    positions_mean = "coordinates"

    x_m: float | None = None
    y_m: float | None = None
    angle_deg: float = 0.0

    def __post_init__(self) -> None:
        checks.number_fields(self, *(name for name in ("x_m", "y_m", "angle_deg") if getattr(self, name) is not None))

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a point outside the room."""
        for name, low_m, high_m in zip(("x_m", "y_m"), *corners_m(system), strict=True):
            if getattr(self, name) is not None and not checks.is_traced((low_m, high_m)):
                checks.number(name, getattr(self, name), at_least=low_m, at_most=high_m)

    def __call__(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        system = problem.system

        def channel_at(drop: Drops, _: Array) -> Complex[Array, "*band K M"]:
            return true_channel(_gains, system, drop, self, system) * jnp.sqrt(system.transmit_snr)

        solution = problem.transmit(channel_at, jnp.zeros(system.position_shape))[0]
        return solution.replace_unchecked(positions=self._elements(system).x_m)

    def _elements(self, system: System) -> Antennas:
        count, middle_m, angle = (
            system.num_waveguides,
            at_fractions(system, jnp.full(2, 0.5)),
            jnp.radians(self.angle_deg),
        )
        offsets_m = (jnp.arange(count) - (count - 1) / 2) * system.wavelength_m / 2
        x_m = (middle_m[0] if self.x_m is None else self.x_m) + offsets_m * jnp.cos(angle)
        y_m = (middle_m[1] if self.y_m is None else self.y_m) + offsets_m * jnp.sin(angle)
        # Elements a few millimetres apart are blocked by chance together, not one by one.
        return Antennas(x_m, y_m, jnp.zeros(count), jnp.arange(count), jnp.array(0))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return self(problem, None)


def _gains(at: System, drop: Drops, array: ConventionalArray, at_carrier: System) -> Complex[Array, "K M"]:
    """The elements are spaced for the carrier, whichever subcarrier the system is `at`."""
    return link_gains(at, drop, array._elements(at_carrier)).T
