"""How much rate does it cost to power a harvester?

The question, the room and the harvester's place are from the code at
github.com/WangYi24/WangYi24-RSMA-assisted-PASS-SWIPT, whose room is empty and does not reflect. Reflections make
peaks on which an antenna can sit, so that more power can be asked for.

For a short trial in line of sight, name the drops and the powers in microwatts:

    $ python wireless_power.py 3 0.2
    Line of sight, 0.2 µW: 37.1 bit/s/Hz, 100% feasible
"""

import sys

import jax
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

num_drops = int(sys.argv[1]) if len(sys.argv) > 1 else 24
room = jp.System(2, 20, 10, 3, noise_dbm=-90, power_dbm=40, target_rate=0)
others = {"harvesters": jp.Receivers(points_m=[(15, 5)], height_m=1)}
drops = jp.sample_drops(jax.random.key(0), room, num_drops, 2, user_height_m=1, others=others)
needs_uw = [float(given) for given in sys.argv[2:]] or [0.05, 0.2, 0.35, 0.45, 0.8, 1.2, 1.6]

figure = Figure(figsize=(6, 3.6), layout="constrained")
ax = figure.add_subplot(xlabel="Least harvested power (µW)", ylabel="Sum rate (bit/s/Hz), 0 if infeasible")
curves = [("Line of sight", None, "o-"), ("Multipath", jp.Multipath(reflections=1), "s--")]
for name, propagation, mark in curves[:1] if sys.argv[1:] else curves:
    system, rates = room.replace(propagation=propagation), []
    for need_uw in needs_uw:
        objective = jp.SubjectTo("sum-rate", jp.AtLeast(jp.Harvest(efficiency=0.5), need_uw * 1e-6))
        solution = jp.solve(system, drops, jp.Search(effort=0.5), objective=objective)
        rates.append((solution.sum_rate * solution.feasible).mean())
        print(f"{name}, {need_uw:g} µW: {rates[-1]:.1f} bit/s/Hz, {solution.feasible.mean():.0%} feasible")
    ax.plot(needs_uw, rates, mark, label=name)
ax.legend()
plots.save(figure, "wireless_power.png")
