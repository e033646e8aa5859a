"""Pictures of a scenario's first drop, at the first point of its sweep."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpinch.engine import on_cpu
from jaxpinch.engine.batching import MOST_TAKEN_SINGLY
from jaxpinch.errors import InputError
from jaxpinch.placement.baselines.simple import Closest
from jaxpinch.placement.solve import solve
from jaxpinch.study.chunks import BLOCK_DROPS
from jaxpinch.study.entries import Entry
from jaxpinch.study.results import DROP, METHOD, sweep_dimensions
from jaxpinch.study.scenario import Scenario
from jaxpinch.study.setups import Setup, first_setup
from jaxpinch.study.sweeps import axes_of, point_of
from .animation import save_animation
from .floor import room_size_in
from .room import plot_blockage, plot_coverage, plot_drop
from .style import figure_and_axes, plain_text


def plot_first_drop(scenario: Scenario) -> Figure:
    setup = first_setup(scenario)
    return _plot_entry(setup, _drawable(setup), None)


def plot_each_method(scenario: Scenario) -> Figure:
    """The first drop as each method solves it, side by side."""
    setup = first_setup(scenario)
    width_in, height_in = room_size_in(setup.system)
    figure = Figure(figsize=(width_in * len(setup.entries), height_in), layout="constrained")
    for index, entry in enumerate(setup.entries):
        _plot_entry(setup, entry, figure.add_subplot(1, len(setup.entries), index + 1))
    return figure


def _plot_entry(setup: Setup, entry: Entry, ax: Axes | None) -> Figure:
    figure, ax = figure_and_axes(ax, room_size_in(setup.system))
    # Enough drops to share the program that the study compiled.
    drops = setup.drops(0, min(setup.point.num_drops, MOST_TAKEN_SINGLY + 1 if on_cpu() else BLOCK_DROPS))
    plot_drop(setup.system, drops, setup.solve(entry, drops), ax=ax)
    ax.set_title(f"{plain_text(entry.label)}: {ax.get_title().replace('Sum', 'sum')}", fontsize=10)
    return figure


def at_first_point(scenario: Scenario, results: xr.Dataset) -> Scenario:
    """The scenario at the first point, and with the methods, that remain in `results`."""
    point = point_of(scenario, tuple(np.ravel(results[axis.name]).tolist()[0] for axis in axes_of(scenario)))
    kept = [table for table in point.methods if str(table.get("label", table["name"])) in results[METHOD].values]
    return point.model_copy(update={"methods": kept})


def plot_first_coverage(scenario: Scenario) -> Figure:
    setup = first_setup(scenario)
    return plot_coverage(setup.system, setup.drops(0, 1))


def plot_first_blockage(scenario: Scenario, results: xr.Dataset | None) -> Figure:
    """With the antennas where `results` has them, or else where `closest` puts them."""
    setup = first_setup(scenario)
    (label, method, *_), drops, system = _drawable(setup), setup.drops(0, 1), setup.system
    if results is not None and label in results[METHOD].values and method.positions_mean == "distances":
        first = dict.fromkeys([*sweep_dimensions(results), DROP], 0)
        stored = results["positions"].sel({METHOD: label}).isel(first).values
        positions = stored[np.isfinite(stored)].reshape(system.position_shape)
    else:
        label, positions = "closest", np.asarray(solve(system, drops, "closest", "mrc").positions[0])
    figure = plot_blockage(system, drops, positions)
    figure.axes[0].set_title(f"Antennas where {plain_text(label)} puts them in the first drop", fontsize=10)
    return figure


def animate_first_drop(scenario: Scenario, path: Path) -> None:
    setup = first_setup(scenario)
    if setup.motion is None:
        raise InputError("an animation needs a scenario with a [motion] table")
    drops = setup.drops(0, 1)
    save_animation(setup.system, drops, setup.rollout(_drawable(setup), drops), path)


def _drawable(setup: Setup) -> Entry:
    """The first method that puts antennas at one set of points on the waveguides."""
    on_waveguides = (entry for entry in setup.entries if entry.method.positions_mean in ("distances", "candidates"))
    return next(on_waveguides, Entry("closest", Closest(), setup.entries[0].beamformer))
