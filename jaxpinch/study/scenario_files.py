"""Load a scenario from TOML, from saved results or from a dict, with the files it names, and save one."""

import base64
import copy
import json
import os
import pkgutil
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomlkit

from jaxpinch.channels import Multipath
from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.safe_writes import atomic_path
from jaxpinch.files.text import read_text
from jaxpinch.files.validation import Settings, as_plain
from jaxpinch.plans.buildings import NotABuilding, survey_file
from jaxpinch.plans.floor_plans import Plan, is_model, read_plan, read_user_list
from jaxpinch.plans.rows import build_obstacles
from jaxpinch.scene import System, count_parts, rings_of
from .buildings import corner_and_size, room_settings
from .entries import TABLE
from .migrations import name_the_floor
from .results import open_results
from .scenario import (
    MAX_KEY_DEPTH,
    MAX_SCENARIO_BYTES,
    POLICY_CONTENTS,
    POLICY_FILE,
    SHIPPED_POLICIES,
    Scenario,
    make_scenario,
)
from .setups import Setup
from .short_names import key_of
from .sweeps import NAMED_TABLES, all_values, full_path, point_of, set_path, without_swept

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario
FILE_OPTIONS = {
    "users": ("sheet",),
    "plan": ("layers", "units", "storey", "window", "materials"),
    "obstacles": ("layers", "units", "sheet"),
}
"""The keys that may name a file, and what may be said beside its `path`."""


ROOM_KEYS = ("layout", "obstacles", "plan", "indoors", "plan_unit_m")
REPLACED_BY = {"obstacles": ROOM_KEYS, "plan": ROOM_KEYS, "users": ("users", "num_users", "drops", "region", "regions")}
_DEEP_KEY = re.compile(
    rf"""(?:^|[\[{{,])(?:[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.){{{MAX_KEY_DEPTH}}}""",
    re.MULTILINE,
)


def load_scenario(source: Source | None = None, overrides: Mapping[str, Any] | None = None) -> Scenario:
    """Read and check a scenario.

    Args:
        source: A `.toml` file, a results `.nc` file, a dict with a file's keys, or None for defaults.
        overrides: Values by dotted key, such as `{"layout.radius_m": 2}`. They win over the source,
            and over its sweep.
    """
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    if path is not None:
        settings = _read(path)
    elif isinstance(source, Scenario):
        settings = source.model_dump(exclude_none=True)
    else:
        settings = as_plain(dict(source or {}))  # type: ignore[arg-type]
    changes = {
        key if key in NAMED_TABLES and isinstance(value, Mapping) else full_path(key): as_plain(value)
        for key, value in (overrides or {}).items()
    }
    name_the_floor(settings)
    changes = _with_full_sweep_keys(settings, changes)
    for key in changes:
        if key.startswith("sweep.") and (swept := full_path(key.removeprefix("sweep."))) in changes:
            warn(f"{swept} is both set and swept; the single value is ignored")
    _drop_overridden(settings, changes)
    _find_files(settings, path.parent if path else Path())
    for key, value in changes.items():
        set_path(
            settings, key, {"path": value} if key in FILE_OPTIONS and isinstance(value, str | os.PathLike) else value
        )
    _inline_policies(settings, Path())
    _inline_tables(settings)
    try:
        scenario = make_scenario(settings)
        for values in all_values(scenario):
            Setup(point_of(scenario, values))
    except InputError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None
    return scenario


def _with_full_sweep_keys(settings: Settings, changes: Settings) -> Settings:
    """A short name's meaning depends on the scenario's parts, as the changes leave them."""
    if "sweep" not in settings and not any(key.startswith("sweep.") for key in changes):
        return changes
    parts = {key: copy.deepcopy(value) for key, value in settings.items() if key not in FILE_OPTIONS}
    if "plan" in settings | changes:
        set_path(parts, "system.propagation.name", "multipath")
    for key, value in changes.items():
        if key.partition(".")[0] not in ("sweep", *FILE_OPTIONS):
            set_path(parts, key, copy.deepcopy(value))

    def renamed(table: Mapping[str, Any], prefix: str) -> Settings:
        found = {}
        for key, value in table.items():
            is_swept = isinstance(value, list) and str(key).startswith(prefix)
            found[prefix + key_of(parts, str(key).removeprefix(prefix)) if is_swept else key] = value
        if len(found) < len(table):
            raise InputError("the sweep names one setting twice")
        return found

    if isinstance(sweep := settings.get("sweep"), Mapping):
        settings["sweep"] = renamed(sweep, "")
    return renamed(changes, "sweep.")


