"""Building materials.

The constants are those of Table 3 in Recommendation ITU-R P.2040, as Sionna RT 2.2 (NVIDIA) lists them.
"""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpinch.engine import Record, checks, static
from jaxpinch.errors import InputError

VACUUM_PERMITTIVITY_F_PER_M = 8.8541878188e-12


class Fit(NamedTuple):
    """From `low_ghz` to `high_ghz`, the permittivity is a·f^b and the conductivity c·f^d in S/m, with f in GHz."""

    low_ghz: float
    high_ghz: float
    a: float
    c: float
    d: float
    b: float = 0.0


# A usual thickness in metres, which is our own choice, and the fits. Where two overlap, the first counts.
ITU_MATERIALS: dict[str, tuple[float, list[Fit]]] = {
    "concrete": (0.2, [Fit(1, 100, 5.24, 0.0462, 0.7822), Fit(110, 330, 5.17, 0.0145, 1.09)]),
    "brick": (0.115, [Fit(1, 40, 3.91, 0.0238, 0.16), Fit(110, 330, 4.15, 6e-4, 1.5712)]),
    "plasterboard": (
        0.025,
        [Fit(1, 100, 2.73, 0.0085, 0.9395), Fit(110, 330, 2.56, 1e-4, 1.7799), Fit(100, 400, 2.65, 2e-4, 1.598)],
    ),
    "wood": (
        0.04,
        [
            Fit(0.001, 100, 1.99, 0.0047, 1.0718),
            Fit(110, 330, 1.82, 0.004, 1.0761),
            Fit(100, 400, 2.1183, 0.0055, 1.1113),
        ],
    ),
    "glass": (
        0.006,
        [Fit(0.1, 100, 6.31, 0.0036, 1.3394), Fit(220, 450, 5.79, 4e-4, 1.658), Fit(100, 400, 6.5767, 0.0012, 1.4697)],
    ),
    "clear_acrylic": (0.006, [Fit(110, 330, 2.58, 1e-4, 1.6524)]),
    "ceiling_board": (
        0.015,
        [Fit(1, 100, 1.48, 0.0011, 1.075), Fit(220, 450, 1.52, 0.0029, 1.029), Fit(100, 400, 1.2567, 1.3e-4, 1.454)],
    ),
    "chipboard": (0.018, [Fit(1, 100, 2.58, 0.0217, 0.78), Fit(100, 200, 2.16, 0.0023, 1.359)]),
    "plywood": (
        0.018,
        [Fit(1, 40, 2.71, 0.33, 0), Fit(110, 330, 1.94, 0.0067, 0.9982), Fit(100, 400, 2.17, 0.0063, 1.045)],
    ),
    "marble": (
        0.02,
        [Fit(1, 60, 7.074, 0.0055, 0.9262), Fit(110, 330, 7.94, 1e-4, 1.733), Fit(100, 400, 8.62, 0.0027, 1.15)],
    ),
    "floorboard": (
        0.02,
        [
            Fit(50, 100, 3.66, 0.0044, 1.3515),
            Fit(220, 300, 5.27, 2.22e-17, 7.3413),
            Fit(300, 400, 5.27, 3e-4, 2.0298),
            Fit(400, 450, 5.27, 49.8726, 0),
            Fit(100, 400, 3.1575, 0.001675, 1.32775),
        ],
    ),
    "vinyl_tile": (0.003, [Fit(1, 40, 3.62, 0.0051, 0.8422)]),
    "carpet_tile": (0.007, [Fit(1, 40, 2.08, 9e-4, 0.82)]),
    "asphalt_concrete": (0.1, [Fit(1, 40, 4.83, 0.0108, 1.3969)]),
    "metal": (0.002, [Fit(1, 100, 1, 1e7, 0)]),
    "very_dry_ground": (10.0, [Fit(1, 10, 3, 1.5e-4, 2.52)]),
    "medium_dry_ground": (10.0, [Fit(1, 10, 15, 0.035, 1.63, b=-0.1)]),
    "wet_ground": (10.0, [Fit(1, 10, 30, 0.15, 1.3, b=-0.4)]),
    "vacuum": (0.0, [Fit(0.001, 100, 1, 0, 0)]),
}


class Material(Record):
    """A slab for `Multipath`: a material of ITU-R P.2040 by name, such as "concrete", or one with your own numbers.

    Attributes:
        name: Its numbers then follow the frequency, within the range that the recommendation gives.
        permittivity: Relative, and at least 1.
        conductivity_s_per_m: By default 0.
        thickness_m: A name has a usual one.
    """

    name: str | None = static(default=None)
    _: dataclasses.KW_ONLY
    permittivity: float = checks.field(checks.number, None, at_least=1)
    conductivity_s_per_m: float = checks.field(checks.number, None, at_least=0)
    thickness_m: float = checks.field(checks.number, None, at_least=0)

    def __post_init__(self) -> None:
        if self.name is not None:
            self.set_checked(name=plain_name(str(self.name)))
            checks.choice("material", self.name, ITU_MATERIALS)
            if self.permittivity is not None or self.conductivity_s_per_m is not None:
                raise InputError(
                    f"{self.name!r} has a permittivity and a conductivity of its own; give those or a name"
                )
            if self.thickness_m is None:
                self.set_checked(thickness_m=ITU_MATERIALS[str(self.name)][0])
        elif self.permittivity is None or self.thickness_m is None:
            raise InputError("a Material needs a name, or a permittivity and a thickness_m")
        elif self.conductivity_s_per_m is None:
            self.set_checked(conductivity_s_per_m=0.0)
        super().__post_init__()

    def at(self, frequency_hz: Any) -> tuple[Any, Any]:
        """The relative permittivity, and the conductivity in S/m. A traced frequency out of range gives NaN."""
        if self.name is None:
            return self.permittivity, self.conductivity_s_per_m
        ghz, fits = frequency_hz / 1e9, ITU_MATERIALS[self.name][1]
        ranges = " or ".join(f"{fit.low_ghz:g} to {fit.high_ghz:g}" for fit in fits)
        covers = [(ghz >= fit.low_ghz) & (ghz <= fit.high_ghz) for fit in fits]
        if not checks.is_traced(covers) and not np.any(covers, axis=0).all():
            raise InputError(
                f"ITU-R P.2040 has {self.name!r} from {ranges} GHz, got {np.max(ghz):g} GHz. "
                "Give a Material with your own permittivity and conductivity_s_per_m"
            )
        where: Any = jnp.where if checks.is_traced(covers) else np.where
        permittivity = conductivity = np.nan
        for fit, is_covered in reversed(list(zip(fits, covers, strict=True))):
            permittivity = where(is_covered, fit.a * ghz**fit.b, permittivity)
            conductivity = where(is_covered, fit.c * ghz**fit.d, conductivity)
        return permittivity, conductivity


def plain_name(name: str) -> str:
    return re.sub(r"[-\s]+", "_", name.strip().lower())


def as_material(name: str, given: Any) -> Material | None:
    """From a name, a table of settings or a `Material`."""
    if isinstance(given, Mapping):
        known = [field.name for field in dataclasses.fields(Material)]  # type: ignore[arg-type]
        for key in given:
            checks.choice(f"key of {name}", key, known)
        return Material(**given)
    if given is not None and not isinstance(given, str):
        checks.instance(name, given, Material)
    return Material(given) if isinstance(given, str) else given
