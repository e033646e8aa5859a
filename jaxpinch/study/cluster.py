"""Compute chunks on a Dask cluster. It needs the `dask` extra."""

import contextlib
import functools
import itertools
import json
import logging
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.study.chunks import Arrays, Chunk, Worker
from jaxpinch.study.results import numerics
from jaxpinch.study.scenario import Scenario, make_scenario

CONNECT_TIMEOUT_S = 10
MAX_LOCAL_WORKERS = 256
CHUNKS_A_THREAD = 2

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
        target: Any = scheduler
        if scheduler is None:
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=checks.count("workers", workers, at_most=MAX_LOCAL_WORKERS),
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address="127.0.0.1:0",
                    silence_logs=logging.ERROR,
                )
            )
        try:
            client = stack.enter_context(distributed.Client(target, timeout=CONNECT_TIMEOUT_S, set_as_default=False))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from None
        # A task rather than scattered data, so that it can be made again when a worker is lost.
        text = client.submit(bytes.decode, scenario.to_json().encode())

        def compute(chunks: Iterable[Chunk]) -> Iterator[tuple[Chunk, Arrays]]:
            waiting, running = iter(chunks), distributed.as_completed(loop=client.loop)
            while True:
                room = CHUNKS_A_THREAD * max(1, sum(client.nthreads().values())) - running.count()
                running.update(
                    [
                        client.submit(_compute, text, numerics(), tuple(chunk))
                        for chunk in itertools.islice(waiting, max(room, 0))
                    ]
                )
                if running.is_empty():
                    return
                yield next(running).result()

        yield compute


@functools.lru_cache(maxsize=1)
def _worker(text: str) -> Worker:
    return Worker(make_scenario(json.loads(text)))


def _compute(text: str, expected: str, fields: tuple[int, ...]) -> tuple[Chunk, Arrays]:
    if numerics() != expected:
        raise InputError(f"a worker has {numerics()}, but this machine has {expected}; install the same on both")
    return Chunk(*fields), _worker(text)(Chunk(*fields))
