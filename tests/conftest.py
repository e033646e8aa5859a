import gc
import os
import tempfile
from pathlib import Path

import jax
import pytest
from hypothesis import settings

from jaxpinch.engine import batching
from tests.support import load_reference

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")

# Compiling takes most of the suite's time, so workers and child processes share what they compile.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="jaxpinch-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    jax.config.update("jax_compilation_cache_dir", _cache.name)
# Unoptimised code compiles three times as fast. Tests that rounding could sway ask for `optimised`.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
jax.config.update("jax_disable_most_optimizations", True)
# Tracing takes much of the rest. It records pytest's deep stack in each operation, and keeps the collector busy.
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(100_000, 20, 100)
os.environ["PYTHONPATH"] = str(Path(__file__).parent.parent)


@pytest.fixture(scope="session")
def general():
    return load_reference("general")


@pytest.fixture(scope="module")
def optimised():
    """Compile as users do."""
    batching._compile.cache_clear()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    batching._compile.cache_clear()
    jax.config.update("jax_disable_most_optimizations", True)