def with_policies_inlined(scenario: Scenario) -> Scenario:
    """For a scenario that was built directly, and so may name policy files that it does not hold."""
    settings = {"methods": as_plain(scenario.methods)}
    _inline_policies(settings, Path())
    return scenario.model_copy(update=settings)


def _read(path: Path) -> Settings:
    if path.suffix.lower() == ".nc":
        with open_results(path) as results:
            return json.loads(results.attrs["scenario"])
    text = read_text(path, MAX_SCENARIO_BYTES)
    if not text.strip():
        raise InputError(f"{path} is empty; `jaxpinch init` writes a scenario to start from")
    if _DEEP_KEY.search(text):  # tomllib takes the square of the depth.
        raise InputError(f"{path} has a key of more than the limit of {MAX_KEY_DEPTH} dotted parts")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _drop_overridden(settings: Settings, changes: Mapping[str, Any]) -> None:
    """Remove what the source says about anything that `changes` replaces."""
    replaced = list(changes)
    for key in changes:
        section = key.split(".")[0]
        rivals = list(REPLACED_BY.get(key, []))
        if section in NAMED_TABLES and key == f"{section}.name":
            old = settings.get(section)
            if isinstance(old, Mapping) and old.get("name", NAMED_TABLES[section]) != changes[key]:
                rivals = [section]
            if section == "layout":
                rivals += ROOM_KEYS[1:]
        if key.startswith("system.waveguides") and isinstance(system := settings.get("system"), dict):
            settings["system"] = {
                name: x for name, x in system.items() if name not in ("num_waveguides", "waveguide_y_m")
            }
        for rival in rivals:
            settings.pop(rival, None)
        if key.startswith("sweep."):
            replaced.append(full_path(key.removeprefix("sweep.")))
    if isinstance(settings.get("sweep"), Mapping):
        settings["sweep"] = without_swept(settings["sweep"], replaced)


def _resolve(folder: Path, name: object) -> Path:
    if not isinstance(name, str | os.PathLike):
        raise InputError(f"path must name a file, got {name!r:.60}")
    return folder / Path(re.sub(r"\\", "/", os.fspath(name))).expanduser()


def _find_files(settings: Settings, folder: Path) -> None:
    """Tables are read later, since overrides may say how."""
    for key in FILE_OPTIONS:
        given = {"path": settings[key]} if isinstance(settings.get(key), str | os.PathLike) else settings.get(key)
        if isinstance(given, dict) and "path" in given:
            settings[key] = given | {"path": _resolve(folder, given["path"])}
    for group in _groups_in_files(settings):
        group["path"] = _resolve(folder, group["path"])
    _inline_policies(settings, folder)


def _groups_in_files(settings: Settings) -> list[Settings]:
    """The tables of other receivers that name a file. A bare name becomes such a table."""
    if not isinstance(others := settings.get("others"), dict):
        return []
    others |= {name: {"path": given} for name, given in others.items() if isinstance(given, str | os.PathLike)}
    return [group for group in others.values() if isinstance(group, dict) and "path" in group]


def _inline_tables(settings: Settings) -> None:
    """Replace file names by contents, so that the scenario stands alone."""
    if isinstance(settings.get("users"), int):
        raise InputError(f"users names a CSV file; for a count, write num_users = {settings['users']}")
    for group in _groups_in_files(settings):
        rows = read_user_list(_resolve(Path(), group.pop("path")), group.pop("sheet", None))
        group[TABLE] = rows.model_dump(exclude={"lines"})
    if isinstance(settings.get("plan"), dict) and isinstance(options := settings.get("obstacles"), dict):
        # Flags say how to read a file without knowing which key names it.
        settings["plan"] |= {} if "path" in options else settings.pop("obstacles")
    for key, known in FILE_OPTIONS.items():
        if not isinstance(options := settings.get(key), dict) or "drops" in options:
            continue
        for name in options.keys() - {"path", *known}:
            raise unknown_name(f"key of {key}", name, ("path", *known))
        if "path" not in options:
            raise InputError(f"{key} has {', '.join(options) or 'nothing'}, but names no file to read")
        path = _resolve(Path(), options.pop("path"))
        if key == "users":
            settings[key] = read_user_list(path, **options)
        elif key == "plan":
            _move_in(settings, path, options)
        else:
            _furnish(settings, read_plan(path, **options))


