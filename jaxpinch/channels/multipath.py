"""Reflections, and walls that let signals through."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxpinch.engine import checks, power_of, root
from jaxpinch.errors import InputError, warn
from jaxpinch.scene import Boxes, Drops, System
from jaxpinch.scene.materials import ITU_MATERIALS, VACUUM_PERMITTIVITY_F_PER_M, Material, as_material
from jaxpinch.scene.obstacles import Obstacles, Shapes, Surfaces, count_parts, shapes_of
from .line_of_sight import LineOfSight
from .links import Links, Site
from .model import Paths, Propagation
from .rays.faces import ENDLESS_M, ROOM, Contents, Ends, Faces, faces_of, joined, level, minus, upright
from .rays.slab import Slab
from .rays.sums import coherent_sum, paths_of, power_sum
from .rays.tracer import Scene, Waves
from .stand_ins import sketch_of

CONCRETE = Material("concrete")
CEILING_GAP_M = 0.2
MAX_REFLECTIONS = 6
MAX_SEQUENCES = 20_000_000
"""Of faces, which are tried for every link."""
MAX_FACES = 100_000
MOST_FACES_IN_A_MAP = 100
"""With more, a coarser model has no reflections."""
SURFACES = ("floor", "ceiling", "walls", "obstacles")


class Multipath(Propagation):
    """The sum of all specular paths, found exactly by images, between vertical antennas of gain 1.

    Rays reflect off the floor, the ceiling, the room's walls and the obstacles' sides and tops, and pass through what
    is in their way. A pillar reflects only as a path's one reflection. There is no diffraction. Each material is a
    `Material` or its name, and None leaves that surface out. Receivers whose heights are not given are 1 m up.

    Attributes:
        reflections: The most in a path. Transmissions do not count.
        floor: An endless plane at height 0.
        ceiling: An endless plane at `ceiling_m`.
        ceiling_m: By default 0.2 m above the waveguides.
        walls: The four of the room's rectangle.
        obstacles: For those that have neither a `material` nor a finite `loss_db`. With None, they absorb.

    Examples:
        >>> system = jp.System(num_waveguides=1, propagation=jp.Multipath(reflections=1))
        >>> drops = jp.Drops(users=[[[12, 7]]], user_heights=1.0)
        >>> jp.paths(system, drops, positions=[6]).num_paths.tolist()  # direct, floor, ceiling and four walls
        [[[7]]]
    """

    # On the floor, the floor's own reflection would weaken every distant link.
    user_height_m = 1.0
    is_worth_tabulating = True

    reflections: int = checks.field(checks.count, 2, at_least=0, at_most=MAX_REFLECTIONS)
    floor: Material | str | None = CONCRETE
    ceiling: Material | str | None = CONCRETE
    ceiling_m: float | None = checks.field(checks.number, None, above=0)
    walls: Material | str | None = CONCRETE
    obstacles: Material | str | None = CONCRETE

    def __post_init__(self) -> None:
        super().__post_init__()
        self.set_checked(**{name: as_material(name, getattr(self, name)) for name in SURFACES})

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a low ceiling, a material out of its range, and too many faces."""
        if self.ceiling is not None and self.ceiling_m is not None:
            demand = "at least 0, as the ceiling is above the waveguides"
            checks.require(
                "ceiling_m less height_m", self.ceiling_m - system.height_m, lambda gap_m: gap_m >= 0, demand
            )
        if drops.user_heights is None:
            demand = f"above the {self.user_height_m:g} m at which Multipath puts users who are given no height"
            checks.require("height_m", system.height_m, lambda height_m: height_m > self.user_height_m, demand)
        if system.sharpness_per_m is not None:
            warn("Multipath ignores sharpness_per_m, since its shadows have no soft edges")
        groups = _with_faces(drops.obstacles)
        for material in self._materials(groups):
            material.at(system.carrier_hz if system.band is None else system.band.frequencies_hz(system.carrier_hz))
        count = 6 + count_parts(groups) + sum(_further_faces(group) for group in groups)
        if count > (most := _most_faces(self.reflections)):
            fewer = [r for r in range(self.reflections) if count <= _most_faces(r)]
            remedy = f"lower reflections to {fewer[-1]}, or " if fewer else ""
            raise InputError(
                f"the room has {count:,} faces, and Multipath takes up to {most:,} with reflections = "
                f"{self.reflections}; {remedy}leave out small obstacles"
            )

    def prepare(self, site: Site) -> Scene:
        system, groups = site.system, _with_faces(site.drop.obstacles)
        origin_m, materials = jnp.array(system.origin_m), self._materials(groups)

        def number(material: Material | str | None) -> int:
            return next((index for index, known in enumerate(materials) if known is material), -1)

        flat, pillars, owners = list[Faces](), list[Faces](), 0
        for group in groups:
            is_named = group.material is not None
            own = faces_of(group, origin_m, number(group.material if is_named else self.obstacles), is_named, owners)
            flat, pillars, owners = flat + own[0], pillars + own[1], owners + group.count
        ceiling_m = system.height_m + CEILING_GAP_M if self.ceiling_m is None else self.ceiling_m
        flat += [
            level(z_m, number(one)) for z_m, one in ((0.0, self.floor), (ceiling_m, self.ceiling)) if one is not None
        ]
        size_m = (jnp.inf, jnp.inf)
        if self.walls is not None:
            corners_m = system.size_m * np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
            size_m = (system.length_m, system.width_m)
            flat.append(upright(corners_m, jnp.roll(corners_m, -1, axis=0), ENDLESS_M, ROOM, number(self.walls)))
        faces, solids = joined(flat, pillars), [group for group in groups if group.has_inside]
        stuff = jnp.array([_signature(one) for one in materials])
        faces = faces._replace(
            stuff=jax.lax.stop_gradient(jnp.where(faces.reflects, stuff[faces.material], -faces.through))
        )
        contents = Contents(
            sum(len(part.kind) for part in pillars), bool(solids), any(g.heights is not None for g in solids)
        )
        others = [
            _from_corner(group, origin_m) for group in shapes_of(site.drop.obstacles) if not isinstance(group, Surfaces)
        ]
        return Scene(faces, jax.lax.stop_gradient(size_m), others, contents, self.reflections)

    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        return jax.lax.complex(*coherent_sum(*self._to_trace(links))).reshape(links.shape)

    def mean_powers(self, links: Links) -> Float[Array, "M ..."]:
        return power_sum(*self._to_trace(links)).reshape(links.shape)

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        """Its paths have gone around the obstacles already."""
        return root(power_of(gains))

    def paths(self, links: Links, most: int) -> Paths:
        found = paths_of(*self._to_trace(links), most)
        corner_m = jnp.array([*links.site.system.origin_m, 0]) * (found.length_m > 0)[..., None, None]
        found = found._replace(points_m=found.points_m + corner_m)
        return jax.tree.map(lambda leaf: leaf.reshape(*links.shape, *leaf.shape[1:]), found)

    def sketch(self, middles: Links) -> Propagation:
        return sketch_of(*self._to_trace(middles), middles)

    @property
    def smoothed(self) -> Propagation:
        return LineOfSight()

    def coarser(self, faces: int) -> Propagation:
        return self.replace_unchecked(reflections=min(self.reflections, int(faces <= MOST_FACES_IN_A_MAP)))

    def working_bytes(self, system: System, drops: Drops) -> int:
        # Drops take turns, so this mostly keeps chunks short.
        links = math.prod(system.position_shape) * drops.num_users * system.antennas_per_user
        return 1024 * links * (32 + count_parts(drops.obstacles))

    def _materials(self, groups: list[Surfaces]) -> list[Material]:
        """Those in use. There is always one, for faces that have none to point at."""
        named = [self.obstacles if group.material is None else group.material for group in groups]
        found: list[Any] = [one for one in (self.floor, self.ceiling, self.walls, *named) if one is not None]
        return found or [Material(permittivity=1, thickness_m=0)]

    def _to_trace(self, links: Links) -> tuple[Scene, Waves, Ends]:
        system = links.site.system
        slabs = []
        for material in self._materials(_with_faces(links.obstacles)):
            permittivity, conductivity = material.at(system.carrier_hz)
            loss = conductivity / (2 * math.pi * system.carrier_hz * VACUUM_PERMITTIVITY_F_PER_M)
            slabs.append(Slab(permittivity, loss, material.thickness_m / links.wavelength_m))
        if links.site.drop.user_heights is None:  # A model that builds on this one has a default of its own.
            links = links._replace(user_z_m=self.user_height_m)
        ends = [(*minus(point, system.origin_m), z_m) for point, z_m in (links[:2], links[2:4])]
        ends = jax.tree.map(lambda x: jnp.broadcast_to(x, links.shape).astype(float).ravel(), ends)
        waves = jax.tree.map(lambda x: jnp.asarray(x, float), Waves(links.wavelength_m, slabs))
        return links.prepared_by(self), waves, tuple(ends)


def _with_faces(obstacles: Shapes) -> list[Surfaces]:
    return [group for group in shapes_of(obstacles) if isinstance(group, Surfaces) and group.count]


def _further_faces(group: Surfaces) -> int:
    """A box has three more sides than parts, and a low solid a top."""
    return group.count * (3 * isinstance(group, Boxes) + (group.has_inside and group.heights is not None))


def _signature(material: Material) -> float:
    """A positive number that two materials share only if they are the same."""
    if material.name is not None:
        return 1 + list(ITU_MATERIALS).index(material.name) + material.thickness_m / math.pi
    return math.e * material.permittivity + math.sqrt(2) * material.conductivity_s_per_m + material.thickness_m


def _most_faces(reflections: int) -> int:
    return min(MAX_FACES, int(MAX_SEQUENCES ** (1 / max(reflections, 1))))


def _from_corner(group: Obstacles, origin_m: Array) -> Obstacles:
    return group.replace_unchecked(**{name: getattr(group, name) - origin_m for name in group.point_fields})
