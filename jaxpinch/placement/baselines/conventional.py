"""The baseline with no waveguides, and where its array can hang: on the free floor, and indoors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PRNGKeyArray

from jaxpinch.beamforming.analog import analog_options, behind
from jaxpinch.channels.feeds import Antennas, sharing_blockage
from jaxpinch.channels.gains import Channel, link_gains, true_channel
from jaxpinch.engine import Best, checks, loops
from jaxpinch.errors import InputError
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Solution
from jaxpinch.scene import Area, Drops, Obstacles, Shapes, System, fold_obstacles, pilots_of
from jaxpinch.scene.footprints import indoors_of
from jaxpinch.scene.room import at_fractions, corners_m, is_inside

Point = Float[Array, "2"]

CLEARANCE_M = 0.25
"""From an obstacle, for an array that has to move. A designed waveguide keeps as much."""
DIRECTIONS = 64
RING_M, RING_GROWTH = 0.03, 1.02


class ConventionalArray(Method):
    """A uniform line of antennas λ/2 apart, at the waveguides' height, with as many antennas and radio chains.

    With N antennas on each of K waveguides, it has K·N elements. Each of its K chains then reaches all of them through
    phase shifters, which are aimed at the receivers and are the same over a band. The beamformer works behind those,
    and `Solution.precoder` is in an orthonormal basis of their beams. Its antennas never move, so they have no error
    of position. `Solution.positions` holds their x and y, (n, K, N, 2), which `evaluate` refuses.

    Attributes:
        x_m: Its centre. By default that is the room's, or else the nearest place on the free floor and indoors.
        y_m: Likewise.
        angle_deg: Its direction, counter-clockwise from x.
        phase_shifters: With False, it has only K elements, one for each chain.
        indoors: An `Area` for its default place. If left out, it is what the walls enclose, if the users are in there.
            Walls that are arguments of your own `jax.jit` cannot be looked at, so give it then.
    """

    positions_mean = "coordinates"

    x_m: float | None = checks.field(checks.number, None)
    y_m: float | None = checks.field(checks.number, None)
    angle_deg: float = checks.field(checks.number, 0.0)
    phase_shifters: bool = checks.field(checks.flag, True)
    indoors: Area | None = checks.field(checks.instance, None, kind=Area)

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a point outside the room, and what its elements cannot do."""
        if self.result_shape(system, 1)[1] > 1 and system.antennas_per_user > 1:
            raise InputError("phase shifters cannot be aimed with antennas_per_user above 1; set phase_shifters=False")
        if (pilots := pilots_of(system)) and pilots.patterns:
            raise InputError("the pilots' patterns are for antennas on waveguides, which a conventional array lacks")
        for name, low_m, high_m in zip(("x_m", "y_m"), *corners_m(system), strict=True):
            if getattr(self, name) is not None and not checks.is_traced((low_m, high_m)):
                checks.number(name, getattr(self, name), at_least=low_m, at_most=high_m)

    def fit(
        self, system: System, drops: Drops, beamformer: object, key: PRNGKeyArray, objective: object = None
    ) -> Method:
        is_settled = self.indoors is not None or not self._is_free.any()
        return self if is_settled else self.replace_unchecked(indoors=indoors_of(system, drops))

    @property
    def learns_from_drops(self) -> bool:
        return False

    def result_shape(self, system: System, num_users: int) -> tuple[int, ...]:
        return system.num_waveguides, system.antennas_per_waveguide if self.phase_shifters else 1, 2

    def working_bytes(self, system: System, drops: Drops) -> int:
        return 2**12 + 256 * system.num_waveguides**2 * system.antennas_per_waveguide

    def __call__(self, problem: Problem, key: PRNGKeyArray | None) -> Solution:
        system, centre_m = problem.system, self._centre_m(problem)
        shape = self.result_shape(system, problem.drop.num_users)

        def served(problem: Problem, analog: Complex[Array, "E K"] | None) -> Solution:
            def channel_at(system: System, drop: Drops, _: Array) -> Channel:
                gains = self._gains(system, drop, centre_m)
                return Channel(gains if analog is None else behind(analog, gains))

            return problem.transmit(channel_at, jnp.zeros(system.position_shape))[0]

        analog = None
        if shape[1] > 1:
            certain = jax.lax.stop_gradient(problem.measured())
            groups = (certain.drop.others or ()) if problem.goal.objective.reads_streams else ()
            at_carrier, receivers = certain.system.replace_unchecked(band=None), map(certain.drop.of_group, groups)
            gains = jnp.hstack([self._gains(at_carrier, drop, centre_m)[0] for drop in (certain.drop, *receivers)])
            options = analog_options(jax.lax.stop_gradient(gains), system.num_waveguides)
            analog = options[0]
            if len(options) > 1:
                merits = jax.vmap(lambda option: certain.merit_of(served(certain, option)))(options)
                analog = Best(analog).among(options, jax.lax.stop_gradient(merits)).option
        return served(problem, analog).replace_unchecked(positions=self._elements_m(system, centre_m).reshape(shape))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return self(problem, None)

    @property
    def _is_free(self) -> Bool[np.ndarray, "2"]:
        """Whether each of x and y is left to choose."""
        return np.array([self.x_m is None, self.y_m is None])

    def _centre_m(self, problem: Problem) -> Point:
        middle_m = at_fractions(problem.system, jnp.full(2, 0.5))
        wanted_m = jnp.array([middle_m[i] if z_m is None else z_m for i, z_m in enumerate((self.x_m, self.y_m))], float)
        if not self._is_free.any():
            return wanted_m
        half_m = self._elements_m(problem.system, jnp.zeros(2))[-1]
        scene = jax.lax.stop_gradient((problem.system, problem.drop.obstacles, self.indoors, wanted_m, half_m))
        return wanted_m + nearest_mount(*scene, self._is_free)

    def _elements_m(self, system: System, centre_m: Point) -> Float[Array, "E 2"]:
        count, angle = math.prod(self.result_shape(system, 1)[:2]), jnp.radians(self.angle_deg)
        offsets_m = (jnp.arange(count) - (count - 1) / 2) * system.wavelength_m / 2
        return centre_m + offsets_m[:, None] * jnp.array([jnp.cos(angle), jnp.sin(angle)])

    def _gains(self, system: System, drop: Drops, centre_m: Point) -> Complex[Array, "F E M *R"]:
        array = self.replace_unchecked(indoors=None)
        return true_channel(_gains_at, system, drop, array, system, centre_m).gains * jnp.sqrt(system.transmit_snr)


