"""A planner's question: how many waveguides until 95% of drops give every user the target rate?

The conventional array at the centre of the ceiling gets as many antennas as there are waveguides.

For a short trial on few drops, name the counts of waveguides:

    $ python warehouse.py 3
    method          closest  conventional-array  search
    num_waveguides
    3                   0.5                 0.0     1.0
    search: 3
    closest: more than 3
    conventional-array: more than 3
"""

import sys
from pathlib import Path

import jax
from matplotlib.figure import Figure

import jaxpinch as jp
from jaxpinch import plots

HERE = Path(__file__).parent
counts = [int(count) for count in sys.argv[1:]]
scenario = jp.load_scenario(HERE / "warehouse.toml", {"drops": 20, "sweep.num_waveguides": counts} if counts else {})
summary = jp.run_study(scenario, "warehouse.nc", overwrite=True)
print(summary.pivot(index="num_waveguides", columns="method", values="feasible"))

enough = summary[summary.feasible >= 0.95].groupby("method").num_waveguides.min()
for method in summary.method.unique():
    print(f"{method}: {enough.get(method, f'more than {summary.num_waveguides.max()}')}")

needed = int(enough.get("search", summary.num_waveguides.max()))
system = jp.System(**scenario.system | {"num_waveguides": needed, "propagation": jp.Multipath()})
room = jp.sample_drops(jax.random.key(0), system, 1, 1, jp.load_obstacles(HERE / "warehouse.csv"), user_height_m=1.2)
figure = Figure(figsize=(12.5, 3.9), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=(1.5, 1))
plots.plot_coverage(system, room, ax=left)
plots.plot_curves(jp.load_results("warehouse.nc"), "feasible", ax=right)
right.axhline(95, color="black", linewidth=0.8)
plots.save(figure, "warehouse.png")
