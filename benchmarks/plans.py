"""Large floor plans, and how close `search` is proven to be."""

import tempfile
from pathlib import Path

import numpy as np

import jaxpinch as jp
from benchmarks.harness import KEY, race, reference_drops, scene, table
from benchmarks.resources import measure, python


def drawn_walls(count, folder):
    import ezdxf

    drawing, rng = ezdxf.new(units=ezdxf.units.M), np.random.default_rng(0)
    for middle, half in zip(rng.uniform(0, [30, 20], (count, 2)), rng.normal(0, 0.02, (count, 2)), strict=True):
        drawing.modelspace().add_line(middle - half, middle + half)
    drawing.saveas(path := Path(folder) / f"{count}.dxf")
    return path


def score(walls):
    system, _, positions = scene(10_000)
    return lambda: jp.batch_sumrate(system, jp.sample_drops(KEY, system, 10_000, 4, walls), positions)


def large_plans():
    with tempfile.TemporaryDirectory() as folder:
        paths = {count: drawn_walls(count, folder) for count in (200, 2000, 20_000)}
        program = "from benchmarks.plans import *; score(jp.load_obstacles({!r}))().block_until_ready()"
        whole = {count: measure(python(program.format(str(path)))) for count, path in paths.items()}
        timings = race({count: score(jp.load_obstacles(path)) for count, path in paths.items()})
    rows = [[f"{n:,}", f"{timings[n].seconds:.2f}", f"{s:.0f}", f"{gb:.2f}"] for n, (s, gb) in whole.items()]
    table("10,000 drops among walls", ["Walls", "Drawing and scoring (s)", "A whole process (s)", "Peak (GB)"], rows)


def bound():
    rows = []
    for shape in [(4, 4), (2, 2), (6, 3), (3, 6)]:
        cells = []
        for noise_dbm in (-120, -90, -60):
            system = jp.System(shape[0], noise_dbm=noise_dbm, target_rate=0)
            drops = jp.sample_drops(KEY, system, 256, shape[1], jp.RandomLayout())
            cells.append(
                f"{jp.solve(system, drops, key=KEY).sum_rate.mean() / jp.upper_bound(system, drops).mean():.1%}"
            )
        rows.append([", ".join(map(str, shape)), *cells])
    table("`search` as a share of the bound, with no target", ["K, M", "−120 dBm", "−90 dBm", "−60 dBm"], rows)
    (data, drops), system = reference_drops(), jp.System()
    ours, proven = race(
        {"": lambda: jp.solve(system, drops, key=KEY).sum_rate, 0: lambda: jp.upper_bound(system, drops)}
    ).values()
    means = (f"{values.mean():.2f}" for values in (ours.result, data["best_known"], proven.result))
    header = ["`search`", "Best known", "Bound", "Its time over `search`'s"]
    table("The reference drops", header, [[*means, f"{proven.seconds / ours.seconds:.1f}"]])
