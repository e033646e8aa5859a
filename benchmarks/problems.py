"""Other objectives and an error of position: what the search that knows of each gains, and what it costs."""

import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import KEY, race, scene, table

DROPS = 128
ERROR_DRAWS = 64


def searches():
    system, drops, _ = scene(DROPS)
    shaky = system.replace(uncertainty=jp.Uncertainty(antenna_m=0.01))
    problems = {
        "Sum rate": (system, None),
        "Weights 4, 2, 1, 1": (system, jp.SumRate([4, 2, 1, 1])),
        "Max-min": (system, "max-min"),
        "Minimum power": (system, "min-power"),
        "Energy efficiency": (system, "energy-efficiency"),
        "Sum rate, antennas 1 cm off": (shaky, None),
    }
    entries = {
        name: lambda s=s, o=o: jp.solve(s, drops, key=KEY, objective=o).positions for name, (s, o) in problems.items()
    }
    timings, rows = race(entries, rounds=1), []
    for name, (one, objective) in problems.items():
        picks = np.repeat(np.arange(DROPS), ERROR_DRAWS if one is shaky else 1)
        redrawn = drops[picks].replace(key=jax.random.key(1))
        values = (
            jp.evaluate(one, redrawn, timings[k].result[picks], objective=objective).value for k in ("Sum rate", name)
        )
        seconds = timings[name].seconds
        costs = f"{1e3 * seconds / DROPS:.1f}", f"{timings[name].first_seconds - seconds:.0f}"
        rows.append([name, *(f"{value.mean():.5g}" for value in values), *costs])
    table("`search`", ["Judged by", "Placed for the sum rate", "Placed for it", "ms a drop", "Compiling (s)"], rows)
