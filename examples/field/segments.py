"""Does cutting a long lossy waveguide into segments, each with its own feed, help an uplink user?

The question is from the code of DragonAim0597 on GitHub for "Uplink and Downlink Communications in Segmented
Waveguide-Enabled Pinching-Antenna Systems (SWANs)", whose room is empty.

    $ python segments.py
    empty room, one waveguide: 6.70 bit/s/Hz
    empty room, the best of five segments: 7.86 bit/s/Hz
    empty room, all five, combined: 8.47 bit/s/Hz
    forty pillars, one waveguide: 6.41 bit/s/Hz
    forty pillars, the best of five segments: 7.56 bit/s/Hz
    forty pillars, all five, combined: 7.97 bit/s/Hz
"""

import jax
import numpy as np

import jaxpinch as jp

whole = jp.System(1, length_m=100, height_m=3, attenuation_db_per_m=0.08, power_dbm=10, noise_dbm=-90)
joints_m = np.c_[np.linspace(0, 100, 6), np.full(6, 10)]
segments = whole.replace(waveguides=jp.Waveguides(joints_m[:-1], joints_m[1:]))
designs = {
    "one waveguide": (whole, "uplink-mmse"),
    # With one user, the downlink from the best segment has the rate of the uplink to it.
    "the best of five segments": (segments, "waveguide-division"),
    "all five, combined": (segments, "uplink-mmse"),
}

for room, radius_m in {"empty room": 0.0, "forty pillars": 1.5}.items():
    drops = jp.sample_drops(jax.random.key(0), whole, 200, 1, jp.RandomLayout(40, radius_m))
    for name, (system, scheme) in designs.items():
        solution = jp.solve(system, drops, jp.Grid(points=200), scheme, objective="max-min")
        print(f"{room}, {name}: {solution.value.mean():.2f} bit/s/Hz")
