"""Do pillars keep a secret?

The secrecy rate against eavesdroppers who pool what they hear is that of Khisti and Wornell, "Secure Transmission With
Multiple Antennas I: The MISOME Wiretap Channel" (IEEE Trans. Inf. Theory, 2010). In line of sight, a search hides the
antennas from the eavesdroppers behind pillars. Reflections go round those pillars, so the antennas must be placed anew.

For a short trial, name the drops and the radii in metres:

    $ python secrecy.py 4 0.7
    Line of sight, pillars of 0.7 m: 7.71 bit/s/Hz
    ...
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

num_drops = int(sys.argv[1]) if len(sys.argv) > 1 else 32
clear = jp.System(2, 20, 10, 3, noise_dbm=-90, power_dbm=10, target_rate=0)
echoing = clear.replace(propagation=jp.Multipath(reflections=1))
secrecy, radii_m = jp.Secrecy(pooled=True), [float(given) for given in sys.argv[2:]] or np.linspace(0.1, 1, 4)

rates = {"Line of sight": [], "The same places, with reflections": [], "Placed for the reflections": []}
for radius_m in radii_m:
    layout, others = jp.RandomLayout(8, radius_m), {"eavesdroppers": jp.Receivers(3, height_m=1)}
    drops = jp.sample_drops(jax.random.key(0), clear, num_drops, 1, layout, user_height_m=1, others=others)
    hidden = jp.solve(clear, drops, jp.Search(effort=0.5), objective=secrecy)
    exposed = jp.evaluate(echoing, drops, hidden.positions, objective=secrecy)
    placed_anew = jp.solve(echoing, drops, jp.Search(effort=0.5), objective=secrecy)
    for name, solution in zip(rates, (hidden, exposed, placed_anew), strict=True):
        rates[name].append(solution.value.mean())
        print(f"{name}, pillars of {radius_m:.1f} m: {rates[name][-1]:.2f} bit/s/Hz")

figure = Figure(figsize=(11, 4.2), layout="constrained")
ax, room_ax = figure.subplots(1, 2, width_ratios=(2, 3))
for (name, means), mark in zip(rates.items(), ("o-", "^:", "s--"), strict=True):
    ax.plot(radii_m, means, mark, label=name)
ax.set(xlabel="Radius of the eight pillars (m)", ylabel="Secrecy rate (bit/s/Hz)", ylim=(0, None))
ax.legend()
plots.plot_drop(clear, drops, hidden, ax=room_ax)
plots.save(figure, "secrecy.png")
