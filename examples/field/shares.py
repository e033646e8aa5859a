"""Four antennas are fixed on a waveguide. How much does a user gain if their couplings can be set?

$ python shares.py
    equal shares: 3.89 bit/s/Hz in the mean, and 0.02 at worst
    best shares: 5.86 bit/s/Hz in the mean, and 4.88 at worst
    couplings for a user at x = 11 m: [0.14 1.   0.   0.  ]
"""

import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

system = jp.System(1, power_dbm=0, noise_dbm=-90, antennas_per_waveguide=4)
fixed, along_m = jp.Fixed([[4, 11, 19, 26]]), np.linspace(0, 30, 300)
drops = jp.Drops(np.column_stack([along_m, np.full(300, 8)])[:, None])

axes = Figure(figsize=(4.5, 3), layout="constrained").add_subplot(xlabel="The user's x (m)", ylabel="Rate (bit/s/Hz)")

for name, method in {"equal shares": fixed, "best shares": jp.Shares(fixed)}.items():
    solution = jp.solve(system, drops, method, "mrc")
    axes.plot(along_m, solution.sum_rate, ".", label=name)
    print(f"{name}: {solution.sum_rate.mean():.2f} bit/s/Hz in the mean, and {solution.sum_rate.min():.2f} at worst")
print("couplings for a user at x = 11 m:", solution.couplings[110, 0].round(2))
axes.legend()
plots.save(axes.figure, "shares.png")
