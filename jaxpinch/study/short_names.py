"""A swept setting goes by its dotted key and by its short name in results, wherever either is asked for."""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from jaxpinch.beamforming.serving import BEAMFORMERS
from jaxpinch.errors import InputError
from jaxpinch.files.validation import Settings
from jaxpinch.placement.methods import METHODS, method_type
from jaxpinch.scene import PARTS, REGIONS, Receivers
from jaxpinch.scene.effects import Pilots
from .entries import KINDS, SIDES, split_name
from .scenario import MotionSettings, Scenario
from .setups import LAYOUTS, PROPAGATIONS
from .sweeps import NAMED_TABLES, SWEEPABLE, axes_of, full_path

_KINDS: Settings = {"layout": LAYOUTS, "beamformer": BEAMFORMERS, "objective": KINDS, "region": REGIONS}


def dimension_of(results: xr.Dataset, name: str) -> str:
    """The name in `results` of a setting that was swept under this key. Any other name stays as it is."""
    sweep = json.loads(results.attrs.get("scenario", "{}")).get("sweep", {})
    names = {axis.path: axis.name for axis in axes_of(Scenario.model_construct(sweep=sweep))}
    return name if name in results.coords else names.get(full_path(name), name)


def key_of(settings: Mapping[str, Any], name: str) -> str:
    """The dotted key for a short name, such as "radius_m". Any other name stays as it is."""
    if "." in name or full_path(name).partition(".")[0] in SWEEPABLE:
        return name
    if name == "num_obstacles":
        return "layout.count"
    found = [key for key in _keys(settings) if name in (key.rpartition(".")[2], re.sub("[./]", "_", key))]
    if len(found) > 1:
        raise InputError(f"{name} could mean {' or '.join(found)}; sweep one of those")
    return found[0] if found else name


def _keys(settings: Mapping[str, Any]) -> Iterator[str]:
    """Those of the scenario's parts that can be set."""
    kinds: Settings = {f"system.{name}": kind for name, kind in PARTS.items()}
    for section, default in NAMED_TABLES.items():
        if section in settings or section != "region":
            kinds[section] = _KINDS[section].get(split_name(settings.get(section) or {}, default)[0])
    if "pilots" in _table(_table(settings, "system"), "uncertainty"):
        kinds["system.uncertainty.pilots"] = Pilots
    if "propagation" in _table(settings, "system"):
        kinds["system.propagation"] = PROPAGATIONS.get(split_name(settings["system"]["propagation"], "multipath")[0])
    methods = given if isinstance(given := settings.get("methods"), list) else ["search"]
    for name, table in (split_name(one, "") for one in methods):
        kinds[f"methods.{table.get('label', name)}"] = method_type(name) if name in METHODS else None
    kinds |= {f"others.{name}": Receivers for name in _table(settings, "others")}
    yield from (f"{key}.{field.name}" for key, kind in kinds.items() if kind for field in dataclasses.fields(kind))
    yield from (f"motion.{name}" for name in MotionSettings.model_fields if "motion" in settings)
    yield from (f"limits.{label}.{side}" for label in _table(settings, "limits") for side in SIDES)


def _table(settings: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    return table if isinstance(table := settings.get(key), Mapping) else {}
