"""Does NOMA beat time-sharing when one waveguide serves a near and a far user?

The question is from the code at github.com/zhiguo-ding/pinching_antennas, whose room is empty. Here pillars follow.
Both schemes spend the same energy, give each user the target where they can, and have their antennas placed for them.

    $ python noma.py
    empty room, NOMA: 10.43 bit/s/Hz, 100% feasible
    empty room, time-sharing: 8.06 bit/s/Hz, 100% feasible
    twelve pillars, NOMA: 9.70 bit/s/Hz, 98% feasible
    twelve pillars, time-sharing: 7.62 bit/s/Hz, 98% feasible
"""

import jax

import jaxpinch as jp

system = jp.System(1, height_m=3, noise_dbm=-90, power_dbm=10, target_rate=1, antennas_per_waveguide=2)
near_and_far = [jp.Rectangle((8, 10), (4, 4)), jp.Rectangle((24, 3), (4, 4))]
schemes = {"NOMA": "noma", "time-sharing": jp.TimeSharing(budget="mean")}

for room, radius_m in {"empty room": 0.0, "twelve pillars": 1.2}.items():
    drops = jp.sample_drops(jax.random.key(0), system, 200, 2, jp.RandomLayout(12, radius_m), region=near_and_far)
    for name, scheme in schemes.items():
        solution = jp.solve(system, drops, "search", scheme, objective="sum-rate")
        print(f"{room}, {name}: {solution.sum_rate.mean():.2f} bit/s/Hz, {solution.feasible.mean():.0%} feasible")
