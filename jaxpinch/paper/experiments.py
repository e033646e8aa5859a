"""The paper's experiments as scenarios, and the ways to read what it leaves open.

Each scenario file says what in the text supports it.
"""

from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxpinch.errors import warn
from jaxpinch.files.safe_writes import atomic_path
from jaxpinch.files.validation import Settings
from jaxpinch.study.results import METHOD, SEED
from jaxpinch.study.scenario import Scenario
from jaxpinch.study.scenario_files import load_scenario

LAYOUTS = ("diamond", "grid")


class Reading(NamedTuple):
    """The scenario that stands for each experiment that it bears on, and the label that stands for BCD-AO."""

    name: str
    scenarios: Mapping[str, str]
    bcd: str = "BCD-AO, feasible start"
    infeasible: str | None = None


def _variant(suffix: str, *experiments: str) -> dict[str, str]:
    return {name: name + suffix for name in experiments}


DISCRETE, CONTINUOUS = ("radius", "users"), ("obstacles", "power")
READINGS = (
    Reading("As stated", _variant("", *DISCRETE, *CONTINUOUS), "BCD-AO, random start"),
    Reading("Shortfall rule", _variant("", *DISCRETE), "BCD-AO, shortfall rule"),
    Reading("Feasible start", _variant("-feasible-start", *DISCRETE)),
    Reading("Feasible shortlist", _variant("-feasible-start", *DISCRETE), "BCD-AO, feasible shortlist"),
    Reading("Solver", _variant("-solver", *CONTINUOUS)),
    # The rest give the paper both the feasible start and the solver.
    Reading("Infeasible as 0", _variant("-zero", *DISCRETE) | _variant("-solver", *CONTINUOUS), infeasible="zero"),
    Reading("K = 6", _variant("-six-waveguides", "users")),
    Reading("−60 dBm", _variant("-noise", *DISCRETE, *CONTINUOUS)),
)


SWEEPS = tuple(dict.fromkeys(name for reading in READINGS for name in reading.scenarios.values()))
TRAINING = "training"
TRAINING_SEEDS = 3

QUICK_DROPS = 8
QUICK_SETTINGS: dict[str, Settings] = {
    "ddpg": {"steps": 20, "hidden": [16]},
    "ddpg-solver": {"steps": 4, "hidden": [16]},
    "random-search": {"evaluations": 256},
    "search": {"effort": 0.125},
    "discrete-search": {"effort": 0.1},
}
# Every new count compiles anew, and compiling is most of a quick run.
QUICK_SWEEPS: dict[str, Settings] = {
    "radius": {"sweep.layout.radius_m": [0.5, 2.5]},
    "users": {"sweep.num_users": [2, 6]},
    "obstacles": {"sweep.layout.count": [4]},
    "power": {"sweep.power_dbm": [10, 30]},
}


def paper_scenario(name: str, folder: Path, quick: bool) -> Scenario:
    """Load one experiment from its file in `folder/scenarios`, which is a copy of the shipped one at first."""
    path = folder / "scenarios" / f"{name}.toml"
    shipped = (resources.files("jaxpinch.paper") / "scenarios" / path.name).read_bytes()
    if not path.exists():
        with atomic_path(path) as scratch:
            scratch.write_bytes(shipped)
    elif path.read_bytes() != shipped:
        warn(f"{path} differs from the shipped scenario, and is used as it is; delete it to get the shipped one")
    scenario = load_scenario(path)
    if not quick or name in LAYOUTS:
        return scenario
    methods = [table | QUICK_SETTINGS.get(table["name"], {}) for table in scenario.methods]
    changes: Settings = {"drops": QUICK_DROPS, "methods": methods}
    return load_scenario(scenario, changes | QUICK_SWEEPS.get(name.partition("-")[0], {}))


def with_seeds_joined(results: xr.Dataset) -> xr.Dataset:
    """Methods labelled "A #1", "A #2" and so on become "A", along a last dimension. Others repeat along it."""
    groups: dict[str, list[str]] = {}
    for label in results[METHOD].values.tolist():
        groups.setdefault(label.partition(" #")[0], []).append(label)
    count = max(map(len, groups.values()))
    labels = xr.DataArray([np.resize(group, count) for group in groups.values()], dims=("joined", SEED))
    joined = results[["sum_rate", "feasible"]].load().sel({METHOD: labels}).drop_vars(METHOD)
    return joined.rename(joined=METHOD).assign_coords({METHOD: list(groups)}).transpose(..., SEED)
