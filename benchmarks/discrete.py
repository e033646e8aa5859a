"""The discrete methods, in the grid layout."""

import numpy as np

import jaxpinch as jp
from benchmarks import numpy_discrete
from benchmarks.harness import KEY, as_numpy, quality_against_time, race, scene, table

LOOPED_DROPS = 128


def against_numpy():
    """Both versions start from the same candidates, so they should end at the same sum rates."""
    system, drops, _ = scene(4096, 6, jp.GridLayout(1.0))
    starts = np.rint(np.asarray(jp.solve(system, drops, "hungarian-random", key=KEY).positions) / 0.3).astype(int) - 1
    arrays = as_numpy(drops, LOOPED_DROPS)

    def looped(shortlist):
        tables = (numpy_discrete.power_tables(*drop) for drop in zip(*arrays, strict=True))
        return np.array(
            [numpy_discrete.bcd_ao(t, s, shortlist=shortlist)[2][-1] for t, s in zip(tables, starts, strict=False)]
        )

    rows = []
    for shortlist in (5, 20, 100):
        baseline, ours = race(
            {
                "NumPy": lambda n=shortlist: looped(n),
                "jaxpinch": lambda n=shortlist: jp.solve(system, drops, jp.BCDAO(shortlist=n), key=KEY),
            }
        ).values()
        times = 1e6 * baseline.seconds / LOOPED_DROPS, 1e6 * ours.seconds / len(drops)
        shared = f"{baseline.result.mean():.2f}, {ours.result.sum_rate[:LOOPED_DROPS].mean():.2f}"
        quality = f"{ours.result.sum_rate.mean():.2f}", f"{ours.result.feasible.mean():.1%}"
        rows.append([shortlist, *(f"{t:,.0f}" for t in times), f"{times[0] / times[1]:.0f}", shared, *quality])
    header = ["N′", "NumPy (µs)", "jaxpinch (µs)", "Ratio", "Sum rates on shared drops", "Sum rate", "Feasible"]
    table("`bcd-ao` against NumPy and SciPy, K = M = 6, radius 1 m", header, rows)


def scaling():
    cases = [(6, 25), (6, 100), (6, 400), (3, 100), (8, 100), (12, 100)]
    scenes = {size: scene(512, size, jp.GridLayout(1.0))[:2] for size, _ in cases}
    timings = race({(k, n): lambda k=k, n=n: jp.solve(*scenes[k], jp.BCDAO(candidates=n), key=KEY) for k, n in cases})
    rows = [
        [*case, f"{1e6 * t.seconds / 512:,.0f}", f"{t.result.placement_iterations.mean():.1f}"]
        for case, t in timings.items()
    ]
    table("`bcd-ao` against K and N", ["K = M", "N", "µs a drop", "Sweeps"], rows)


def all_methods():
    names = ["random-random", "fix-antenna", "hungarian-random", "random-closest", "swap-matching", "bcd-ao"]
    methods = dict(zip(names, names, strict=True)) | {"bcd-ao as printed": jp.BCDAO(rule="printed")}
    methods["bcd-ao, feasible start"] = jp.BCDAO(rule="printed", start="feasible")
    methods |= {f"discrete-search, effort {effort}": jp.DiscreteSearch(effort=effort) for effort in (0.1, 1)}
    quality_against_time("discrete", *scene(1024, 6, jp.GridLayout(2.0))[:2], methods, rounds=1)
