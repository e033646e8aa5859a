"""One waveguide for each user: who serves whom, and which interference the pillars cut.

It prints:

    $ python discrete_placement.py
    DiamondLayout(radius_m=2.0) bcd-ao: 32.4 bit/s/Hz, 59% feasible
    DiamondLayout(radius_m=2.0) discrete-search: 70.6 bit/s/Hz, 100% feasible
    GridLayout(radius_m=2.0) bcd-ao: 49.0 bit/s/Hz, 77% feasible
    GridLayout(radius_m=2.0) discrete-search: 87.7 bit/s/Hz, 100% feasible
"""

import jax
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

system = jp.System(num_waveguides=6)
figure = Figure(figsize=(12, 5), layout="constrained")
for ax, layout in zip(figure.subplots(1, 2), (jp.DiamondLayout(2.0), jp.GridLayout(2.0)), strict=True):
    drops = jp.sample_drops(jax.random.key(0), system, num_drops=64, num_users=6, layout=layout)
    for method in ("bcd-ao", "discrete-search"):
        solution = jp.solve(system, drops, method, key=jax.random.key(1))
        print(f"{layout} {method}: {solution.sum_rate.mean():.1f} bit/s/Hz, {solution.feasible.mean():.0%} feasible")
    plots.plot_drop(system, drops, solution, ax=ax)
plots.save(figure, "discrete-placement.png")
