"""Turn one point of a scenario into the library's objects."""

import base64
import functools
import math
import pkgutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.serving import BEAMFORMERS
from jaxpinch.beamforming.uplink import UplinkMMSE
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.rows import UserList, build_drops, build_obstacles
from jaxpinch.files.validation import build
from jaxpinch.placement.activation.method import Activation
from jaxpinch.placement.conventional import TDMA, ConventionalArray
from jaxpinch.placement.methods import METHODS, check_method, method_type, uses_beamformer
from jaxpinch.placement.rollout import Motion
from jaxpinch.radio.ceilings import check_has_ceilings
from jaxpinch.radio.objectives import OBJECTIVES
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.layouts import DiamondLayout, GridLayout, RandomLayout
from jaxpinch.scene.misplaced import users_in_obstacles
from jaxpinch.scene.mobility import RandomWaypoint
from jaxpinch.scene.regions import REGIONS
from jaxpinch.scene.room import corners_m, describe_room
from jaxpinch.scene.sampling import sample_drops
from jaxpinch.scene.system import PARTS, System
from jaxpinch.study.counting import NO_ZERO_WATTS
from jaxpinch.study.scenario import POLICY_CONTENTS, POLICY_FILE, SHIPPED_POLICIES, Scenario
from jaxpinch.study.sweeps import NAMED_TABLES, axes_of, point_of

LAYOUTS = {"random": RandomLayout, "grid": GridLayout, "diamond": DiamondLayout}
DEFAULT_USERS = 4


class Entry(NamedTuple):
    """One line of a results table."""

    label: str
    method: Any
    beamformer: Any
    seed: int | None = None


class Setup:
    """The system, drops and methods at one point of a sweep."""

    def __init__(self, point: Scenario) -> None:
        self.point = point
        self.num_users = (
            len(point.users.drops[0]) if point.users else point.num_users or len(point.regions or ()) or DEFAULT_USERS
        )
        self.system = _system(point.system, self.num_users)
        self.layout = _layout(point)
        self.region = _regions(point)
        self.objective = None if point.objective is None else _named("objective", point.objective, OBJECTIVES)
        if point.infeasible == "zero" and self.objective is not None and self.objective.power_rule == "least":
            raise InputError(NO_ZERO_WATTS)
        self.motion = _motion(point)
        self.entries = _entries(point)
        labels = [entry.label for entry in self.entries]
        if repeated := [label for label in labels if labels.count(label) > 1]:
            raise InputError(f"two methods are called {repeated[0]!r}; give each its own label")

    @property
    def key(self) -> PRNGKeyArray:
        """The one key for drops and methods, so that `sample_drops` and `solve` can repeat a study."""
        return jax.random.key(self.point.seed)

    def key_for(self, entry: Entry) -> PRNGKeyArray:
        """A method with a seed of its own repeats its random choices anew on the same drops."""
        return self.key if entry.seed is None else jax.random.key(entry.seed)

    @property
    def bytes_per_drop(self) -> int:
        """Roughly what one drop and its solution take up."""
        own_obstacles = self.layout.count if isinstance(self.layout, RandomLayout) else 0
        turns = self.num_users if any(isinstance(entry.method, TDMA) for entry in self.entries) else 1
        numbers = (2 * self.system.num_waveguides + 4) * self.num_users + turns * math.prod(self.system.position_shape)
        numbers += sum(
            2 * self.system.num_waveguides * e.method.candidates_m.shape[-1]
            for e in self.entries
            if isinstance(e.method, Activation)
        )
        return 8 * (3 * own_obstacles + (self.motion.steps if self.motion else 1) * numbers)

    def drops(self, first: int, count: int) -> Drops:
        height_m = self.point.user_height_m
        if self.point.users is None:
            return sample_drops(
                self.key,
                self.system,
                count,
                self.num_users,
                self.layout,
                user_height_m=height_m,
                first_drop=first,
                region=self.region,
            )
        given = self.point.users.drops
        users = np.array(given[first : first + count] if len(given) > 1 else given * count)
        keys = sample_drops(self.key, self.system, count, 1, first_drop=first).key
        return build_drops(users, self._fixed_obstacles(), height_m).replace(key=keys)

    def check(self) -> None:
        """Raise now whatever would otherwise fail midway."""
        if self.point.users is not None:
            self._check_users(self.point.users)
        sample = self.drops(0, 1)
        for entry in self.entries:
            check_method(self.system, sample, entry.method, entry.beamformer, self.objective)
        if self.point.bound:
            if self.motion is not None:
                raise InputError("the bound is for users who stand still, so it cannot go with [motion]")
            check_bound(self.system, sample, self.entries)

    def _fixed_obstacles(self) -> Any:
        if isinstance(self.layout, RandomLayout):
            raise InputError("random pillars could land on the given users; give obstacles or a fixed layout")
        return self.layout(self.system, self.key) if callable(self.layout) else self.layout

    def _check_users(self, given: UserList) -> None:
        users, system = np.array(given.drops), self.system
        if users.shape[-1] == 3 and self.point.user_height_m is not None:
            warn("user_height_m is ignored, since the given users have heights of their own")
        obstacle_rows = jax.tree.map(lambda leaf: leaf[None], self._fixed_obstacles())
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


