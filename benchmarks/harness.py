"""Timing, side by side."""

import os
import platform
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpinch as jp

KEY = jax.random.key(2026)
FIGURES = Path("benchmark-figures")


class Timing(NamedTuple):
    result: Any
    seconds: float
    first_seconds: float


def race(contestants, rounds=3):
    """Each callable's best time. Turns alternate, so a noisy spell hits all alike; the first call is apart."""

    def timed(function):
        started = time.perf_counter()
        result = jax.block_until_ready(function())
        return result, time.perf_counter() - started

    first = {name: timed(function) for name, function in contestants.items()}
    times = [{name: timed(function)[1] for name, function in contestants.items()} for _ in range(rounds)]
    return {name: Timing(result, min(t[name] for t in times), seconds) for name, (result, seconds) in first.items()}


def scene(num_drops, size=4, layout=None, **settings):
    """The paper's room with K = M = size, and random positions."""
    system = jp.System(size, **settings)
    drops = jp.sample_drops(KEY, system, num_drops, size, layout or jp.RandomLayout())
    return system, drops, jax.random.uniform(jax.random.key(1), (num_drops, size)) * system.length_m


def reference_drops():
    """With the results that came with them."""
    data = np.load(Path(__file__).parent.parent / "tests" / "data" / "general.npz")
    return data, jp.Drops(data["users"], jp.Cylinders(data["obstacles"][..., :2], data["obstacles"][..., 2]))


def as_numpy(drops, count=None):
    return [np.asarray(x)[:count] for x in (drops.users, drops.obstacles.centers, drops.obstacles.radii)]


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n\n" + "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)


def hardware():
    cpuinfo = Path("/proc/cpuinfo")
    names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line] if cpuinfo.exists() else []
    processor = names[0].split(":")[1].strip() if names else platform.processor()
    return (
        f"{jax.local_device_count()} × {jax.local_devices()[0].device_kind}; host {processor}, {os.cpu_count()} cores; "
        f"Python {platform.python_version()}, JAX {jax.__version__}, NumPy {np.__version__}, "
        f"{jax.dtypes.canonicalize_dtype(float)}"
    )


def quality_against_time(name, system, drops, methods, rounds=2):
    """Print and draw each method's mean sum rate against its time."""
    from matplotlib.figure import Figure

    from jaxpinch.plots import style

    timings = race({label: lambda m=m: jp.solve(system, drops, m, key=KEY) for label, m in methods.items()}, rounds)
    figure, rows = Figure(figsize=(6.8, 3.8), layout="constrained"), []
    ax = figure.add_subplot(xscale="log", xlabel="Time for a drop (µs)", ylabel="Sum rate (bit/s/Hz)")
    for index, (label, (solution, seconds, _)) in enumerate(timings.items()):
        microseconds, mean = 1e6 * seconds / len(drops), solution.sum_rate.mean()
        rows.append([label, f"{mean:.2f}", f"{solution.feasible.mean():.1%}", f"{microseconds:,.0f}"])
        ax.plot(microseconds, mean, label=label, **style.line_style(index) | {"linestyle": "", "markersize": 8})
    ax.grid(alpha=0.3)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8)
    style.save(figure, FIGURES / f"{name}.png")
    table(f"Quality against time: {name}", ["Method", "Sum rate", "Feasible", "µs a drop"], rows)
