"""How much work each device gets at a time."""

import functools
import os
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

CPU_CHUNK_BYTES = 20 * 2**20
CPU_CHUNK_DROPS = 4096
ACCELERATOR_CHUNK_DROPS = 2**20
ACCELERATOR_DEFAULT_BYTES = 4 * 2**30
ACCELERATOR_MEMORY_SHARE = 0.25


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def chunk_drops(bytes_per_drop: int, device: jax.Device) -> int:
    """Drops in one device's chunk, a power of two: cache-sized on a CPU, memory-sized elsewhere."""
    if device.platform == "cpu":
        budget, most = CPU_CHUNK_BYTES, CPU_CHUNK_DROPS
    else:
        memory = (device.memory_stats() or {}).get("bytes_limit", ACCELERATOR_DEFAULT_BYTES)
        budget, most = int(memory * ACCELERATOR_MEMORY_SHARE), ACCELERATOR_CHUNK_DROPS
    fitting = max(1, min(most, budget // bytes_per_drop))
    return 1 << (fitting.bit_length() - 1)


def concurrent_chunks(devices: tuple[jax.Device, ...], batches_lapack: bool) -> int:
    """Chunks in flight. A CPU is one JAX device however many cores it has, so threads feed it."""
    if devices[0].platform != "cpu":
        return 2 if len(devices) == 1 else 1
    if batches_lapack:
        return 1
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    return max(1, (cores or 1) // len(devices))


def run_in_threads(work: Callable[[int], None], items: Sequence[int], count: int) -> None:
    """The caller's own thread is one of the `count`. After a failure or an interrupt, no new item is begun."""
    waiting, failed = iter(items), threading.Event()

    def work_through() -> None:
        try:
            for item in waiting:
                if not failed.is_set():
                    work(item)
        except BaseException:
            failed.set()
            raise

    helpers = [in_background(work_through) for _ in range(min(count, len(items)) - 1)]
    work_through()
    for helper in helpers:
        if not helper.cancel():
            helper.result()


def in_background(work: Callable[..., Any], *arguments: Any) -> Future[Any]:
    return _pool(os.getpid()).submit(work, *arguments)


@functools.cache
def _pool(_process: int) -> ThreadPoolExecutor:
    """Starting a thread takes as long as a small batch does, so they are kept. A forked process needs its own."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="jaxpinch")
