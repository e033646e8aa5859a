"""Waveguides before and after a design."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxpinch.plots import floor
from jaxpinch.scene.drops import one_drop
from jaxpinch.study.designing import Design

MOST_DOTS = 3000


def plot_design(design: Design, titles: tuple[str, str]) -> Figure:
    """Each dot is a user of the drops that it was scored on."""
    panels = (design.before, design.after)
    width_in, height_in = floor.room_size_in(design.before[0])
    figure = Figure(figsize=(1.8 * width_in, 0.85 * height_in), layout="compressed")
    users = np.reshape(design.drops.users, (-1, 2))[:MOST_DOTS]
    rates = [np.ravel(solution.rates)[:MOST_DOTS] for _, solution in panels]
    scale = Normalize(*np.quantile(rates, [0.02, 0.98]))
    for ax, (system, _), colours, title in zip(figure.subplots(1, 2), panels, rates, titles, strict=True):
        dots = ax.scatter(*users.T, c=colours, s=7 if len(users) > 300 else 30, norm=scale, linewidths=0, zorder=2)
        floor.draw_floor(ax, system, one_drop(design.drops).obstacles, over_map=True)
        ax.set_title(title, fontsize=10)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False, fontsize=8)
    figure.colorbar(dots, ax=figure.axes, label="A user's rate (bit/s/Hz)", extend="both", pad=0.02)
    return figure
