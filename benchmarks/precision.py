"""Float32 against float64 on the same drops, at −120 dBm."""

import jax
import numpy as np

import jaxpinch as jp
from benchmarks import numpy_scoring
from benchmarks.harness import as_numpy, scene, table


def compare(beamformer, size, num_drops):
    with jax.enable_x64(True):
        system, drops, positions = scene(num_drops, size)
        # Both precisions get the very same inputs.
        users, centers, radii, positions = (np.float32(x).astype(float) for x in (*as_numpy(drops), positions))
        channel = np.asarray(jp.channel(system, jp.Drops(users, jp.Cylinders(centers, radii)), positions)) * 1e15**0.5

    def evaluate(use_float64):
        with jax.enable_x64(use_float64):
            drops = jp.Drops(users, jp.Cylinders(centers, radii))
            return jax.device_get(jp.evaluate(system, drops, positions, beamformer))

    exact, rough = evaluate(True), evaluate(False)
    errors = np.quantile(abs(rough.sum_rate - exact.sum_rate), [0.5, 0.99, 1])
    delivered = numpy_scoring.rates(channel, rough.precoder.astype(complex)).sum(1)
    return [
        f"`{beamformer}`, K = M = {size}",
        f"{num_drops:,}",
        np.isnan(rough.sum_rate).sum(),
        *(f"{values.mean(dtype=float):.2f}" for values in (exact.sum_rate, rough.sum_rate, delivered)),
        ", ".join(f"{error:.2g}" for error in errors),
        f"{exact.feasible.mean():.2%}, {rough.feasible.mean():.2%}",
    ]


def float32():
    header = ["", "Drops", "NaN", "Float64", "Float32", "Float32 precoder, true channel"]
    header += ["Error: median, 99%, worst", "Feasible: 64, 32"]
    cases = [("wmmse", 4, 1_000_000), ("zf", 4, 1_000_000), ("wmmse", 8, 20_000)]
    table("Float32, bit/s/Hz", header, [compare(*case) for case in cases])
