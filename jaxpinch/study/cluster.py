"""Compute chunks on a Dask cluster. It needs the `dask` extra."""

import concurrent.futures
import contextlib
import functools
import itertools
import json
import logging
import math
import os
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from jaxpinch.engine import checks
from jaxpinch.engine.settings import heal_cache_when_damaged, numerics
from jaxpinch.errors import InputError, InputWarning, warn
from .chunks import Arrays, Chunk, Worker
from .scenario import Scenario, make_scenario

CONNECT_TIMEOUT_S = 10
POLL_S = 2
MAX_LOCAL_WORKERS = 256
CHUNKS_A_THREAD = 2
GPU_MEMORY_SHARE = 0.75
"""What JAX would give a single process."""
USABLE_SHARE = 0.9
PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"

Compute = Callable[[Iterable[Chunk]], Iterator[tuple[Chunk, Arrays]]]


@contextlib.contextmanager
def dask_compute(scenario: Scenario, scheduler: str | None, workers: int | None) -> Iterator[Compute]:
    """Join `scheduler`, or start `workers` processes on loopback. Results come back in any order."""
    if scheduler is not None and workers is not None:
        raise InputError("give a scheduler to join or a number of workers to start, not both")
    try:
        import distributed
    except ImportError:
        raise InputError("running on a cluster needs Dask: install jaxpinch with its 'dask' extra") from None

    with contextlib.ExitStack() as stack:
        stack.enter_context(_silenced("distributed.client", "distributed.batched", "distributed.core"))
        target: Any = scheduler
        if scheduler is None:
            count = checks.count("workers", workers, at_most=MAX_LOCAL_WORKERS)
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=count,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    silence_logs=logging.ERROR,
                    env=_sharing_a_gpu(count),
                )
            )
        try:
            client = stack.enter_context(distributed.Client(target, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        yield functools.partial(_compute_all, client, client.scheduler.address, scenario)


def leave_the_gpu_to_workers() -> None:
    """Call it before anything computes, since JAX reserves most of a GPU's memory as it starts."""
    if PREALLOCATE not in os.environ:
        os.environ[PREALLOCATE] = "false"
        try:
            jax.local_devices()
        finally:
            del os.environ[PREALLOCATE]


def _sharing_a_gpu(workers: int) -> dict[str, str]:
    """They divide what this process has not taken already, and take it as they need it. A user's own setting wins."""
    memory = jax.local_devices()[0].memory_stats() or {}
    taken = GPU_MEMORY_SHARE * memory.get("pool_bytes", 0) / memory.get("bytes_limit", math.inf)
    defaults = {PREALLOCATE: "false"}
    if "XLA_CLIENT_MEM_FRACTION" not in os.environ:  # JAX refuses the two spellings together.
        defaults["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{min(GPU_MEMORY_SHARE, USABLE_SHARE - taken) / workers:.4f}"
    return {name: os.environ.get(name, value) for name, value in defaults.items()}


@contextlib.contextmanager
def _silenced(*names: str) -> Iterator[None]:
    """Dask logs tracebacks of a lost connection, which is reported here in one line."""
    levels = {logger: logger.level for logger in map(logging.getLogger, names)}
    try:
        for logger in levels:
            logger.setLevel(logging.CRITICAL + 1)
        yield
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)


def _compute_all(
    client: Any, address: str, scenario: Scenario, chunks: Iterable[Chunk]
) -> Iterator[tuple[Chunk, Arrays]]:
    waiting, running, any_done = iter(chunks), set[Any](), threading.Event()
    with _failing_in_one_line(client, address):
        # A task rather than scattered data, so that it can be made again when a worker is lost.
        text = client.submit(bytes.decode, scenario.to_json().encode())
    has_said_so, last_worked = False, time.monotonic()
    while True:
        with _failing_in_one_line(client, address):
            threads = sum(client.nthreads().values())
        if threads:
            has_said_so, last_worked = False, time.monotonic()
        elif not has_said_so and time.monotonic() - last_worked >= POLL_S:
            has_said_so = True
            warn(
                f"waiting for workers, as the Dask cluster has none. Start one with: dask worker {address}", UserWarning
            )
        more = list(itertools.islice(waiting, max(CHUNKS_A_THREAD * max(1, threads) - len(running), 0)))
        with _failing_in_one_line(client, address):
            for chunk in more:
                running.add(future := client.submit(_compute, text, numerics(), tuple(chunk)))
                future.add_done_callback(lambda _: any_done.set())
            if not running:
                return
            any_done.wait(POLL_S)
            any_done.clear()
            done = {future for future in running if future.done()}
            running -= done
            finished = [future.result() for future in done]
        yield from finished


@contextlib.contextmanager
def _failing_in_one_line(client: Any, address: str) -> Iterator[None]:
    import distributed

    try:
        yield
    except distributed.KilledWorker:
        raise ChildProcessError("a chunk killed each Dask worker that took it; give them more memory") from None
    except Exception as error:  # Dask raises many types once its connection is gone.
        if client.status == "running" and not isinstance(error, OSError | concurrent.futures.CancelledError):
            raise
        raise ConnectionError(
            f"lost the Dask scheduler at {address}; to resume, start it again or go on without it"
        ) from None


@functools.lru_cache(maxsize=1)
def _worker(text: str) -> Worker:
    return Worker(make_scenario(json.loads(text)))


def _compute(text: str, expected: str, fields: tuple[int, ...]) -> tuple[Chunk, Arrays]:
    if numerics() != expected:
        raise InputError(f"a worker has {numerics()}, but this machine has {expected}; install the same on both")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)  # The user has seen them, from checking the scenario.
        heal_cache_when_damaged()
        return Chunk(*fields), _worker(text)(Chunk(*fields))
