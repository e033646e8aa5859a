"""Float32 against float64 on the same drops, at −120 dBm."""

import jax
import numpy as np

import jaxpinch as jp
from benchmarks import numpy_scoring
from benchmarks.harness import as_numpy, scene, table


def float32(num_drops=1_000_000):
    with jax.enable_x64(True):
        system, drops, positions = scene(num_drops)
        users, centers, radii, positions = *as_numpy(drops), np.asarray(positions)
        channel = np.asarray(jp.channel(system, drops, positions)) * 1e15**0.5
    rows = []
    for name in ("wmmse", "zf"):
        solutions = []
        for use_float64 in (True, False):
            with jax.enable_x64(use_float64):
                solutions.append(
                    jax.device_get(jp.evaluate(system, jp.Drops(users, jp.Cylinders(centers, radii)), positions, name))
                )
        exact, rough = solutions
        errors = np.quantile(abs(rough.sum_rate - exact.sum_rate), [0.5, 0.99, 1])
        delivered = numpy_scoring.rates(channel, rough.precoder.astype(complex)).sum(1)
        means = [f"{values.mean(dtype=float):.2f}" for values in (exact.sum_rate, rough.sum_rate, delivered)]
        feasible = f"{exact.feasible.mean():.2%}, {rough.feasible.mean():.2%}"
        rows.append(
            [f"`{name}`", np.isnan(rough.sum_rate).sum(), *means, ", ".join(f"{e:.2g}" for e in errors), feasible]
        )
    header = [
        "",
        "NaN",
        "Float64",
        "Float32",
        "Float32 precoder, true channel",
        "Error: median, 99%, worst",
        "Feasible: 64, 32",
    ]
    table(f"Float32 on {num_drops:,} drops, bit/s/Hz", header, rows)
