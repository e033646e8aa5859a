"""Pictures of a scenario's first drop, at the first point of its sweep."""

from pathlib import Path

from matplotlib.figure import Figure

from jaxpinch.errors import InputError
from jaxpinch.placement.conventional import TDMA, ConventionalArray
from jaxpinch.placement.rollout import rollout
from jaxpinch.placement.solve import solve
from jaxpinch.plots.animation import save_animation
from jaxpinch.plots.room import plot_drop
from jaxpinch.plots.style import plain_text
from jaxpinch.study.scenario import Scenario
from jaxpinch.study.setups import Entry, Setup, first_setup


def plot_first_drop(scenario: Scenario) -> Figure:
    setup = first_setup(scenario)
    label, method, beamformer = _drawable(setup)
    drops = setup.drops(0, 1)
    figure = plot_drop(setup.system, drops, solve(setup.system, drops, method, beamformer, key=setup.key))
    figure.axes[0].set_title(f"{plain_text(label)}: {figure.axes[0].get_title().replace('Sum', 'sum')}", fontsize=10)
    return figure


def animate_first_drop(scenario: Scenario, path: Path) -> None:
    setup = first_setup(scenario)
    if setup.motion is None:
        raise InputError("an animation needs a scenario with a [motion] table")
    _, method, beamformer = _drawable(setup)
    drops = setup.drops(0, 1)
    walk = rollout(setup.system, drops, method, beamformer, motion=setup.motion, key=setup.key)
    save_animation(setup.system, drops, walk, path)


def _drawable(setup: Setup) -> Entry:
    """The first method that puts antennas at one set of points on the waveguides."""
    on_waveguides = (entry for entry in setup.entries if not isinstance(entry.method, TDMA | ConventionalArray))
    return next(on_waveguides, Entry("closest", "closest", setup.entries[0].beamformer))
