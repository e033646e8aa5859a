"""The paper's experiments again, in a concrete room beside its own."""

import functools

import numpy as np
from matplotlib.figure import Figure

import jaxpinch as jp
from benchmarks.harness import FIGURES, KEY, table
from jaxpinch.paper.claims import Difference
from jaxpinch.plots import style

MODELS = {"Line of sight": None, "Concrete room": jp.Multipath()}
DROPS = 96
RADII_M, PILLARS = (0.5, 1.5, 2.5), (2, 8)
METHODS = {
    "BCD-AO": (jp.BCDAO(start="feasible", rule="printed"), "wmmse"),
    "discrete-search": ("discrete-search", "wmmse"),
    "swap-matching": ("swap-matching", "wmmse"),
    "fix-antenna": ("fix-antenna", "wmmse"),
    "search": ("search", "wmmse"),
    "grid": ("grid", "wmmse"),
    "grid with MRC": ("grid", "mrc"),
    "fixed": ("fixed", "wmmse"),
}


@functools.cache
def sum_rates(model, name, size, layout, power_dbm=30):
    system = jp.System(size, propagation=MODELS[model], power_dbm=power_dbm)
    found = jp.solve(system, jp.sample_drops(KEY, system, DROPS, size, layout), *METHODS[name], key=KEY)
    means = f"{found.sum_rate.mean():.1f} bit/s/Hz, {found.feasible.mean():.0%} feasible"
    print(f"{model}, {name}, K = {size}, {layout}, {power_dbm} dBm: {means}", flush=True)
    return np.asarray(found.sum_rate)


def discrete(model, name, radius_m=2.5, size=6):
    return sum_rates(model, name, size, jp.GridLayout(radius_m))


def continuous(model, name, count=8, power_dbm=30):
    return sum_rates(model, name, 4, jp.RandomLayout(count, 1.0), power_dbm)


def differences(model):
    def by_radius(name):
        return discrete(model, name) - discrete(model, name, RADII_M[0])

    def by_count(name):
        return continuous(model, name) - continuous(model, name, PILLARS[0])

    def lead(power_dbm):
        return continuous(model, "search", 8, power_dbm) - continuous(model, "fixed", 8, power_dbm)

    return {
        "Larger pillars raise BCD-AO's sum rate": by_radius("BCD-AO"),
        "Larger pillars raise `discrete-search`'s": by_radius("discrete-search"),
        "BCD-AO beats fixed antennas": discrete(model, "BCD-AO") - discrete(model, "fix-antenna"),
        "That lead grows with the radius": by_radius("BCD-AO") - by_radius("fix-antenna"),
        "BCD-AO beats swap matching": discrete(model, "BCD-AO") - discrete(model, "swap-matching"),
        "BCD-AO's sum rate grows from 2 to 6 users": discrete(model, "BCD-AO") - discrete(model, "BCD-AO", size=2),
        "More pillars raise the sum rate with WMMSE": by_count("search"),
        "More pillars raise it with MRC": by_count("grid with MRC"),
        "More pillars lower the fixed antennas' sum rate": -by_count("fixed"),
        "Pinching antennas beat fixed ones": lead(30),
        "That lead grows from 10 to 30 dBm": lead(30) - lead(10),
        "A finer search beats the grid": continuous(model, "search") - continuous(model, "grid"),
    }


def conclusions():
    found = [differences(model) for model in MODELS]
    rows = [[claim, *(Difference.of(one[claim]) for one in found)] for claim in found[0]]
    table("The paper's conclusions under reflections", ["Conclusion", *MODELS], rows)
    figure = Figure(figsize=(7.4, 3.6), layout="constrained")
    for ax, model in zip(figure.subplots(1, 2, sharey=True), MODELS, strict=True):
        for index, name in enumerate(("discrete-search", "BCD-AO", "fix-antenna")):
            means, half_widths = zip(*(Difference.of(discrete(model, name, r)) for r in RADII_M), strict=True)
            ax.errorbar(RADII_M, means, half_widths, capsize=3, label=name, **style.line_style(index))
        ax.set(title=model, xlabel="Pillar radius (m)", xticks=RADII_M)
        ax.grid(alpha=0.3)
    figure.axes[0].set(ylabel="Sum rate (bit/s/Hz)", ylim=(0, None))
    figure.axes[1].legend(frameon=False)
    style.save(figure, FIGURES / "reflections.png")
