"""jaxpinch beside PyTorch, which only this benchmark needs: `pip install torch`."""

import functools
import importlib.util
import time

import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import as_numpy, race, scene, table
from benchmarks.scoring import TWENTY, numpy_batched


def cores_used(function):
    started = time.process_time(), time.perf_counter()
    jax.block_until_ready(function())
    return (time.process_time() - started[0]) / (time.perf_counter() - started[1])


def against_torch():
    if importlib.util.find_spec("torch") is None:
        print("\nThe comparison with PyTorch is skipped. To run it: pip install torch")
        return
    from benchmarks import torch_scoring as peer

    def row(work, ours, theirs, arrays):
        """PyTorch gets the best of two solvers and two chunk sizes."""
        forms = {
            (solve, chunk): functools.partial(theirs, arrays, solve, chunk)
            for solve in (peer.by_lu, peer.by_cholesky)
            for chunk in (len(arrays[0]) // 4, len(arrays[0]))
        }
        trials = race(forms, rounds=1)
        entries = {"jaxpinch": ours, "PyTorch": forms[min(trials, key=lambda form: trials[form].seconds)]}
        entries |= {"NumPy": lambda: numpy_batched(arrays)} if theirs is peer.score else {}
        mine, *others = race(entries, rounds=7).values()
        speeds = [f"{len(arrays[0]) / timing.seconds:,.0f}" for timing in (mine, others[0])]
        ratios = [f"{timing.seconds / mine.seconds:.1f}" for timing in others] + [""] * (2 - len(others))
        difference = np.median(abs(mine.result - others[0].result) / (abs(others[0].result) + 1e-9))
        return [
            work,
            *speeds,
            *ratios,
            ", ".join(f"{cores_used(f):.1f}" for f in entries.values()),
            f"{difference:.0e}",
        ]

    def scoring(size, num_drops):
        system, drops, positions = scene(num_drops, size)
        ours = functools.partial(jp.batch_sumrate, system, drops, positions, TWENTY)
        return row(f"K = M = {size}", ours, peer.score, [*as_numpy(drops), np.asarray(positions)])

    def gradient(work, beamformer):
        system, drops, positions = scene(4096)
        ours = jax.jit(jax.grad(lambda x: jp.batch_sumrate(system, drops, x, beamformer).sum()))
        return row(work, lambda: ours(positions), peer.gradient, [*as_numpy(drops), np.asarray(positions)])

    rows = [scoring(4, 16_384), scoring(8, 2048), scoring(16, 512)]
    rows += [gradient("Gradient, K = M = 4", TWENTY), gradient("The same, default `wmmse`", "wmmse")]
    header = ["", "jaxpinch", "PyTorch", "× PyTorch", "× NumPy", "Cores used by each", "Median relative difference"]
    table("20 iterations, in drops a second", header, rows)