def _gains_at(at: System, drop: Drops, array: ConventionalArray, at_carrier: System, centre_m: Point) -> Array:
    """The elements are spaced for the carrier, whichever subcarrier the system is `at`."""
    x_m, y_m = array._elements_m(at_carrier, centre_m).T
    numbers = jnp.arange(len(x_m))
    return link_gains(at, drop, sharing_blockage(at, Antennas(x_m, y_m, jnp.zeros(len(x_m)), numbers, numbers))).T


def nearest_mount(
    system: System, obstacles: Shapes, indoors: Area | None, wanted_m: Point, half_m: Point, is_free: np.ndarray
) -> Point:
    """The shortest way from `wanted_m` to a place for a line that reaches ±`half_m`. With none, it is zero.

    Ever wider rings are tried, and only along the axes that `is_free` marks.
    """
    turns = np.exp(2j * np.pi * np.arange(DIRECTIONS) / DIRECTIONS)
    ways = np.stack([turns.real, turns.imag], 1) if is_free.all() else np.outer([1, -1], is_free)

    def try_ring(state: tuple[Array, Point, Array]) -> tuple[Array, Point, Array]:
        radius_m, _, _ = state
        points_m = wanted_m + radius_m * jnp.asarray(ways, float)
        fits = is_inside(system, points_m) & _is_clear(obstacles, points_m, half_m, CLEARANCE_M * (radius_m > 0))
        if indoors is not None:
            fits &= _is_within(indoors, points_m)
        # The middle of an arc that fits is the way to the nearest place.
        best = jnp.where(fits, (fits * np.exp(8 * ways @ ways.T)).sum(axis=1), 0).argmax()
        return radius_m * RING_GROWTH + RING_M, (points_m[best] - wanted_m) * fits.any(), fits.any()

    start, farthest_m = (jnp.zeros(()), jnp.zeros(2), jnp.array(False)), jnp.hypot(system.length_m, system.width_m)
    return loops.while_loop(lambda state: ~state[2] & (state[0] < farthest_m), try_ring, start)[1]


def _is_clear(obstacles: Shapes, points_m: Float[Array, "P 2"], half_m: Point, margin_m: Array) -> Bool[Array, " P"]:
    (x_m, y_m), (dx_m, dy_m) = points_m.T, half_m
    start, end = (x_m - dx_m, y_m - dy_m), (x_m + dx_m, y_m + dy_m)

    def passes(clear: Bool[Array, " P"], one: Obstacles) -> Bool[Array, " P"]:
        return clear & (one.clearance_m(start, end) > margin_m) & ~one.touches(start, end)

    return fold_obstacles(passes, jnp.ones(len(points_m), bool), obstacles)


def _is_within(area: Area, points_m: Float[Array, "P 2"]) -> Bool[Array, " P"]:
    """An outline inside another is a hole."""
    point = (points_m[:, 0], points_m[:, 1])
    nowhere = jnp.zeros(len(points_m), bool)
    return fold_obstacles(lambda inside, one: inside ^ one.touches(point, point), nowhere, area.outlines)
