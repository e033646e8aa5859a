"""The paper's figures that are drawn from sweeps, with its readings side by side."""

from collections.abc import Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from jaxpinch.study.results import METHOD
from .curves import plot_curves
from .style import line_style

Panel = tuple[xr.Dataset, dict[str, Any]]
"""Results, and the arguments of `plot_curves` for them."""


def sweep_figures(results: Mapping[str, xr.Dataset]) -> dict[str, Figure]:
    """`results` are by scenario, with their training seeds joined."""

    def discrete(name: str) -> dict[str, Panel]:
        return {
            "Real rates": (results[name], {}),
            "Infeasible drops as 0": (results[name], {"infeasible": "zero"}),
            "Feasible share": (results[name], {"y": "feasible"}),
        }

    def continuous(name: str, *left_out: str) -> dict[str, Panel]:
        titles = {"": "DDPG as a policy", "-solver": "DDPG as a solver", "-noise": "Solver, −60 dBm"}
        return {title: (_without(results[name + suffix], left_out), {}) for suffix, title in titles.items()}

    weak = ("MRC-DDPG", "MRC-grid", "Random-")
    return {
        "radius": _side_by_side(discrete("radius")),
        "users": _side_by_side(discrete("users") | {"Real rates, K = 6": (results["users-six-waveguides"], {})}),
        "ddpg-and-grid": _side_by_side(continuous("obstacles", "-fixed", *weak)),
        "pinching-and-fixed": _side_by_side(continuous("obstacles", "WMMSE-grid", "ZF-grid", "search", "policy")),
        "power": _side_by_side(continuous("power")),
    }


def _without(results: xr.Dataset, parts: tuple[str, ...]) -> xr.Dataset:
    return results.sel({METHOD: [name for name in results[METHOD].values if not any(part in name for part in parts)]})


def _side_by_side(panels: Mapping[str, Panel]) -> Figure:
    """A method looks the same in every panel, and one legend serves all."""
    figure = Figure(figsize=(3.6 * len(panels), 4.3), layout="constrained")
    labels = list(dict.fromkeys(label for results, _ in panels.values() for label in results[METHOD].values))
    lines = {}
    for ax, (title, (results, arguments)) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        plot_curves(results, ax=ax, **arguments)
        for line, band, label in zip(ax.lines, ax.collections, results[METHOD].values, strict=True):
            line.set(**line_style(labels.index(label)))
            band.set_color(line.get_color())
            lines[label] = line
        ax.set_title(title, fontsize=10)
        ax.legend().remove()
    figure.legend(
        lines.values(), lines, loc="outside lower center", ncols=5, frameon=False, fontsize=8, handlelength=3.5
    )
    return figure
