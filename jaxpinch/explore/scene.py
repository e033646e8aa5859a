"""What the page shows and changes. Nothing here knows about Bokeh."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import shapely
from jaxtyping import Bool, Float

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.channels import air_of
from jaxpinch.channels.batch import line_of_sight, paths
from jaxpinch.channels.coverage import Coverage, coverage
from jaxpinch.engine import fresh_jit
from jaxpinch.errors import InputError, warn
from jaxpinch.placement.bound import upper_bound
from jaxpinch.placement.method import Method
from jaxpinch.placement.methods import resolve_method
from jaxpinch.placement.scoring import evaluate
from jaxpinch.placement.solution import Solution
from jaxpinch.placement.solve import solve
from jaxpinch.plans.rows import ObstacleRow, UserList, grouped
from jaxpinch.plots.floor import antenna_points
from jaxpinch.scene import Boxes, corners_m, is_legal, make_legal, wall_or_polygon
from jaxpinch.scene.drops import Drops, as_rows, one_drop, users_in_obstacles
from jaxpinch.scene.footprints import footprints
from jaxpinch.scene.obstacles import Cylinders, Obstacles, count_parts, shapes_of
from jaxpinch.scene.system import ends_of_waveguides, nearest_positions
from jaxpinch.study.buildings import room_settings
from jaxpinch.study.entries import Entry, check_bound
from jaxpinch.study.scenario import Scenario
from jaxpinch.study.scenario_files import save_scenario
from jaxpinch.study.setups import Setup, first_setup

OFFERED = ("search", "closest", "grid", "gradient")
MAP_TESTS = 2e7
"""Of a link against a side of an obstacle, in one map. A larger plan gets a coarser map, to keep up with the hand."""

COARSEST_MAP = 40
SHOWN_RAYS_DB, MOST_RAYS = 25, 40
SHORTEST_M = 0.2
GRASPED = ((("user", "antenna"), 1), (("end",), 1), (("obstacle",), 0.5), (("waveguide",), 0.5), (("outline",), 0.15))
"""In order, each with its share of the pointer's reach."""

Points = Float[np.ndarray, "count 2"]

_is_legal, _made_legal = fresh_jit(is_legal), fresh_jit(make_legal)


class Handle(NamedTuple):
    """Something that can be grasped: a "user", "antenna", "obstacle", "outline", "waveguide" or the "end" of one."""

    kind: str
    number: int


class View(NamedTuple):
    solution: Solution
    clear: Bool[np.ndarray, "antennas M"]
    maps: Coverage
    rays: list[tuple[Points, float]]
    """The chosen user's, each with its gain in dB over the strongest."""


