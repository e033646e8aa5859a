"""Turn one point of a scenario into the library's objects."""

import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpinch.channels import Multipath, Propagation, air_of
from jaxpinch.channels.line_of_sight import LineOfSight
from jaxpinch.engine import Target, checks
from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.validation import Settings, build
from jaxpinch.placement.methods import check_method
from jaxpinch.placement.rollout import Motion, Rollout, rollout
from jaxpinch.placement.solution import Solution
from jaxpinch.placement.solve import solve
from jaxpinch.plans.rows import UserList, build_drops, build_obstacles, with_others
from jaxpinch.scene import PARTS, REGIONS, Area, RandomWaypoint, Recipe, Shapes, System, sample_drops
from jaxpinch.scene.drops import Drops, users_in_obstacles
from jaxpinch.scene.effects import Pilots
from jaxpinch.scene.room import corners_m, describe_room
from jaxpinch.scene.sampling import DiamondLayout, GridLayout, RandomLayout
from .datasets import check_has_channel, link_bytes
from .entries import Entry, build_named, check_bound, entries_of, objective_of, receivers_of, split_name
from .scenario import MAX_USERS, Scenario
from .summary import NO_ZERO_WATTS
from .sweeps import axes_of, point_of

LAYOUTS = {"random": RandomLayout, "grid": GridLayout, "diamond": DiamondLayout}
PROPAGATIONS = {"line-of-sight": LineOfSight, "multipath": Multipath}
DEFAULT_USERS = 4
KEPT_POSITIONS = {
    "distances": "positions",
    "turns": "turn_positions",
    "candidates": "active",
    "coordinates": "element_points",
}
"""The variable of results for each meaning of a method's positions."""


class Setup:
    """The system, drops and methods at one point of a sweep."""

    def __init__(self, point: Scenario) -> None:
        self.point = point
        self.num_users = (
            len(point.users.drops[0]) if point.users else point.num_users or len(point.regions or ()) or DEFAULT_USERS
        )
        self.system = _system(point.system, self.num_users)
        self.layout = _layout(point)
        self.indoors = None if point.indoors is None else build(Area, {"outlines": point.indoors}, "indoors")
        self.region = _regions(point) or self.indoors
        self.objective = objective_of(point)
        self.others, self._tables_of_others = receivers_of(point)
        if point.infeasible == "zero" and self.has_cost:
            raise InputError(NO_ZERO_WATTS)
        self.motion = _motion(point, self.indoors)
        self.entries = entries_of(point, self.indoors)
        labels = [entry.label for entry in self.entries]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"two methods are called {repeated[0]!r}; give each its own label")

    @property
    def key(self) -> PRNGKeyArray:
        """The one key for drops and methods, so that `sample_drops` and `solve` can repeat a study."""
        return jax.random.key(self.point.seed)

    def with_system(self, settings: Settings) -> "Setup":
        """With another `[system]`, and all else as it was built."""
        changed = copy.copy(self)
        changed.point = self.point.model_copy(update={"system": settings})
        changed.system = _system(settings, self.num_users)
        return changed

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.num_users, self.layout, self.point.user_height_m, self.region, self.others)

    @property
    def outage_rate(self) -> Target:
        return self.system.target_rate if self.point.outage_rate is None else self.point.outage_rate

    @property
    def has_cost(self) -> bool:
        return self.objective is not None and self.objective.lower_is_better

    @property
    def has_listed_drops(self) -> bool:
        """Whether tables say more of the receivers than `sample_drops` can draw."""
        tables = self._tables_of_others.values()
        return self.point.users is not None or any(len(rows) > 1 or rows.shape[-1] == 3 for rows in tables)

    @property
    def has_bound(self) -> bool:
        return bool(self.point.bound) and air_of(self.system).smoothed is None

    def key_for(self, entry: Entry) -> PRNGKeyArray:
        """A method with a seed of its own repeats its random choices anew on the same drops."""
        return self.key if entry.seed is None else jax.random.key(entry.seed)

    @property
    def bytes_per_drop(self) -> int:
        """Roughly what one drop and its solution take up."""
        own_obstacles = self.layout.count if isinstance(self.layout, RandomLayout) else 0
        numbers = link_bytes(self.system, self.num_users) // (4 if self.point.dataset else 16) + 4 * self.num_users
        numbers += 2 * max(math.prod(e.method.result_shape(self.system, self.num_users)) for e in self.entries)
        return 8 * (3 * own_obstacles + (self.motion.steps if self.motion else 1) * numbers)

    @property
    def saved_sizes(self) -> Iterator[tuple[str, dict[str, int]]]:
        """Each variable that results would hold, with the sizes of its dimensions after the drop's."""
        system = self.system
        sizes = {"user": self.num_users, "waveguide": system.num_waveguides, "antenna": system.antennas_per_waveguide}
        names = ["sum_rate", "rates", "feasible", "outage", "positions", "value", "power_w"]
        if self.has_bound:
            names.append("upper_bound")
        if self.motion is not None:
            names += ["sum_rate_over_time", "outage_over_time", "value_over_time", "feasible_over_time"]
            sizes["step"] = self.motion.steps
        yield from ((name, sizes) for name in names)
        for method in (entry.method for entry in self.entries):
            last = method.result_shape(system, self.num_users)[-1] * (method.positions_mean == "candidates")
            yield (
                KEPT_POSITIONS[method.positions_mean],
                sizes | {"candidate": last, "element": sizes["antenna"], "xy": 2},
            )

    def drops(self, first: int, count: int) -> Drops:
        drops = self._users_and_drawn_others(first, count)
        for name, rows in self._tables_of_others.items():
            drops = with_others(drops, name, rows[first : first + count] if len(rows) > 1 else rows)
        return drops

    def solve(self, entry: Entry, drops: Drops, first_drop: int = 0) -> Solution:
        return solve(self.system, drops, entry.method, entry.beamformer, **self._options(entry, first_drop))

    def rollout(self, entry: Entry, drops: Drops, first_drop: int = 0) -> Rollout:
        options = self._options(entry, first_drop, motion=self.motion, outage_rate=self.outage_rate)
        return rollout(self.system, drops, entry.method, entry.beamformer, **options)

    def _options(self, entry: Entry, first_drop: int, **more: object) -> Settings:
        return {"key": self.key_for(entry), "first_drop": first_drop, "objective": self.objective} | more

    def _users_and_drawn_others(self, first: int, count: int) -> Drops:
        if self.point.users is None:
            return sample_drops(self.key, self.system, count, first_drop=first, **self.recipe._asdict())
        given = self.point.users.drops
        users = np.array(given[first : first + count] if len(given) > 1 else given * count)
        obstacles = self._fixed_obstacles()
        drawn = sample_drops(
            self.key, self.system, count, 1, obstacles if self.others else None, first_drop=first, others=self.others
        )
        kept = {name: getattr(drawn, name) for name in ("key", "others", "other_noise_dbm", "other_heights")}
        return build_drops(users, obstacles, self.point.user_height_m).replace(**kept)

    def check(self) -> None:
        """Raise now whatever would otherwise fail midway."""
        if self.point.users is not None:
            self._check_users(self.point.users)
        sample = self.drops(0, 1)
        air_of(self.system).check(self.system, sample)
        for entry in self.entries:
            check_method(self.system, sample, entry.method, entry.beamformer, self.objective)
            if self.point.dataset:
                check_has_channel(entry.method)
        if self.point.bound and not self.has_bound:
            warn("there is no upper bound under multipath, since reflections pass it; the study goes on without one")
        if self.has_bound:
            if self.motion is not None:
                raise InputError("the bound is for users who stand still, so it cannot go with [motion]")
            check_bound(self.system, sample, self.entries)

    def _fixed_obstacles(self) -> Shapes:
        if isinstance(self.layout, RandomLayout):
            raise InputError("random pillars could land on the given users; give obstacles or a fixed layout")
        return self.layout(self.system, self.key) if callable(self.layout) else self.layout

    def _check_users(self, given: UserList) -> None:
        checks.count("the number of listed users", self.num_users, at_most=MAX_USERS)
        users, system = np.array(given.drops), self.system
        if users.shape[-1] == 3 and self.point.user_height_m is not None:
            warn("user_height_m is ignored, since the given users have heights of their own")
        obstacle_rows = jax.tree.map(lambda leaf: np.asarray(leaf)[None], self._fixed_obstacles())
        low_m, high_m = corners_m(system)
        faults = {
            f"is outside {describe_room(system)}": ((users[..., :2] < low_m) | (users[..., :2] > high_m)).any(axis=-1),
            f"must have a height from 0 to below {system.height_m:g} m": (
                (users[..., 2:] < 0) | (users[..., 2:] >= system.height_m)
            ).any(axis=-1),
            "is inside a pillar or other obstacle": users_in_obstacles(users[..., :2], obstacle_rows),
        }
        for fault, found in faults.items():
            if found.any():
                raise InputError(f"{given.describe(*np.argwhere(found)[0])} {fault}")


