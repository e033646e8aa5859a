"""Scoring a placement: blockage, channel, regularised-ZF start and 20 WMMSE iterations."""

import ctypes

import jax
import jax.numpy as jnp
import numpy as np

import jaxpinch as jp
from benchmarks import numpy_scoring as plain
from benchmarks.harness import as_numpy, race, scene, table

TWENTY = jp.WMMSE(iterations=20, qos=False)
LOOPED_DROPS = 256
NUMPY_CHUNK = 1024
"""Batched NumPy is fastest on pieces that fit the cache."""


def numpy_sum_rate(*arrays):
    return plain.wmmse_rates(plain.channel(*arrays)).sum(-1)


def numpy_batched(arrays):
    starts = range(0, len(arrays[0]), NUMPY_CHUNK)
    return np.concatenate([numpy_sum_rate(*(x[start : start + NUMPY_CHUNK] for x in arrays)) for start in starts])


@jax.jit
@jax.vmap
def plain_vmap(*arrays):
    h = plain.channel(*arrays, xp=jnp)
    precoder = jax.lax.fori_loop(0, 20, lambda _, p: plain.step(h, p, jnp), plain.start(h, jnp))
    return plain.rates(h, precoder, jnp).sum()


def native(library, users, centers, radii, positions):
    """A yardstick in C: score(int n, int B, int iterations, double snr, x, users, obstacles, out)."""
    arrays = [*map(np.ascontiguousarray, (positions, users, np.dstack([centers, radii]))), np.empty(len(users))]

    def score():
        library.score(
            len(users), radii.shape[1], 20, ctypes.c_double(1e15), *(ctypes.c_void_p(x.ctypes.data) for x in arrays)
        )
        return arrays[-1]

    return score


def contestants(system, drops, positions):
    arrays = [*as_numpy(drops), np.asarray(positions)]
    on_device = jax.device_put(arrays)
    return arrays, {
        "plain vmap": lambda: plain_vmap(*on_device),
        "jaxpinch": lambda: jp.batch_sumrate(system, drops, positions, TWENTY),
    }


def against_batch_size(library=None):
    sizes = (256, 4096, 32_768) if jax.default_backend() == "cpu" else (4096, 65_536, 1_048_576)
    speeds = {}
    for size in sizes:
        system, drops, positions = scene(size)
        arrays, compiled = contestants(system, drops, positions)
        entries = {
            "NumPy loop": lambda a=arrays: np.array([numpy_sum_rate(*(x[i] for x in a)) for i in range(LOOPED_DROPS)]),
            "batched NumPy": lambda a=arrays: numpy_batched(a),
            **compiled,
            "jaxpinch, default `wmmse`": lambda s=(system, drops, positions): jp.batch_sumrate(*s),
        }
        timings = race(entries | ({"C": native(library, *arrays)} if library else {}), rounds=5)
        for name, timing in timings.items():
            speeds.setdefault(name, []).append(len(timing.result) / timing.seconds)
    reference, rows = timings["batched NumPy"].result, []
    for name, (result, _, _) in timings.items():
        rates = [f"{speed:,.0f}" for speed in speeds[name]]
        worst = "" if "default" in name else f"{abs(result - reference[: len(result)]).max():.0e}"
        rows.append(
            [name, *rates, f"{speeds[name][-1] / speeds['batched NumPy'][-1]:.2f}", f"{result.mean():.3f}", worst]
        )
    header = [
        "Drops a second",
        *(f"n = {size:,}" for size in sizes),
        "× batched NumPy",
        "Mean sum rate",
        "Worst drop off by",
    ]
    table("Scoring, K = M = 4", header, rows)


def larger_systems():
    rows = []
    for size, num_drops in ((8, 4096), (16, 1024), (32, 256)):
        system, drops, positions = scene(num_drops, size)
        entries = contestants(system, drops, positions)[1]
        timings = race(entries | {"default": lambda s=(system, drops, positions): jp.batch_sumrate(*s)}, rounds=2)
        baseline, ours, default = timings.values()
        speeds = [f"{num_drops / timing.seconds:,.0f}" for timing in (baseline, ours)]
        means = f"{baseline.result.mean():.2f}, {ours.result.mean():.2f}"
        compile_s = f"{ours.first_seconds - ours.seconds:.0f}, {default.first_seconds - default.seconds:.0f}"
        rows.append(
            [
                size,
                *speeds,
                f"{baseline.seconds / ours.seconds:.1f}",
                means,
                f"{num_drops / default.seconds:,.0f}",
                compile_s,
            ]
        )
    header = [
        "K = M",
        "Plain vmap",
        "jaxpinch",
        "Ratio",
        "Mean sum rates",
        "Default `wmmse`",
        "Compile (s): 20, default",
    ]
    table("Larger systems, drops a second", header, rows)
