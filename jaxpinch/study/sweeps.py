"""Expand a scenario's sweep into points."""

import copy
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxpinch.errors import InputError, unknown_name
from jaxpinch.files.validation import Settings
from jaxpinch.scene import System
from .scenario import MAX_SWEEP_POINTS, POLICY_CONTENTS, POLICY_FILE, Scenario, make_scenario

_SYSTEM_FIELDS = tuple(field.name for field in dataclasses.fields(System) if field.init)  # type: ignore[arg-type]
NAMED_TABLES = {"layout": "random", "beamformer": "wmmse", "objective": "sum-rate", "region": "disc"}
"""Tables whose `name` picks a kind, and the kind that each is without one."""
SWEEPABLE = (
    "num_users",
    "user_height_m",
    "outage_rate",
    "seed",
    "system",
    "methods",
    "motion",
    "others",
    "limits",
    *NAMED_TABLES,
)


class Axis(NamedTuple):
    """One swept setting. `name` is its dimension in the results."""

    name: str
    path: str
    values: list[str | float]


def axes_of(scenario: Scenario) -> list[Axis]:
    swept = list(_flatten(scenario.sweep))
    for path, values in swept:
        if not isinstance(values, list) or not values:
            raise InputError(f"sweep.{path} must be a list of values, got {values!r:.60}")
        if not any(all(isinstance(value, kind) for value in values) for kind in (str, int | float)):
            raise InputError(f"sweep.{path} must be all numbers or all names, got {values!r:.60}")
        if len(set(values)) < len(values):
            raise InputError(f"sweep.{path} repeats a value")
    if (count := math.prod(len(values) for _, values in swept)) > MAX_SWEEP_POINTS:
        raise InputError(f"the sweep has {count:,} points; the limit is {MAX_SWEEP_POINTS:,}")
    paths = [full_path(path) for path, _ in swept]
    if len(set(paths)) < len(paths):
        raise InputError("the sweep names one setting twice")
    short = [path.removesuffix(".name").rpartition(".")[2] for path in paths]
    short = ["num_obstacles" if path == "layout.count" else name for path, name in zip(paths, short, strict=True)]
    axes = []
    for name, path, (_, values) in zip(short, paths, swept, strict=True):
        is_clear = short.count(name) == 1 and not path.startswith(("region.", "others."))
        axes.append(Axis(name if is_clear else re.sub("[./]", "_", path), path, values))
    return axes


def point_of(scenario: Scenario, values: tuple[str | float, ...]) -> Scenario:
    """The scenario with each axis at one of its values."""
    # Rows of obstacles and users can be many and are never swept, so they pass by reference.
    settings = copy.deepcopy(scenario.model_dump(exclude={"sweep", "obstacles", "users"}, exclude_none=True))
    settings |= {"obstacles": scenario.obstacles, "users": scenario.users}
    for axis, value in zip(axes_of(scenario), values, strict=True):
        if axis.path.split(".")[0] not in SWEEPABLE:
            raise unknown_name("setting to sweep", axis.path, (*SWEEPABLE, *_SYSTEM_FIELDS))
        set_path(settings, axis.path, value)
    return make_scenario(settings)


def all_values(scenario: Scenario) -> list[tuple[str | float, ...]]:
    """Every point's values, the last axis varying fastest."""
    return list(itertools.product(*(axis.values for axis in axes_of(scenario))))


def full_path(path: str) -> str:
    """A system's settings may go by their bare names."""
    if path in NAMED_TABLES:
        return f"{path}.name"
    return f"system.{path}" if path.split(".")[0] in _SYSTEM_FIELDS else path


def set_path(settings: Settings, path: str, value: object) -> None:
    """Set a dotted key such as "layout.radius_m", or "methods.search.effort" by the method's label."""
    *parents, last = path.split(".")
    table: Any = settings
    while parents:
        part = parents.pop(0)
        if isinstance(table, list):
            table[:] = [{"name": entry} if isinstance(entry, str) else entry for entry in table]
            labels = [str(entry.get("label", entry.get("name"))) for entry in table]
            rest = ".".join([part, *parents, ""])
            # A label may have dots of its own.
            if not (fitting := [label for label in labels if rest.startswith(f"{label}.")]):
                raise unknown_name("method", part, labels)
            label = max(fitting, key=len)
            table, parents = table[labels.index(label)], parents[label.count(".") :]
        elif isinstance(table, dict):
            if isinstance(table.get(part), str):
                table[part] = {"name": table[part]}
            table = table.setdefault(part, ["search"] if part == "methods" and table is settings else {})
    if not isinstance(table, dict):
        raise InputError(f"{path} names no setting")
    if last == POLICY_FILE:
        table.pop(POLICY_CONTENTS, None)  # They came from the old file.
    table[last] = value


def without_swept(sweep: Any, paths: list[str]) -> Settings:
    """`sweep` less the settings in `paths`."""
    return {path: values for path, values in _flatten(sweep) if full_path(path) not in paths}


def _flatten(table: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value
