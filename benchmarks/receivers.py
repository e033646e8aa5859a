"""The optimiser of whole precoders against CVXPY, for illumination under rate targets."""

import cvxpy as cp
import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import KEY, race, table
from benchmarks.semidefinite import MostReceived

SINR = 10.0


def against_cvxpy():
    system = jp.System(4, 20, 10, 3, noise_dbm=-90, target_rate=np.log2(1 + SINR))
    drops = jp.sample_drops(KEY, system, 2048, 3, others={"targets": 2})
    positions = jax.random.uniform(jax.random.key(1), (len(drops), 4)) * system.length_m
    users = np.asarray(jp.channel(system, drops, positions) * system.transmit_snr**0.5)
    targets = np.asarray(jp.channel(system, drops.of_group("targets"), positions))
    program, objective = MostReceived(4, 3, SINR, 2, cp.min), jp.Illumination()
    counts = {"CVXPY with Clarabel, parametrised": 100, "`evaluate`": len(drops), "A whole `search`": 256}
    runs = (
        lambda: np.array([program(*channels) for channels in zip(users[:100], targets[:100], strict=True)], float),
        lambda: jp.evaluate(system, drops, positions, objective=objective).value,
        lambda: jp.solve(system, drops[:256], objective=objective).value,
    )
    timings = race(dict(zip(counts, runs, strict=True)), rounds=2)
    each_s = {name: timing.seconds / counts[name] for name, timing in timings.items()}
    rows = [
        [
            name,
            f"{1e3 * each_s[name]:.2f}",
            f"{each_s[name] / next(iter(each_s.values())):.3f}",
            f"{np.nanmean(10 * np.log10(timing.result[:100]) + 30):.3f}",
            f"{timing.first_seconds - timing.seconds:.0f}",
        ]
        for name, timing in timings.items()
    ]
    header = ["", "ms a drop", "In CVXPY's solves", "Illumination of the first 100 (dBm)", "Compiling (s)"]
    table("Illumination at K = 4 with three users and two targets", header, rows)
