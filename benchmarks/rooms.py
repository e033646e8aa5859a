"""What each feature of a richer room costs in scoring."""

import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import KEY, race, scene, table
from benchmarks.scoring import TWENTY

DROPS = 16_384
STEPS = 8
CORNERS = np.array([[-1, -0.5], [1, -0.5], [1, 0.5], [-1, 0.5]])


def feature_costs():
    system, drops, positions = scene(DROPS)
    pillars = drops.obstacles

    def score(drops=drops, positions=positions, **settings):
        changed = system.replace(**settings)
        return lambda: jp.batch_sumrate(changed, drops, positions, TWENTY)

    def solve(method):
        return lambda: jp.solve(system, drops, method, TWENTY, key=KEY)

    def among(layout):
        return jp.sample_drops(KEY, system, DROPS, 4, layout)

    def crowded(count):
        centers = np.random.default_rng(0).uniform(0, [30, 20], (count, 2))
        return score(among(jp.Cylinders(centers, 0.05)))

    clusters = jax.device_put(0.9 * np.asarray(positions)[..., None] + 0.01 * np.arange(4))
    entries = {
        "the paper's room": score(),
        "4 boxes for the pillars": score(among(lambda *given: jp.Boxes(jp.RandomLayout()(*given).centers, [2, 1], 30))),
        "4 polygons": score(among(lambda *given: jp.Polygons(jp.RandomLayout()(*given).centers[:, None] + CORNERS))),
        "heights": score(drops.replace(obstacles=pillars.replace(heights=1.8), user_heights=1.0)),
        "penetration loss": score(drops.replace(obstacles=pillars.replace(loss_db=20))),
        "waveguide attenuation": score(attenuation_db_per_m=0.08),
        "4 antennas a waveguide": score(positions=clusters, antennas_per_waveguide=4),
        "Rician fading": score(fading=jp.Rician()),
        "stochastic blockage": score(blockage=jp.StochasticBlockage(0.01)),
        "smooth model": score(sharpness_per_m=10),
        "`conventional-array`": solve("conventional-array"),
        "`tdma`, with its search": lambda: jp.solve(system, drops[: DROPS // STEPS], "tdma"),
        "a rollout step of `closest`": lambda: jp.rollout(
            system, drops[: DROPS // STEPS], "closest", TWENTY, motion=jp.Motion(steps=STEPS)
        ),
    } | {f"{count} pillars": crowded(count) for count in (50, 100, 200, 400)}
    times = {
        name: 1e6 * timing.seconds / DROPS * (STEPS if "tdma" in name else 1)
        for name, timing in race(entries, 5).items()
    }
    rows = [[name, f"{time:.1f}", f"{time / next(iter(times.values())):.1f}"] for name, time in times.items()]
    table("Cost of each feature", ["Feature", "µs a drop", "× the paper's room"], rows)