def _system(given: Mapping[str, Any], num_users: int) -> System:
    settings = dict(given)
    if settings.get("num_waveguides") == "num_users":
        settings["num_waveguides"] = num_users
    if isinstance(errors := settings.get("uncertainty"), Mapping) and "pilots" in errors:
        settings["uncertainty"] = {**errors, "pilots": build(Pilots, errors["pilots"], "system.uncertainty.pilots")}
    for name, kind in PARTS.items():
        if name in settings:
            settings[name] = build(kind, settings[name], f"system.{name}")
    if "propagation" in settings:
        settings["propagation"] = _propagation(settings["propagation"])
    return build(System, settings, "system")


def _propagation(table: object) -> Propagation:
    name, settings = split_name(table, "multipath")
    checks.choice("propagation", name, PROPAGATIONS)
    settings = {key: None if value == "none" else value for key, value in settings.items()}
    return build(PROPAGATIONS[name], settings, f"propagation {name!r}")


def _regions(point: Scenario) -> Any:
    if point.regions is not None:
        return [build_named("region", table, REGIONS) for table in point.regions]
    return None if point.region is None else build_named("region", point.region, REGIONS)


def _layout(point: Scenario) -> Any:
    if point.obstacles is not None:
        return build_obstacles(point.obstacles)
    name, settings = split_name(point.layout or {}, "random" if point.users is None or point.layout else "none")
    if name == "none":
        if settings:
            raise InputError(f"in layout: 'none' takes no settings, got {', '.join(settings)}")
        return None
    if name not in LAYOUTS:
        raise unknown_name("layout", name, (*LAYOUTS, "none"))
    return build(LAYOUTS[name], settings, f"layout {name!r}")


def _motion(point: Scenario, indoors: Area | None) -> Motion | None:
    if (given := point.motion) is None:
        return None
    limit = math.inf if given.antenna_speed_m_per_s is None else given.antenna_speed_m_per_s
    return Motion(RandomWaypoint(given.user_speed_m_per_s, indoors), given.steps, given.step_s, limit)


def first_setup(scenario: Scenario) -> Setup:
    """The setup at the first point of the sweep."""
    return Setup(point_of(scenario, tuple(axis.values[0] for axis in axes_of(scenario))))
