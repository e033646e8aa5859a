"""Sensing: by the power that reaches the targets, and by how well an echo can place one."""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxpinch.channels import Surroundings
from jaxpinch.engine import checks, from_db, power_of, reciprocal, static
from jaxpinch.errors import InputError
from jaxpinch.scene import System, warn_of_points_outside
from .base import GroupObjective, Scalar
from .delivery import Delivery, arriving

PRIOR_M2 = 1e6
"""The variance of each coordinate before any echo. It keeps the bound of a hidden target finite."""


class Illumination(GroupObjective):
    """The least power that reaches any of the targets, in watts. Data and probing streams both count.

    Attributes:
        group: The targets' name in `Drops.others`.
    """

    unit = "W"
    title = "Illumination"
    has_one_optimum = True
    metric_name = "illumination_w"
    spans_decades = True

    group: str = static(default="targets")

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return delivery.least(delivery.received_w(self.group))


class Echoes(NamedTuple):
    """Each target's gains from the waveguides and to the receivers, with their slopes in its x and y."""

    slopes_out: Complex[Array, "2 K R"]
    back: Complex[Array, "receivers R"]
    slopes_back: Complex[Array, "2 receivers R"]
    guess_m2: Float[Array, ""]
    """The mean squared error of taking the room's centre for the target."""


class Localisation(GroupObjective):
    """The Cramér-Rao bound on the squared error of a target's x and y, in m², summed over targets. Low is good.

    Each receiver gets reflection·g·tᵀx plus noise, where t and g are the target's gains from the waveguides and to
    the receiver. The reflection is unknown too. Echoes of different targets are taken to be told apart.
    A drop is infeasible if a target is placed no better than by guessing the room's centre.

    Attributes:
        receivers_m: x and y of the receiving antennas, (receivers, 2). They are at the waveguides' height, and each
            has its own chain.
        reflection: The targets' coefficient. Only its magnitude matters.
        snapshots: How many samples are taken.
        noise_dbm: At each receiver.
        group: The targets' name in `Drops.others`.
    """

    unit = "m²"
    title = "Cramér-Rao bound"
    has_one_optimum = True
    metric_name = "crb_m2"
    spans_decades = True
    lower_is_better = True

    receivers_m: Any
    reflection: Any = 1.0
    snapshots: float = checks.field(checks.number, 256, at_least=1)
    noise_dbm: float = checks.field(checks.number, -120.0, at_least=-300, at_most=300)
    group: str = static(default="targets")

    def __post_init__(self) -> None:
        super().__post_init__()
        receivers_m = checks.points("receivers_m", self.receivers_m)
        magnitude = abs(checks.array("reflection", self.reflection, dtype=complex))
        self.set_checked(receivers_m=receivers_m, reflection=checks.number("reflection", magnitude, above=0))

    def check_scene(self, system: System, groups: Collection[str]) -> None:
        """Refuse a band, and too few antennas to find two coordinates."""
        super().check_scene(system, groups)
        if system.band is not None:
            raise InputError("Localisation bounds an echo at the carrier alone, so it cannot go with a Band")
        if system.num_waveguides + len(self.receivers_m) < 4:
            raise InputError("Localisation needs at least four waveguides and receivers in all to find x and y")
        warn_of_points_outside(system, "receivers_m", self.receivers_m)

    def measure(self, scene: Surroundings) -> Echoes:
        def gains(shift_m: Float[Array, "2"]) -> tuple[Array, Array]:
            return scene.channel(self.group, shift_m), scene.gains_to(self.receivers_m, self.group, shift_m)

        (_, back), (out, slopes_back) = jax.vmap(lambda way: jax.jvp(gains, (jnp.zeros(2),), (way,)))(jnp.eye(2))
        return Echoes(out, back[0], slopes_back, (scene.system.size_m**2).sum() / 12)

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return self._bounds_m2(delivery).sum()

    def failures(self, delivery: Delivery) -> Scalar:
        return (self._bounds_m2(delivery) > delivery.others.measured.guess_m2).sum(dtype=float)

    def _bounds_m2(self, delivery: Delivery) -> Float[Array, " R"]:
        echoes, lit = delivery.others.measured, delivery.heard(self.group)
        slopes_lit = jax.vmap(arriving, (0, None))(echoes.slopes_out, delivery.streams)
        back, slopes_back = echoes.back.T, echoes.slopes_back.swapaxes(1, 2)
        information = _beyond(back, slopes_back) * power_of(lit).sum(axis=1)
        information += _beyond(lit, slopes_lit) * power_of(back).sum(axis=1)
        (xx, xy), (_, yy) = information * (2 * self.snapshots * self.reflection**2 / from_db(self.noise_dbm - 30))
        determinant = jnp.maximum(xx * yy - xy**2, 0) + (xx + yy + 1 / PRIOR_M2) / PRIOR_M2
        return (xx + yy + 2 / PRIOR_M2) / determinant

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        return 2 * group_sizes[self.group]


def _beyond(values: Complex[Array, "R n"], slopes: Complex[Array, "2 R n"]) -> Float[Array, "2 2 R"]:
    """The inner products of the slopes, without their parts along `values`, which the unknown reflection explains."""
    along = (values.conj() * slopes).sum(axis=-1) * reciprocal(power_of(values).sum(axis=-1))
    across = slopes - along[..., None] * values
    return (across.conj()[:, None] * across).real.sum(axis=-1)
