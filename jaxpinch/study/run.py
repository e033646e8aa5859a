"""Run a scenario: compute the chunks that are missing, then write the outputs."""

import contextlib
import hashlib
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import filelock
import pandas as pd
import platformdirs
import xarray as xr

from jaxpinch.engine import checks, numerics, on_cpu
from jaxpinch.errors import InputError
from jaxpinch.files.safe_writes import atomic_path
from jaxpinch.objectives import Objective
from .chunks import Arrays, Chunk, ChunkStore, Worker, blocks_of
from .cluster import Compute, dask_compute, leave_the_gpu_to_workers
from .exports import check_output, write_csv, write_mat
from .netcdf import VARIABLES, write_netcdf
from .results import METHOD, SELECTABLE_NAMES, open_results, sweep_dimensions
from .scenario import MAX_IN_MEMORY_BYTES, Scenario
from .scenario_files import Source, load_scenario, with_policies_inlined
from .statistics import Tally
from .summary import counted_block
from .sweeps import all_values, axes_of

FEWEST_DROPS_TO_STOP = 30
PathLike = str | os.PathLike[str]


def run_study(
    scenario: Source,
    out: PathLike | Sequence[PathLike] = (),
    *,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
    baseline: str | None = None,
) -> pd.DataFrame:
    """Run every method at every point on the same drops. If it is interrupted, the same call resumes.

    Args:
        scenario: Anything that `load_scenario` takes.
        out: Files to write: `.nc` and `.mat` hold every drop, `.csv` the summary.
        overwrite: Allow them to replace results of another scenario.
        workers: Start a local Dask cluster of this many processes.
        scheduler: Join the Dask cluster at this address.
        progress: Called with the solved and the total count, in drops × methods × points.
        baseline: The label of a method, for the others' paired differences from it, as in `summarize`.

    Returns:
        The table that `summarize` gives, and `drops_per_s` apart from compiling.

    Examples:
        >>> scenario = {"drops": 10, "methods": ["fixed"], "beamformer": "mrc", "sweep": {"power_dbm": [0, 30]}}
        >>> jp.run_study(scenario).power_dbm.tolist()
        [0, 30]
    """
    if is_on_cluster := scheduler is not None or workers is not None:
        leave_the_gpu_to_workers()
    scenario = with_policies_inlined(scenario) if isinstance(scenario, Scenario) else load_scenario(scenario)
    paths = [Path(path) for path in ([out] if isinstance(out, str | os.PathLike) else out)]
    for path in paths:
        check_output(path, scenario.fingerprint, overwrite)
    study = _Study(scenario, progress or (lambda _done, _total: None), baseline)
    study.check(paths)
    with _locked_store(scenario, paths) as store:
        here = contextlib.nullcontext(lambda chunks: ((chunk, study.worker(chunk)) for chunk in chunks))
        with dask_compute(scenario, scheduler, workers) if is_on_cluster else here as compute:
            study.fill(store, compute, feeds_accelerator=not is_on_cluster and not on_cpu())
        study.write(store, paths, overwrite)
        store.remove()
    return study.summary().assign(drops_per_s=[tally.drops / tally.seconds for tally in study.tallies.values()])


