"""How much power does it save to move power and users between subcarriers?

$ python pooled_band.py
    each subcarrier alone: 2.0 dBm in the median
    pooled: -0.8 dBm in the median
"""

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

system = jp.System(2, noise_dbm=-90, target_rate=2, antennas_per_waveguide=2)
drops = jp.sample_drops(jax.random.key(0), system, 200, 2)
fixed = jp.Fixed([[8, 19], [11, 22]])

axes = Figure(figsize=(4.5, 3), layout="constrained").add_subplot(xlabel="Least power (dBm)", ylabel="Share of drops")

for name, pooled in {"each subcarrier alone": False, "pooled": True}.items():
    wide = system.replace(band=jp.Band(400e6, 8, pooled=pooled))
    powers_dbm = 30 + 10 * np.log10(jp.solve(wide, drops, fixed, "zf", objective="min-power").value)
    axes.ecdf(powers_dbm, label=name)
    print(f"{name}: {np.median(powers_dbm):.1f} dBm in the median")
axes.legend()
plots.save(axes.figure, "pooled_band.png")
