"""How much rate does it cost to locate a target more finely?

The trade is that of Mao, Lu, Xu, Ai, Dobre and Niyato, "Multi-Waveguide Pinching Antennas for ISAC"
(arXiv:2505.24307), who limit the radar SNR in line of sight. Here the limit is the Cramér-Rao bound on the target's
place, the room has pillars, and then it reflects. The bound takes the room as known, so echoes add angles of view.

For a short trial in line of sight, name the drops and the errors in millimetres:

    $ python sensing.py 3 30
    Line of sight, 30 mm: 26.6 bit/s/Hz, 100% feasible
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

num_drops = int(sys.argv[1]) if len(sys.argv) > 1 else 24
room = jp.System(3, 20, 10, 3, noise_dbm=-90, power_dbm=20, target_rate=0)
others = {"targets": jp.Receivers(1, height_m=1)}
drops = jp.sample_drops(jax.random.key(0), room, num_drops, 2, jp.RandomLayout(3, 0.5), user_height_m=1, others=others)
bound = jp.Localisation(receivers_m=[(1, 1), (19, 1), (10, 9)], noise_dbm=-100)
errors_mm = [float(given) for given in sys.argv[2:]] or np.geomspace(1, 100, 5)

figure = Figure(figsize=(6, 3.6), layout="constrained")
ax = figure.add_subplot(xscale="log", xlabel="Most error in the target's place (mm)")
ax.set(ylabel="Sum rate (bit/s/Hz), 0 if infeasible")
curves = [("Line of sight", None, "o-"), ("Multipath", jp.Multipath(reflections=1), "s--")]
for name, propagation, mark in curves[:1] if sys.argv[1:] else curves:
    system, rates = room.replace(propagation=propagation), []
    for error_mm in errors_mm:
        objective = jp.SubjectTo("sum-rate", jp.AtMost(bound, (error_mm / 1000) ** 2))
        solution = jp.solve(system, drops, jp.Search(effort=0.5), objective=objective)
        rates.append((solution.sum_rate * solution.feasible).mean())
        print(f"{name}, {error_mm:.0f} mm: {rates[-1]:.1f} bit/s/Hz, {solution.feasible.mean():.0%} feasible")
    ax.plot(errors_mm, rates, mark, label=name)
ax.legend()
plots.save(figure, "sensing.png")
