"""How much uplink capacity do pinching antennas add over a fixed array, and how much of it needs SIC?

The setting, without pillars, is from the code at github.com/DragonAim0597/Optimal-Uplink-Pinching-Antenna-Activation.

    $ python uplink.py
    empty room, fixed array, SIC: 16.6 bit/s/Hz
    empty room, pinching, SIC: 23.9 bit/s/Hz
    empty room, pinching, MMSE: 23.5 bit/s/Hz
    eight pillars, fixed array, SIC: 12.0 bit/s/Hz
    eight pillars, pinching, SIC: 23.4 bit/s/Hz
    eight pillars, pinching, MMSE: 23.1 bit/s/Hz
"""

import jax

import jaxpinch as jp

system = jp.System(
    origin_m=(0, -5),
    width_m=10,
    height_m=3,
    waveguide_y_m=[-5, -5 / 3, 5 / 3, 5],
    attenuation_db_per_m=0.08,
    power_dbm=0,
    noise_dbm=-90,
    target_rate=0,
)
designs = {
    "fixed array, SIC": (jp.ConventionalArray(angle_deg=90), "uplink-sic"),
    "pinching, SIC": ("search", "uplink-sic"),
    "pinching, MMSE": ("search", "uplink-mmse"),
}

for room, radius_m in {"empty room": 0.0, "eight pillars": 1.0}.items():
    drops = jp.sample_drops(jax.random.key(0), system, 100, 4, jp.RandomLayout(8, radius_m))
    for name, design in designs.items():
        print(f"{room}, {name}: {jp.solve(system, drops, *design).sum_rate.mean():.1f} bit/s/Hz")