def check_bound(system: System, drops: Drops, entries: list[Entry]) -> None:
    check_has_ceilings(system, drops.obstacles)
    for entry in entries:
        if isinstance(entry.method, Activation | ConventionalArray) or isinstance(entry.beamformer, UplinkMMSE):
            raise InputError(
                f"the bound is for a downlink from the system's own antennas, so it does not cover {entry.label!r}"
            )


def _system(given: Mapping[str, Any], num_users: int) -> System:
    settings = dict(given)
    if settings.get("num_waveguides") == "num_users":
        settings["num_waveguides"] = num_users
    for name, kind in PARTS.items():
        if name in settings:
            settings[name] = build(kind, settings[name], f"system.{name}")
    return build(System, settings, "system")


def _split(table: Any, default_name: str) -> tuple[str, dict[str, Any]]:
    settings = dict(table) if isinstance(table, Mapping) else {"name": table}
    return str(settings.pop("name", default_name)), settings


def _named(section: str, table: Any, kinds: Mapping[str, type]) -> Any:
    name, settings = _split(table, NAMED_TABLES[section])
    if name not in kinds:
        raise unknown_name(section, name, kinds)
    return build(kinds[name], settings, f"{section} {name!r}")


def _regions(point: Scenario) -> Any:
    if point.regions is not None:
        return [_named("region", table, REGIONS) for table in point.regions]
    return None if point.region is None else _named("region", point.region, REGIONS)


def _layout(point: Scenario) -> Any:
    if point.obstacles is not None:
        return build_obstacles(point.obstacles)
    name, settings = _split(point.layout or {}, "random" if point.users is None or point.layout else "none")
    if name == "none":
        if settings:
            raise InputError(f"in layout: 'none' takes no settings, got {', '.join(settings)}")
        return None
    if name not in LAYOUTS:
        raise unknown_name("layout", name, (*LAYOUTS, "none"))
    return build(LAYOUTS[name], settings, f"layout {name!r}")


def _motion(point: Scenario) -> Motion | None:
    if (given := point.motion) is None:
        return None
    limit = math.inf if given.antenna_speed_m_per_s is None else given.antenna_speed_m_per_s
    return Motion(RandomWaypoint(given.user_speed_m_per_s), given.steps, given.step_s, limit)


def _entries(point: Scenario) -> list[Entry]:
    entries = [_entry(table, point.beamformer) for table in point.methods]
    sharing = [index for index, table in enumerate(point.methods) if "beamformer" not in table]
    if any(uses_beamformer(entries[index].method) for index in sharing):
        # The scenario's beamformer has its use, so methods that need none are not said to ignore it.
        for index in sharing:
            if not uses_beamformer(entries[index].method):
                entries[index] = entries[index]._replace(beamformer=WMMSE())
    return entries


def _entry(table: Mapping[str, Any], default_beamformer: Mapping[str, Any]) -> Entry:
    if "name" not in table:
        raise InputError(f"each method needs a name, got only the keys {', '.join(table) or 'none'}")
    name, settings = _split(table, "")
    label = str(settings.pop("label", name))
    beamformer = _named("beamformer", settings.pop("beamformer", default_beamformer), BEAMFORMERS)
    seed = checks.count("seed", settings.pop("seed"), at_least=0, at_most=2**32 - 1) if "seed" in settings else None
    method = _method(name, settings)
    return Entry(label, method, beamformer, seed)


def _method(name: str, settings: dict[str, Any]) -> Any:
    if name == "policy":
        if unknown := settings.keys() - {POLICY_FILE, POLICY_CONTENTS}:
            raise unknown_name("key of a policy", min(unknown), (POLICY_FILE, "label", "beamformer"))
        if (path := settings.get(POLICY_FILE, "default")) not in SHIPPED_POLICIES and POLICY_CONTENTS not in settings:
            raise InputError("a policy's path cannot be swept; list each policy as a method with a label of its own")
        return _policy(path, settings.get(POLICY_CONTENTS))
    if name not in METHODS:
        raise unknown_name("method", name, (*METHODS, "policy"))
    if name == "gradient" and "start" in settings:
        settings["start"] = _method(*_split(settings["start"], ""))
    return build(method_type(name), settings, f"method {name!r}")


@functools.lru_cache(maxsize=8)
def _policy(name: str, contents_base64: str | None) -> Any:
    load_policy = pkgutil.resolve_name("jaxpinch.rl.policy:load_policy")  # Flax is slow to import.
    if contents_base64 is None:
        return load_policy(name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "policy.npz"
        path.write_bytes(base64.b64decode(contents_base64))
        return load_policy(path)


def first_setup(scenario: Scenario) -> Setup:
    """The setup at the first point of the sweep."""
    return Setup(point_of(scenario, tuple(axis.values[0] for axis in axes_of(scenario))))