class _Study:
    def __init__(self, scenario: Scenario, progress: Callable[[int, int], None], baseline: str | None) -> None:
        self.scenario, self.progress, self.worker = scenario, progress, Worker(scenario)
        self.points = all_values(scenario)
        self.labels = [entry.label for entry in self.worker.setup(0).entries]
        if baseline is not None:
            checks.choice("baseline", baseline, self.labels)
        self.baseline = None if baseline is None else self.labels.index(baseline)
        self.tallies = {
            (point, method): Tally() for point in range(len(self.points)) for method in range(len(self.labels))
        }
        self.blocks: list[tuple[int, int]] = []
        self.bytes_per_drop = 1
        self.objectives: list[Objective] = []
        self.costs: list[bool] = []

    def check(self, paths: list[Path]) -> None:
        names: set[str] = set()
        sizes: dict[str, int] = {}
        for point in range(len(self.points)):
            setup = self.worker.setup(point)
            setup.check()
            self.objectives += [] if setup.objective is None else [setup.objective]
            self.costs.append(setup.has_cost)
            self.bytes_per_drop = max(self.bytes_per_drop, setup.bytes_per_drop)
            for name, own in setup.saved_sizes:
                names.add(name)
                sizes |= {dimension: max(count, sizes.get(dimension, 0)) for dimension, count in own.items()}
        # Every variable is kept for every method, at the largest size of any point.
        numbers = sum(math.prod(sizes[dimension] for dimension in VARIABLES[name][0]) for name in names)
        size = 8 * numbers * len(self.tallies) * self.scenario.num_drops
        size += bool(self.scenario.dataset) * self.bytes_per_drop * len(self.tallies) * self.scenario.num_drops
        if size > MAX_IN_MEMORY_BYTES and any(path.suffix.lower() == ".mat" for path in paths):
            raise InputError(f"{size / 2**30:.1f} GiB is past the limit of 1 GiB for .mat; MATLAB's ncread opens .nc")

    def chunks(self, blocks: Iterable[tuple[int, int]]) -> Iterator[Chunk]:
        return (Chunk(*cell, *block) for block in blocks for cell in self.tallies)

    def fill(self, store: ChunkStore, compute: Compute, feeds_accelerator: bool) -> None:
        """Blocks are tallied in order, so the stopping point does not depend on who computed what."""
        total, solved = self.scenario.num_drops * len(self.tallies), 0
        self.progress(0, total)

        def count(chunk: Chunk) -> None:
            nonlocal solved
            solved += chunk.num_drops
            self.progress(solved, total)

        def missing(blocks: list[tuple[int, int]]) -> Iterator[Chunk]:
            for chunk in self.chunks(blocks):
                if store.has(chunk):
                    count(chunk)
                else:
                    yield chunk

        def counted(chunk: Chunk) -> Arrays:
            return counted_block(store.load(chunk), self.scenario.infeasible, self.costs[chunk.point])

        # What a method learns from its block would depend on the block's size.
        learns = any(entry.method.learns_from_drops for entry in self.worker.setup(0).entries)
        blocks = list(blocks_of(self.scenario, self.bytes_per_drop, feeds_accelerator and not learns))
        for batch in [[block] for block in blocks] if self.scenario.ci_half_width else [blocks]:
            for chunk in (_saved_meanwhile if feeds_accelerator else _saved)(store, compute(missing(batch))):
                count(chunk)
            for chunk in self.chunks(batch):
                is_paired = self.baseline is not None and self.baseline != chunk.method
                rival = counted(chunk._replace(method=self.baseline or 0)) if is_paired else None
                self.tallies[chunk.point, chunk.method].add(counted(chunk), rival)
            self.blocks += batch
            if self._is_precise_enough():
                break

    def _is_precise_enough(self) -> bool:
        wanted, watched = self.scenario.ci_half_width, self.scenario.ci_of or "value"
        return wanted is not None and all(
            (watched != "value" or tally.of["value"].count >= FEWEST_DROPS_TO_STOP)
            and tally.uncertainty(watched) <= wanted
            for tally in self.tallies.values()
        )

    def summary(self) -> pd.DataFrame:
        names = [axis.name for axis in axes_of(self.scenario)]
        rows = (
            dict(zip(names, self.points[point], strict=True))
            | {"method": self.labels[method]}
            | tally.row(bool(self.objectives))
            for (point, method), tally in self.tallies.items()
        )
        return pd.DataFrame(rows).rename(columns=SELECTABLE_NAMES)

    def write(self, store: ChunkStore, paths: list[Path], overwrite: bool) -> None:
        def netcdf(path: Path) -> None:
            chunks, num_drops = self.chunks(self.blocks), sum(self.blocks[-1])
            write_netcdf(path, self.scenario, self.labels, self.objectives, store, chunks, num_drops)

        for path in paths:
            with atomic_path(path) as scratch:
                if path.suffix.lower() == ".csv":
                    write_csv(scratch, self.summary(), self.scenario.fingerprint)
                elif path.suffix.lower() == ".nc":
                    netcdf(scratch)
                else:
                    netcdf(store.folder / "whole.nc")
                    with open_results(store.folder / "whole.nc") as results:
                        write_mat(scratch, _with_outage_interval(results, self.summary()))
                # Another run may have taken the name since this one began.
                check_output(path, self.scenario.fingerprint, overwrite)


def _with_outage_interval(results: xr.Dataset, summary: pd.DataFrame) -> xr.Dataset:
    """For MATLAB, which has no `summarize`."""
    dimensions = [*sweep_dimensions(results), METHOD]
    shape = [results.sizes[name] for name in dimensions]
    ends = {name: summary[name].to_numpy().reshape(shape) for name in ("outage_low", "outage_high")}
    return results.assign({name: xr.Variable(dimensions, x).transpose(METHOD, ...) for name, x in ends.items()})


@contextlib.contextmanager
def _locked_store(scenario: Scenario, paths: list[Path]) -> Iterator[ChunkStore]:
    """Chunks go beside the first output or, without one, in the user's cache."""
    cache = platformdirs.user_cache_path("jaxpinch") / "chunks"
    root = paths[0].with_name(f"{paths[0].name}.chunks") if paths else cache
    folder = root / f"{scenario.fingerprint}-{hashlib.sha256(numerics().encode()).hexdigest()[:8]}"
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(folder / "lock", timeout=0):
            yield ChunkStore(folder)
    except filelock.Timeout:
        raise InputError(f"another process is running this study, in {folder}") from None
    # The study is done, so what other versions began of it is of no more use.
    for other in root.glob(f"{scenario.fingerprint}-*"):
        with contextlib.suppress(OSError), filelock.FileLock(other / "lock", timeout=0):
            ChunkStore(other).remove()
    with contextlib.suppress(OSError):
        root.rmdir()


def _saved(store: ChunkStore, computed: Iterator[tuple[Chunk, Arrays]]) -> Iterator[Chunk]:
    for chunk, arrays in computed:
        store.save(chunk, arrays)
        yield chunk


def _saved_meanwhile(store: ChunkStore, computed: Iterator[tuple[Chunk, Arrays]]) -> Iterator[Chunk]:
    """The same, with each chunk written while the next is computed."""
    with ThreadPoolExecutor(1) as writer:
        writing: Iterable[Chunk] = ()
        for finished in computed:
            yield from writing
            writing = writer.map(next, [_saved(store, iter([finished]))])
        yield from writing