@dataclasses.dataclass(frozen=True)
class Scene:
    """The first drop of a scenario. Every change gives a new scene."""

    setup: Setup
    methods: dict[str, Entry]
    drops: Drops
    positions: Float[np.ndarray, "K ..."]
    chosen_user: int = 0
    multipath: Any = "multipath"
    """The scenario's settings for it, which are kept while line of sight is shown."""

    @classmethod
    def first_of(cls, scenario: Scenario) -> Self:
        if scenario.sweep or scenario.motion:
            warn("the page shows the first drop at the first point of a sweep, with users who stand still")
        setup = first_setup(scenario)
        setup.check()
        own = [e for e in setup.entries if e.method.uses_beamformer and e.method.positions_mean == "distances"]
        if others := [entry.label for entry in setup.entries if entry.label not in [e.label for e in own]]:
            warn(f"the page leaves out {', '.join(others)}, as it scores every placement with one beamformer")
        beamformer = (own or setup.entries)[0].beamformer
        offered = [
            Entry(name, resolve_method(name), beamformer) for name in OFFERED if name not in [e.label for e in own]
        ]
        drops = setup.drops(0, 1)
        drops = drops.replace_unchecked(obstacles=shapes_of(jax.device_get(one_drop(drops).obstacles)))
        first: Method | str = own[0].method if own and not own[0].method.follows_waveguides else "closest"
        positions = np.asarray(solve(setup.system, drops, first, "mrc").positions[0])
        scene = cls(setup, {entry.label: entry for entry in own + offered}, drops, positions)
        if scene.has_multipath:
            return dataclasses.replace(scene, multipath=setup.point.system["propagation"])
        if setup.point.plan_unit_m is None:
            return scene
        room = room_settings((0, 0), (1, 1), None, count_parts(drops.obstacles))
        return dataclasses.replace(scene, multipath=room["propagation"])

    @property
    def has_multipath(self) -> bool:
        return air_of(self.setup.system).smoothed is not None

    def with_system(self, **settings: object) -> Self:
        """With these keys of the scenario's `[system]` changed, so that they are saved too. None removes one."""
        system = {name: value for name, value in (self.setup.point.system | settings).items() if value is not None}
        setup = self.setup.with_system(system)
        air_of(setup.system).check(setup.system, self.drops)
        return dataclasses.replace(self, setup=setup)

    @property
    def beamformer(self) -> Beamformer:
        return next(iter(self.methods.values())).beamformer

    @property
    def movable(self) -> tuple[Cylinders | Boxes, ...]:
        return tuple(group for group in self.drops.obstacles if isinstance(group, Cylinders | Boxes))

    @property
    def fixed(self) -> tuple[Obstacles, ...]:
        return tuple(group for group in self.drops.obstacles if not isinstance(group, Cylinders | Boxes))

    @property
    def handles(self) -> dict[str, Points]:
        movable = [group.centers for group in self.movable]
        ends_m = np.asarray(ends_of_waveguides(self.setup.system))
        return {
            "end": ends_m.reshape(-1, 2),
            "waveguide": ends_m[:, 0],
            "user": np.asarray(self.drops.users)[0],
            "antenna": antenna_points(self.setup.system, self.positions),
            "obstacle": np.concatenate([np.zeros((0, 2)), *movable]),
        }

    def grasp(self, point_m: Float[np.ndarray, "2"], reach_m: float) -> tuple[Handle, Float[np.ndarray, "2"]] | None:
        """What is at this point, and the way from there to its handle. What is drawn on top comes first."""
        handles, point = self.handles, shapely.Point(point_m)
        shapes = {kind: shapely.points(handles[kind]) for kind in ("user", "antenna", "end")}
        shapes["waveguide"] = shapely.linestrings(handles["end"].reshape(-1, 2, 2))
        for kind, groups in (("obstacle", self.movable), ("outline", self.fixed)):
            shapes[kind] = np.array([wall_or_polygon(corners) for corners, _ in footprints(groups)], object)
        for kinds, share in GRASPED:
            gaps_m = [
                (gap_m, kind, n) for kind in kinds for n, gap_m in enumerate(shapely.distance(shapes[kind], point))
            ]
            if gaps_m and (nearest := min(gaps_m))[0] < share * reach_m:
                _, kind, number = nearest
                return Handle(kind, number), handles[kind][number] - point_m if kind in handles else np.zeros(2)
        return None

    @functools.cached_property
    def view(self) -> View:
        system, arguments = self.setup.system, (self.setup.system, self.drops, self.positions)
        solution = evaluate(*arguments, self.beamformer, key=self.setup.key, objective=self.setup.objective)
        sides = count_parts(self.drops.obstacles)
        resolution = int(np.clip((MAP_TESTS / self.positions.size / (sides + 1)) ** 0.5, COARSEST_MAP, 280))
        if self.has_multipath:
            resolution = min(resolution, 2 * COARSEST_MAP)
        clear = np.asarray(line_of_sight(*arguments)).reshape(self.positions.size, -1)
        coarse = system.replace_unchecked(propagation=air_of(system).coarser(sides)) if self.has_multipath else system
        maps = coverage(coarse, self.drops, self.positions, resolution=resolution)
        return View(jax.tree.map(lambda leaf: np.asarray(leaf)[0], solution), clear, jax.device_get(maps), self._rays())

    def _rays(self) -> list[tuple[Points, float]]:
        if not self.has_multipath:
            return []
        system = self.setup.system.replace_unchecked(fading=None, blockage=None)
        found = jax.device_get(paths(system, self.drops[:, self.chosen_user], self.positions))
        sizes, points_m = abs(found.amplitude).ravel(), found.points_m.reshape(-1, *found.points_m.shape[-2:])
        shown = [i for i in np.argsort(-sizes)[:MOST_RAYS] if sizes[i] > sizes.max() * 10 ** (-SHOWN_RAYS_DB / 20)]
        return [(points_m[i, :, :2], 20 * np.log10(sizes[i] / sizes.max())) for i in shown]

    def moved(self, handle: Handle, point_m: Float[np.ndarray, "2"]) -> Self:
        """As near that point as is allowed. A move that cannot be made is an `InputError` that says why."""
        point_m = np.clip(point_m, *corners_m(self.setup.system))
        if handle.kind == "outline":
            raise InputError("walls and other outlines stay where the plan has them. Only pillars and boxes move")
        if handle.kind == "antenna":
            return self._with_antenna_near(handle.number, point_m)
        if handle.kind in ("end", "waveguide"):
            return self._with_waveguide_at(handle, point_m)
        users, groups, number = np.array(self.drops.users), list(self.drops.obstacles), handle.number
        if handle.kind == "user":
            users[0, number] = point_m
        for index, group in enumerate(groups):
            if handle.kind == "obstacle" and isinstance(group, Cylinders | Boxes):
                groups[index] = group.replace_unchecked(
                    centers=np.where(np.arange(group.count)[:, None] == number, point_m, group.centers)
                )
                number -= group.count
        drops = self.drops.replace_unchecked(users=users, obstacles=tuple(groups))
        if users_in_obstacles(users, as_rows(drops).obstacles).any():
            raise InputError("a user cannot stand inside an obstacle")
        return dataclasses.replace(self, drops=drops)

    def _with_waveguide_at(self, handle: Handle, point_m: Float[np.ndarray, "2"]) -> Self:
        """One end moves, or the whole with its feed. Its antennas keep their shares of its length."""
        system, ends_m = self.setup.system, self.handles["end"].copy()
        if handle.kind == "end":
            ends_m[handle.number] = point_m
        else:
            line, (low_m, high_m) = ends_m[2 * handle.number :][:2], np.array(corners_m(system))
            line += np.clip(point_m - line[0], low_m - line.min(axis=0), high_m - line.max(axis=0))
        feeds_m, far_m = ends_m[::2], ends_m[1::2]
        lengths_m = np.linalg.norm(far_m - feeds_m, axis=1)
        if lengths_m.min() < (shortest_m := max(SHORTEST_M, system.antennas_per_waveguide * system.spacing_m)):
            raise InputError(f"a waveguide must be at least {shortest_m:.2g} m long")
        waveguides = {"feeds_m": feeds_m.tolist(), "ends_m": far_m.tolist()}
        scene = self.with_system(waveguides=waveguides, num_waveguides=None, waveguide_y_m=None)
        positions = _made_legal(scene.setup.system, self.positions / system.far_ends_m * scene.setup.system.far_ends_m)
        return dataclasses.replace(scene, positions=np.asarray(positions))

    def _with_antenna_near(self, antenna: int, point_m: Float[np.ndarray, "2"]) -> Self:
        system = self.setup.system
        rows_m = self.positions.reshape(system.num_waveguides, -1).copy()
        waveguide, slot = divmod(antenna, system.antennas_per_waveguide)
        rows_m[waveguide, slot] = np.asarray(nearest_positions(system, jax.numpy.asarray(point_m)[None])[0])[
            waveguide, 0
        ]
        positions = rows_m.reshape(self.positions.shape)
        if not _is_legal(system, positions):
            raise InputError(f"antennas must keep {1000 * system.spacing_m:.3g} mm apart")
        return dataclasses.replace(self, positions=positions)

    def solved(self, label: str) -> Self:
        found = self.setup.solve(self.methods[label]._replace(beamformer=self.beamformer), self.drops)
        return dataclasses.replace(self, positions=np.asarray(found.positions[0]))

    def bound(self) -> float:
        if self.has_multipath:
            raise InputError("reflections can pass the bound of line of sight")
        check_bound(self.setup.system, self.drops, list(self.methods.values())[:1])
        return float(upper_bound(self.setup.system, self.drops)[0])

    def save(self, path: Path) -> Path:
        """As a scenario of this one drop, whose first method is the antennas as they are. No file is replaced."""
        point, users = self.setup.point, np.asarray(self.drops.users)[0]
        if self.drops.user_heights is not None:
            users = np.c_[users, self.drops.user_heights[0]]
        label = next(iter(self.methods))
        own = next((table for table in point.methods if str(table.get("label", table["name"])) == label), {})
        pinned = {"name": "fixed", "label": "as placed", "positions_m": self.positions.tolist()}
        others = [table for table in point.methods if table.get("label") != pinned["label"]]
        changes = dict.fromkeys(["layout", "region", "regions", "motion", "user_height_m", "drops"])
        changes |= {"ci_half_width": None, "ci_of": None}
        changes |= {"users": UserList(drops=[users.tolist()]), "obstacles": list(self._rows())}
        changes["methods"] = [pinned | {name: own[name] for name in own.keys() & {"beamformer"}}, *others]
        numbered = (path.with_stem(f"{path.stem}-{number}") for number in itertools.count(2))
        free = next(name for name in itertools.chain([path], numbered) if not name.exists())
        save_scenario(point.model_copy(update=changes), free)
        return free

    def _rows(self) -> Iterator[ObstacleRow]:
        centers, given = iter(self.handles["obstacle"].tolist()), self.setup.point.obstacles
        if given is None:
            radii = [radius for group in self.drops.obstacles for radius in group.radii.tolist()]
            given = [ObstacleRow(x=0.0, y=0.0, radius=radius) for radius in radii]
        for row in itertools.chain.from_iterable(grouped(given)):
            yield row if row.vertices else row.model_copy(update=dict(zip("xy", next(centers), strict=True)))
