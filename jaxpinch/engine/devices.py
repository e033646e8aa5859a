"""Which kind of device the work goes to, and how much of it that gets at a time."""

import os
import sys
from typing import Any

import jax

from .settings import setting

CPU_CHUNK_BYTES = 20 * 2**20
CPU_CHUNK_DROPS = 4096
ACCELERATOR_CHUNK_DROPS = 2**20
ACCELERATOR_DEFAULT_BYTES = 4 * 2**30
ACCELERATOR_MEMORY_SHARE = 0.25


def present_device() -> Any:
    """The one that `jax.default_device` names, or else the first."""
    chosen = setting("jax_default_device")
    return jax.local_devices(backend=chosen)[0] if chosen is None or isinstance(chosen, str) else chosen


def on_cpu() -> bool:
    """The one test that chooses between a CPU's way of mapping and looping and an accelerator's.

    To run an accelerator's way on a CPU, replace `jax.default_backend`.
    """
    if setting("jax_default_device") is not None and present_device().platform != jax.devices()[0].platform:
        return bool(present_device().platform == "cpu")
    return jax.default_backend() == "cpu"


def chunk_drops(bytes_per_drop: int) -> int:
    """Drops in one device's chunk, a power of two: cache-sized on a CPU, memory-sized elsewhere."""
    if on_cpu():
        budget, most = CPU_CHUNK_BYTES, CPU_CHUNK_DROPS
    else:
        memory = (present_device().memory_stats() or {}).get("bytes_limit", ACCELERATOR_DEFAULT_BYTES)
        budget, most = int(memory * ACCELERATOR_MEMORY_SHARE), ACCELERATOR_CHUNK_DROPS
    fitting = max(1, min(most, budget // bytes_per_drop))
    return 1 << (fitting.bit_length() - 1)


def count_cores() -> int:
    return (len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()) or 1
