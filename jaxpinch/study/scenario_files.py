"""Load a scenario from TOML, from saved results or from a dict, with the files it names."""

import base64
import json
import os
import pkgutil
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpinch.errors import InputError, warn
from jaxpinch.files.floor_plans import read_obstacle_rows, read_user_list
from jaxpinch.files.text import read_text
from jaxpinch.files.validation import as_plain
from jaxpinch.study import limits
from jaxpinch.study.results import load_results
from jaxpinch.study.scenario import POLICY_CONTENTS, POLICY_FILE, SHIPPED_POLICIES, Scenario, make_scenario
from jaxpinch.study.setups import Setup
from jaxpinch.study.sweeps import NAMED_TABLES, all_values, full_path, point_of, set_path, without_swept

Source = str | os.PathLike[str] | Mapping[str, Any] | Scenario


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
    for key in changes:
        if key.startswith("sweep.") and (swept := full_path(key.removeprefix("sweep."))) in changes:
            warn(f"{swept} is both set and swept; the single value is ignored")
    _drop_overridden(settings, changes)
    _inline_files(settings, path.parent if path else Path())
    for key, value in changes.items():
        set_path(settings, key, value)
    _inline_files(settings, Path())
    try:
        scenario = make_scenario(settings)
        for values in all_values(scenario):
            Setup(point_of(scenario, values))
    except InputError as error:
        raise InputError(f"{path}: {error}" if path else str(error)) from None
    return scenario


def with_policies_inlined(scenario: Scenario) -> Scenario:
    """For a scenario that was built directly, and so may name policy files that it does not hold."""
    settings = {"methods": as_plain(scenario.methods)}
    _inline_files(settings, Path())
    return scenario.model_copy(update=settings)


def _read(path: Path) -> dict[str, Any]:
    if path.suffix.lower() == ".nc":
        with load_results(path) as results:
            return json.loads(results.attrs["scenario"])
    text = read_text(path, limits.MAX_SCENARIO_BYTES, legacy_code_pages=False)
    if not text.strip():
        raise InputError(f"{path} is empty; `jaxpinch init` writes a scenario to start from")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def _drop_overridden(settings: dict[str, Any], changes: Mapping[str, Any]) -> None:
    """Remove what the source says about anything that `changes` replaces."""
    replaced = list(changes)
    for key in changes:
        section = key.split(".")[0]
        rivals = {"obstacles": ["layout", "obstacles"], "users": ["users", "num_users", "drops"]}.get(section, [])
        if section in NAMED_TABLES and key == f"{section}.name":
            old = settings.get(section)
            if isinstance(old, Mapping) and old.get("name", NAMED_TABLES[section]) != changes[key]:
                rivals = [section]
            rivals += ["obstacles"] * (section == "layout")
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


def _inline_files(settings: dict[str, Any], folder: Path) -> None:
    """Replace file names by contents, so that the scenario stands alone."""

    def resolve(name: Any) -> Path:
        return folder / Path(re.sub(r"\\", "/", os.fspath(name))).expanduser()

    for key, read in (("obstacles", read_obstacle_rows), ("users", read_user_list)):
        if isinstance(settings.get(key), str | os.PathLike):
            settings[key] = read(resolve(settings[key]))
    if isinstance(settings.get("users"), int):
        raise InputError(f"users names a CSV file; for a count, write num_users = {settings['users']}")
    methods = settings.get("methods")
    tables = [entry for entry in methods if isinstance(entry, dict)] if isinstance(methods, list) else []
    for table in tables + [table["start"] for table in tables if isinstance(table.get("start"), dict)]:
        name = table.get(POLICY_FILE, "default")
        if table.get("name") == "policy" and name not in SHIPPED_POLICIES and POLICY_CONTENTS not in table:
            path = resolve(str(name))
            pkgutil.resolve_name("jaxpinch.rl.policy:load_policy")(path)
            table |= {POLICY_FILE: path.name, POLICY_CONTENTS: base64.b64encode(path.read_bytes()).decode()}
