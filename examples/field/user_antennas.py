"""What does a second antenna at each user add, and from which power on?

$ python user_antennas.py
    1 at each user: 1.3 bit/s/Hz at -20 dBm, and 24.3 at 20 dBm
    2 at each user: 2.1 bit/s/Hz at -20 dBm, and 31.7 at 20 dBm
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

powers_dbm = np.arange(-20, 21, 10)
drops = jp.sample_drops(jax.random.key(0), jp.System(), 200, 2, jp.RandomLayout())

axes = Figure(figsize=(4.5, 3), layout="constrained").add_subplot(xlabel="Power (dBm)", ylabel="Sum rate (bit/s/Hz)")

for antennas in (1, 2):
    systems = [jp.System(power_dbm=power, noise_dbm=-90, antennas_per_user=antennas) for power in powers_dbm]
    rates = [jp.solve(system, drops, "closest").sum_rate.mean() for system in systems]
    axes.plot(powers_dbm, rates, marker="o", label=f"{antennas} at each user")
    print(f"{antennas} at each user: {rates[0]:.1f} bit/s/Hz at -20 dBm, and {rates[-1]:.1f} at 20 dBm")
axes.legend()
plots.save(axes.figure, "user_antennas.png")
