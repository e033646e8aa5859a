"""Two cells share a band. How much power does moving each cell's antenna save?

The setting is from the code at github.com/zhiguo-ding/multicell_pinching_antennas, whose cells are empty. There,
standing beside the user is nearly the best that an antenna can do. Among pillars it is not.

    $ python minimum_power.py
    empty cells, antennas at the centres: 47.8 mW in the median, 100% feasible
    empty cells, antennas beside the users: 11.8 mW in the median, 100% feasible
    empty cells, antennas searched: 11.8 mW in the median, 100% feasible
    thirty pillars, antennas at the centres: 1000.0 mW in the median, 34% feasible
    thirty pillars, antennas beside the users: 15.6 mW in the median, 66% feasible
    thirty pillars, antennas searched: 11.6 mW in the median, 100% feasible
"""

import jax
import numpy as np

import jaxpinch as jp

cells = jp.Waveguides(feeds_m=[[-40, 0], [0, 0]], ends_m=[[0, 0], [40, 0]])
system = jp.System(origin_m=(-40, -10), length_m=80, height_m=3, waveguides=cells, noise_dbm=-70, target_rate=1)
one_in_each = [jp.Rectangle((x_m, 0), (40, 20)) for x_m in (-20, 20)]
methods = {"at the centres": lambda problem, key: [20, 20], "beside the users": "closest", "searched": "search"}

for room, radius_m in {"empty cells": 0.0, "thirty pillars": 1.0}.items():
    drops = jp.sample_drops(jax.random.key(0), system, 200, 2, jp.RandomLayout(30, radius_m), region=one_in_each)
    for name, method in methods.items():
        solution = jp.solve(system, drops, method, "waveguide-division", objective="min-power")
        median_mw = 1e3 * np.median(solution.value)
        print(f"{room}, antennas {name}: {median_mw:.1f} mW in the median, {solution.feasible.mean():.0%} feasible")
