import gc
import json
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# JAX 0.10's older code generator, which jaxpinch chooses for its own programs, compiles the tests' own faster too.
if jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_cpu_use_fusion_emitters=false".strip()

from jaxpinch.engine import programs
from tests.support import DATA, ROOT, load_reference

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# Compiling takes most of the suite's time, so workers, child processes and later runs share what is compiled.
# With no limit on its size, JAX neither locks the folder nor reads all of it for each entry.
for name, value in {
    "jax_compilation_cache_dir": str(ROOT / ".jax_cache"),
    "jax_persistent_cache_min_compile_time_secs": 0,
    "jax_compilation_cache_max_size": -1,
}.items():
    os.environ[name.upper()] = str(value)
    jax.config.update(name, value)
# Unoptimised code compiles three times as fast. Tests that run long or that rounding could sway ask for `optimised`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
# Tracing takes much of the rest. It records pytest's deep stack in each operation, and keeps the collector busy.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)
os.environ["PYTHONPATH"] = str(ROOT)

# These hold the mathematics to independent results, and spend their time compiling, which JAX 0.10 does twice as fast.
EITHER_JAX = (
    "beamforming/test_optima.py",
    "beamforming/test_optimiser.py",
    "beamforming/test_past_help.py",
    "beamforming/test_power_control.py",
    "channels/test_band.py",
    "channels/test_everywhere.py",
    "channels/test_uncertainty.py",
    "mechanisms/test_combined.py::test_a_search_among_reflections",
    "mechanisms/test_combined.py::test_other_methods_trace",
    "mechanisms/test_pilots.py",
    "mechanisms/test_pooled_band.py",
    "mechanisms/test_shares.py",
    "mechanisms/test_user_arrays.py",
    "objectives/test_against_cvxpy.py",
    "objectives/test_references.py",
    "paper/test_readings.py",
    "placement/test_bound.py",
    "placement/test_design.py",
    "placement/test_discrete.py",
    "placement/test_serving_first.py",
    "rl/test_agents.py",
    "scene/test_drawing_styles.py",
    "test_field.py",
    "test_manual.py::test_an_example_prints_what_its_docstring_says[field/",
    "test_shapes.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(EITHER_JAX):
            item.add_marker("either_jax")
    # The longest files go first, so that no worker idles at the end. `python -m tests.durations` records them.
    seconds = json.loads((DATA / "durations.json").read_text())
    items.sort(key=lambda item: -seconds.get(item.nodeid.partition("::")[0], 0))


@pytest.fixture(scope="session")
def general():
    return load_reference("general")


@pytest.fixture
def optimised(monkeypatch):
    """Compile as users do, also in child processes."""
    monkeypatch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "0")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(autouse=True)
def spare_memory_maps():
    """JAX keeps every compiled kernel mapped, and crashes at Linux's limit of 65,530 maps."""
    yield
    if (maps := Path("/proc/self/maps")).exists() and maps.read_bytes().count(b"\n") > 45_000:
        programs._compiled.cache_clear()
        jax.clear_caches()
        gc.collect()
