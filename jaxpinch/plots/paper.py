"""The paper's figures that are drawn from sweeps."""

from collections.abc import Mapping

import xarray as xr
from matplotlib.figure import Figure

from jaxpinch.plots.curves import plot_curves
from jaxpinch.study.results import DROP, METHOD


def sweep_figures(results: Mapping[str, xr.Dataset]) -> dict[str, Figure]:
    obstacles = results["obstacles"]

    def without(*endings: str) -> xr.Dataset:
        return obstacles.sel(method_name=[name for name in obstacles[METHOD].values if not name.endswith(endings)])

    return {
        "radius": _with_feasible_share(results["radius"]),
        "users": _with_feasible_share(results["users"]),
        "ddpg-and-grid": _with_close_up(without("-fixed")),
        "pinching-and-fixed": _with_close_up(without("-grid", "Random-DDPG")),
        "power": plot_curves(results["power"]),
    }


def _with_feasible_share(results: xr.Dataset) -> Figure:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    plot_curves(results, "sum_rate", ax=left)
    plot_curves(results, "feasible", ax=right)
    left.legend().remove()
    return figure


def _with_close_up(results: xr.Dataset) -> Figure:
    """MRC and random beams are so far below that they would squeeze the other curves together."""
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    for ax in (left, right):
        plot_curves(results, ax=ax)
    means = results["sum_rate"].mean(DROP).values
    upper = means[means > means.max() / 3]
    right.set(ylim=(upper.min() - 3, upper.max() + 2), title="Close-up")
    left.legend().remove()
    return figure
