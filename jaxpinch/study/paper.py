"""The paper's experiments, as scenarios."""

from importlib import resources
from pathlib import Path
from typing import Any

from jaxpinch.engine.files import atomic_path
from jaxpinch.study.scenario import Scenario
from jaxpinch.study.scenario_files import load_scenario

LAYOUTS = ("diamond", "grid")
SWEEPS = ("radius", "users", "obstacles", "power")
TRAINING = "training"

QUICK_DROPS = 64
QUICK_STEPS = 200
# Every new count compiles anew, and compiling is most of a quick run.
QUICK_SWEEPS: dict[str, dict[str, Any]] = {
    "radius": {"sweep.layout.radius_m": [0.5, 1.5, 2.5]},
    "users": {"sweep.num_users": [3, 6]},
    "obstacles": {"sweep.layout.count": [1, 4]},
    "power": {"sweep.power_dbm": [10, 30]},
}


def paper_scenario(name: str, folder: Path, quick: bool) -> Scenario:
    """Load one experiment, leaving a copy of its file in `folder/scenarios`."""
    path = folder / "scenarios" / f"{name}.toml"
    if not path.exists():
        with atomic_path(path) as scratch:
            scratch.write_bytes((resources.files("jaxpinch.study") / "scenarios" / path.name).read_bytes())
    scenario = load_scenario(path)
    if not quick or name in LAYOUTS:
        return scenario
    methods = [table | {"steps": QUICK_STEPS} if table["name"] == "ddpg" else table for table in scenario.methods]
    changes: dict[str, Any] = {"drops": QUICK_DROPS, "methods": methods}
    return load_scenario(scenario, changes | QUICK_SWEEPS.get(name, {}))
