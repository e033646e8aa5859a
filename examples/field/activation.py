"""Of a hundred antennas fixed along a waveguide, how many should be on for one user, and what does choosing gain?

The question is from the code at github.com/vic5678/Pinching-Antennas, which solves an empty room with an integer
program. The answer here is exact too.

    $ python activation.py
    empty room: 10.9 bit/s/Hz with 21 on, 5.4 with all on, 8.1 from one movable antenna
    twenty pillars: 10.4 bit/s/Hz with 14 on, 4.8 with all on, 8.0 from one movable antenna
"""

import jax
import numpy as np

import jaxpinch as jp

system = jp.System(1, origin_m=(-25, -10), length_m=50, height_m=3, noise_dbm=-90, power_dbm=10)
candidates_m = np.arange(100) / 2

for room, radius_m in {"empty room": 0.0, "twenty pillars": 1.0}.items():
    drops = jp.sample_drops(jax.random.key(0), system, 200, 1, jp.RandomLayout(20, radius_m))
    best = jp.solve(system, drops, jp.Activation(candidates_m), "mrc")
    all_on = jp.batch_sumrate(system, drops, candidates_m, "mrc", active=np.ones((1, 100), bool))
    one_movable = jp.solve(system, drops, "search", "mrc").sum_rate
    print(
        f"{room}: {best.sum_rate.mean():.1f} bit/s/Hz with {best.active.sum(axis=-1).mean():.0f} on, "
        f"{all_on.mean():.1f} with all on, {one_movable.mean():.1f} from one movable antenna"
    )