def _move_in(settings: Settings, path: Path, options: Settings) -> None:
    """The building gives the obstacles, the users' region and the room. What the scenario says itself stays."""
    del settings["plan"]
    if settings.keys() & {"obstacles", "layout"}:
        raise InputError("give a plan, a layout or obstacles, but only one")
    try:
        found = survey_file(path, **options)
    except NotABuilding as error:
        if is_model(path) or options.keys() - set(FILE_OPTIONS["obstacles"]):
            raise
        warn(f"{error}. Its shapes are taken as they are drawn, in line of sight")
        _furnish(settings, read_plan(path, **options))
        return
    faces = count_parts(build_obstacles(found.rows))
    room, given = room_settings(*corner_and_size(found), found.ceiling_m, faces), settings.get("system", {})
    if isinstance(given, dict):
        own = given.get("propagation", {})
        own = {} if own == "multipath" else own
        is_multipath = isinstance(own, dict) and own.get("name", "multipath") == "multipath"
        settings["system"] = room | given | {"propagation": room["propagation"] | own if is_multipath else own}
    settings |= {"obstacles": found.rows, "plan_unit_m": found.unit_m}
    settings.setdefault("indoors", rings_of(found.floor))
    listed = make_scenario({"users": settings.get("users")}).users
    if listed is None or len(listed.drops[0][0]) == 2:
        settings.setdefault("user_height_m", Multipath.user_height_m)
    if isinstance(others := settings.get("others"), dict):
        for name, group in others.items():
            group = {"count": group} if isinstance(group, int) else group
            if isinstance(group, dict) and not group.keys() & {"region", "points_m", TABLE}:
                others[name] = group | {"region": {"name": "area", "outlines": rings_of(found.floor)}}


def _furnish(settings: Settings, plan: Plan) -> None:
    """Unless the scenario places its room, a drawing that has outer walls or reaches past the paper's room does."""
    settings["obstacles"], system = plan.rows, settings.get("system", {})
    if plan.extent_m is None or not isinstance(system, dict) or system.keys() & {"origin_m", "length_m", "width_m"}:
        return
    left, bottom, right, top = plan.extent_m
    if plan.enclosed or min(left, bottom) < 0 or right > System.length_m or top > System.width_m:
        room = {"origin_m": [left, bottom], "length_m": round(right - left, 7), "width_m": round(top - bottom, 7)}
        settings |= {"system": system | room, "obstacles": [*plan.rows, *plan.outside]}


def save_scenario(scenario: Scenario, path: Path) -> None:
    """As a TOML file that stands alone, with what is long at its end."""
    settings = scenario.model_dump(exclude_defaults=True, exclude_none=True)
    tables = {key: settings.pop(key) for key in ("region", *FILE_OPTIONS) if key in settings}
    with atomic_path(path) as scratch:
        scratch.write_text(
            tomlkit.dumps({"format_version": scenario.format_version} | settings | tables), encoding="utf-8"
        )


def _inline_policies(settings: Settings, folder: Path) -> None:
    methods = settings.get("methods")
    tables = [entry for entry in methods if isinstance(entry, dict)] if isinstance(methods, list) else []
    for table in tables + [table["start"] for table in tables if isinstance(table.get("start"), dict)]:
        name = table.get(POLICY_FILE, "default")
        if table.get("name") == "policy" and name not in SHIPPED_POLICIES and POLICY_CONTENTS not in table:
            path = _resolve(folder, str(name))
            pkgutil.resolve_name("jaxpinch.rl.policy:load_policy")(path)
            table |= {POLICY_FILE: path.name, POLICY_CONTENTS: base64.b64encode(path.read_bytes()).decode()}
