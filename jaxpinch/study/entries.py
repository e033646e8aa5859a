"""A scenario's named tables, and its methods among them."""

import base64
import functools
import pkgutil
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jaxpinch.beamforming.adapters import scheme_for
from jaxpinch.beamforming.serving import BEAMFORMERS, DEFAULT_BEAMFORMER, resolve_beamformer
from jaxpinch.engine import checks
from jaxpinch.errors import InputError, unknown_name
from jaxpinch.files.validation import build
from jaxpinch.placement.method import Method, as_method
from jaxpinch.placement.methods import METHODS, method_type
from jaxpinch.radio.ceilings import check_has_ceilings
from jaxpinch.scene.areas import Area
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System
from jaxpinch.study.scenario import POLICY_CONTENTS, POLICY_FILE, SHIPPED_POLICIES, Scenario
from jaxpinch.study.sweeps import NAMED_TABLES


class Entry(NamedTuple):
    """One line of a results table."""

    label: str
    method: Method
    beamformer: Any
    seed: int | None = None


def split_name(table: Any, default_name: str) -> tuple[str, dict[str, Any]]:
    settings = dict(table) if isinstance(table, Mapping) else {"name": table}
    return str(settings.pop("name", default_name)), settings


def build_named(section: str, table: Any, kinds: Mapping[str, type]) -> Any:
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
        settings["start"] = _method(*split_name(settings["start"], ""))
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


def check_bound(system: System, drops: Drops, entries: list[Entry]) -> None:
    check_has_ceilings(system, drops)
    for entry in entries:
        is_downlink = scheme_for(entry.beamformer, None).is_downlink
        if entry.method.positions_mean in ("candidates", "coordinates") or not is_downlink:
            raise InputError(
                f"the bound is for a downlink from the system's own antennas, so it does not cover {entry.label!r}"
            )
