"""A scenario's named tables: its methods, its objective with its limits, and the other receivers."""

import base64
import functools
import pkgutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pydantic

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.beamforming.serving import BEAMFORMERS, DEFAULT_BEAMFORMER, resolve_beamformer
from jaxpinch.beamforming.table import scheme_for
from jaxpinch.channels.coverage import check_has_ceilings
from jaxpinch.engine import checks
from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.validation import Settings, build, explain
from jaxpinch.objectives import Objective
from jaxpinch.objectives.goal import OBJECTIVES
from jaxpinch.objectives.harvest import LogisticHarvester
from jaxpinch.objectives.limits import AtLeast, AtMost, SubjectTo
from jaxpinch.objectives.sensing import Localisation
from jaxpinch.placement.method import Method, as_method
from jaxpinch.placement.methods import METHODS, method_type
from jaxpinch.plans.rows import UserList
from jaxpinch.scene import REGIONS, Area, Drops, System
from jaxpinch.scene.others import Receivers, resolve_others
from .scenario import POLICY_CONTENTS, POLICY_FILE, SHIPPED_POLICIES, Scenario
from .sweeps import NAMED_TABLES

KINDS = OBJECTIVES | {"localisation": Localisation}
SIDES = {"at_least": AtLeast, "at_most": AtMost}
TABLE = "table"
"""The key of a group under which the rows of its file are kept."""


class Entry(NamedTuple):
    """One line of a results table."""

    label: str
    method: Method
    beamformer: Beamformer
    seed: int | None = None


def split_name(table: object, default_name: str) -> tuple[str, Settings]:
    settings = dict(table) if isinstance(table, Mapping) else {"name": table}
    return str(settings.pop("name", default_name)), settings


def build_named(section: str, table: object, kinds: Mapping[str, type]) -> Any:
    name, settings = split_name(table, NAMED_TABLES[section])
    if name not in kinds:
        raise unknown_name(section, name, kinds)
    return build(kinds[name], settings, f"{section} {name!r}")


def entries_of(point: Scenario, indoors: Area | None) -> list[Entry]:
    entries = [_entry(table, point.beamformer, indoors) for table in point.methods]
    sharing = [index for index, table in enumerate(point.methods) if "beamformer" not in table]
    if any(entries[index].method.uses_beamformer for index in sharing):
        # The scenario's beamformer has its use, so methods that need none are not said to ignore it.
        for index in sharing:
            if not entries[index].method.uses_beamformer:
                entries[index] = entries[index]._replace(beamformer=resolve_beamformer(DEFAULT_BEAMFORMER))
    return entries


def _entry(table: Mapping[str, Any], default_beamformer: Mapping[str, Any], indoors: Area | None) -> Entry:
    if "name" not in table:
        raise InputError(f"each method needs a name, got only the keys {', '.join(table) or 'none'}")
    name, settings = split_name(table, "")
    label = str(settings.pop("label", name))
    beamformer = build_named("beamformer", settings.pop("beamformer", default_beamformer), BEAMFORMERS)
    seed = checks.count("seed", settings.pop("seed"), at_least=0, at_most=2**32 - 1) if "seed" in settings else None
    if name == "conventional-array":
        settings["indoors"] = Area(settings["indoors"]) if "indoors" in settings else indoors
    method = as_method(_method(name, settings))
    return Entry(label, method, beamformer, seed)


def _method(name: str, settings: Settings) -> Any:
    if name == "policy":
        if unknown := settings.keys() - {POLICY_FILE, POLICY_CONTENTS}:
            raise unknown_name("key of a policy", min(unknown), (POLICY_FILE, "label", "beamformer"))
        if (path := settings.get(POLICY_FILE, "default")) not in SHIPPED_POLICIES and POLICY_CONTENTS not in settings:
            raise InputError("a policy's path cannot be swept; list each policy as a method with a label of its own")
        return _policy(path, settings.get(POLICY_CONTENTS))
    if name not in METHODS:
        raise unknown_name("method", name, (*METHODS, "policy"))
    if (inner := {"gradient": "start", "shares": "method"}.get(name)) and inner in settings:
        settings[inner] = _method(*split_name(settings[inner], ""))
    return build(method_type(name), settings, f"method {name!r}")


@functools.lru_cache(maxsize=8)
def _policy(name: str, contents_base64: str | None) -> Method:
    load_policy = pkgutil.resolve_name("jaxpinch.rl.policy:load_policy")  # Flax is slow to import.
    if contents_base64 is None:
        return load_policy(name)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "policy.npz"
        path.write_bytes(base64.b64decode(contents_base64))
        return load_policy(path)


def check_bound(system: System, drops: Drops, entries: list[Entry]) -> None:
    check_has_ceilings(system, drops)
    for entry in entries:
        is_downlink = scheme_for(entry.beamformer, None).is_downlink
        if entry.method.positions_mean in ("candidates", "coordinates") or not is_downlink:
            raise InputError(
                f"the bound is for a downlink from the system's own antennas, so it does not cover {entry.label!r}"
            )


def objective_of(point: Scenario) -> Objective | None:
    objective = None if point.objective is None else _objective(point.objective)
    limits = []
    for label, table in (point.limits or {}).items():
        if not table.keys() & SIDES.keys():
            raise InputError(f"limits.{label} needs at_least or at_most")
        limited = _objective({"name": label} | {key: value for key, value in table.items() if key not in SIDES})
        for key in sorted(table.keys() & SIDES.keys()):
            limits.append(build(SIDES[key], {"objective": limited, "value": table[key]}, f"limits.{label}"))
    return SubjectTo(objective or "sum-rate", *limits) if limits else objective


def _objective(table: Settings) -> Objective:
    if "logistic" in table:
        table = table | {"logistic": build(LogisticHarvester, table["logistic"], "logistic")}
    return build_named("objective", table, KINDS)


def receivers_of(point: Scenario) -> tuple[dict[str, Receivers], dict[str, np.ndarray]]:
    """How each group is drawn, and the rows of those that come from a table, which then replace their draws."""
    groups, tables = {}, {}
    for name, given in (point.others or {}).items():
        settings = dict(given)
        if "region" in settings:
            settings["region"] = build_named("region", settings["region"], REGIONS)
        if TABLE in settings:
            if clash := settings.keys() & {"count", "region", "points_m"}:
                raise InputError(f"others.{name} is read from a table, so leave out {min(clash)}")
            tables[name] = _rows(name, settings.pop(TABLE), point.num_drops)
            if tables[name].shape[-1] == 3 and "height_m" in settings:
                warn(f"others.{name}.height_m is ignored, since its table has heights of its own")
            settings["points_m"] = tables[name][0, :, :2]
        groups[name] = build(Receivers, settings, f"others.{name}")
    return resolve_others(groups), tables


def _rows(name: str, table: object, num_drops: int) -> np.ndarray:
    try:
        rows = np.array(UserList.model_validate(table).drops)
    except pydantic.ValidationError as error:
        raise InputError(f"in others.{name}: {explain(error, UserList)}") from None
    if 1 < len(rows) < num_drops:
        raise InputError(f"drops is {num_drops}, but only {len(rows)} drops of {name} are given")
    return rows
