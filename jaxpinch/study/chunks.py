"""The unit of work and of saving: one method, at one point, on one block of drops."""

import functools
import math
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from jaxpinch.channels import in_outage
from jaxpinch.engine import Target
from jaxpinch.engine.programs import compile_seconds
from jaxpinch.errors import InputError
from jaxpinch.files.archives import read_archive, write_archive
from jaxpinch.placement.bound import upper_bound
from jaxpinch.placement.rollout import Rollout
from jaxpinch.placement.solution import Solution
from jaxpinch.scene import Drops
from .datasets import described
from .entries import Entry
from .results import DESCRIBED, METRIC
from .scenario import MAX_CHUNKS, Scenario
from .setups import KEPT_POSITIONS, Setup
from .sweeps import all_values, point_of

KIND, FORMAT_VERSION = "jaxpinch chunk", 1
BLOCK_DROPS = 8192
ACCELERATOR_BLOCK_DROPS = 2**20
SMALL_BLOCK_DROPS = 512
"""For studies that look at the interval between blocks, or that keep every step of a walk."""
BLOCK_BYTES = 2**28

Arrays = dict[str, np.ndarray]


class Chunk(NamedTuple):
    point: int
    method: int
    first_drop: int
    num_drops: int


def drops_that_fit(bytes_per_drop: int) -> int:
    """A block's drops and solutions are held whole, so heavy drops make small blocks."""
    return max(1, BLOCK_BYTES // bytes_per_drop)


def blocks_of(scenario: Scenario, bytes_per_drop: int, may_be_large: bool = False) -> Iterator[tuple[int, int]]:
    """Each block's first drop and size. Sizes are even, so a short last one compiles nothing new."""
    usual = SMALL_BLOCK_DROPS if scenario.ci_half_width or scenario.motion else BLOCK_DROPS
    most = scenario.chunk_drops or (ACCELERATOR_BLOCK_DROPS if may_be_large and not scenario.ci_half_width else usual)
    most = min(most, drops_that_fit(bytes_per_drop))
    total = scenario.num_drops
    if (count := math.ceil(total / most) * len(scenario.methods) * len(all_values(scenario))) > MAX_CHUNKS:
        raise InputError(f"the study has {count:,} chunks, and the limit is {MAX_CHUNKS:,}; raise chunk_drops")
    size = math.ceil(total / math.ceil(total / most))
    return ((first, min(size, total - first)) for first in range(0, total, size))


def arrays_of(solution: Solution, outage_rate: Target) -> Arrays:
    """What is kept of a solution."""
    names = ("sum_rate", "rates", "feasible", "positions", "value", "power_w", "active", "shares", "couplings")
    arrays = {name: np.asarray(values) for name in names if (values := getattr(solution, name)) is not None}
    return arrays | _metrics(solution) | {"outage": in_outage(arrays["rates"], np.asarray(outage_rate)).mean(axis=1)}


def _arrays_of_walk(walk: Rollout) -> Arrays:
    """Means over the steps, a few values at each, and where the antennas end."""
    steps = arrays_of(walk.solution, 0.0) | {"outage": np.asarray(walk.outage)}
    arrays = {f"{name}_over_time": steps[name] for name in ("sum_rate", "outage", "feasible", "value")}
    arrays |= {name: steps[name].mean(axis=1) for name in ("sum_rate", "rates", "outage", "value", "power_w")}
    arrays |= {name: steps[name][:, -1] for name in ("positions", "active", "shares", "couplings") if name in steps}
    if walk.solution.excess is not None:
        arrays |= _metrics(walk.solution) | {"excess_over_time": np.asarray(walk.solution.excess)}
    return arrays | {"feasible": steps["feasible"].all(axis=1)}


def _metrics(solution: Solution) -> Arrays:
    """Those that are not kept anyway. In a walk, they are means over the steps."""
    own = {name: np.asarray(values) for name, values in solution.metrics.items() if name not in ("sum_rate", "power_w")}
    return {METRIC + name: values.reshape(len(values), -1).mean(axis=1) for name, values in own.items()}


def solve_block(setup: Setup, entry: Entry, drops: Drops, first_drop: int) -> Arrays:
    if setup.motion is None:
        arrays = arrays_of(solution := setup.solve(entry, drops, first_drop), setup.outage_rate)
        for name, (dimensions, values) in (
            described(setup.system, drops, solution).items() if setup.point.dataset else ()
        ):
            arrays[DESCRIBED.join([name, *dimensions])] = values
    else:
        arrays = _arrays_of_walk(jax.device_get(setup.rollout(entry, drops, first_drop)))
    positions, name = arrays.pop("positions"), KEPT_POSITIONS[entry.method.positions_mean]
    return arrays if name == "active" else arrays | {name: positions}  # Candidates stand in the scenario.


class Worker:
    """Computes a scenario's chunks. Chunks of one block and point share their drops."""

    def __init__(self, scenario: Scenario) -> None:
        values = all_values(scenario)
        self.setup = functools.lru_cache(maxsize=256)(lambda point: Setup(point_of(scenario, values[point])))
        self._drops = functools.lru_cache(maxsize=1)(lambda point, *block: self.setup(point).drops(*block))
        self._bound = functools.lru_cache(maxsize=1)(
            lambda point, *block: np.asarray(upper_bound(self.setup(point).system, self._drops(point, *block)))
        )

    def __call__(self, chunk: Chunk) -> Arrays:
        setup, drops = self.setup(chunk.point), self._drops(chunk.point, chunk.first_drop, chunk.num_drops)
        started = time.perf_counter() - compile_seconds()
        arrays = solve_block(setup, setup.entries[chunk.method], drops, chunk.first_drop)
        arrays["seconds"] = np.array(time.perf_counter() - compile_seconds() - started)
        if setup.has_bound:
            arrays["upper_bound"] = self._bound(chunk.point, chunk.first_drop, chunk.num_drops)
        return arrays


class ChunkStore:
    """Finished chunks on disk. The folder's name must identify the scenario and the software."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def _path(self, chunk: Chunk) -> Path:
        # A CPU and an accelerator cut a study differently, and one may resume what the other began.
        return self.folder / f"{chunk.first_drop}+{chunk.num_drops}-{chunk.point}-{chunk.method}.npz"

    def has(self, chunk: Chunk) -> bool:
        """Whether the chunk is there and whole; a damaged one is simply computed again."""
        try:
            self.load(chunk)
        except InputError:
            return False
        return True

    def load(self, chunk: Chunk) -> Arrays:
        return read_archive(self._path(chunk), KIND, FORMAT_VERSION)[1]

    def save(self, chunk: Chunk, arrays: Arrays) -> None:
        write_archive(self._path(chunk), KIND, FORMAT_VERSION, {}, arrays)

    def remove(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
