"""The paper's claims, each tested on paired drops under every reading that bears on it."""

import itertools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from jaxpinch.errors import warn
from jaxpinch.study.results import METHOD, sweep_dimensions
from jaxpinch.study.statistics import mean_and_half_width, with_interval
from jaxpinch.study.summary import counted
from .experiments import READINGS

BCD, DDPG, FIXED = "BCD-AO", "WMMSE-DDPG", "WMMSE-fixed"
DISCRETE_BASELINES = ("swap-matching", "random-closest", "hungarian-random", "fix-antenna", "random-random")
ALL_FIXED = (FIXED, "ZF-fixed", "MRC-fixed")
NEGLIGIBLE = 0.005
"""Methods that visit the same placements can differ by a hair in every drop, which no figure would show."""


class Difference(NamedTuple):
    """In mean sum rate, in bit/s/Hz, with half its 95% interval. A claim needs it to be positive."""

    mean: float
    half_width: float

    @classmethod
    def of(cls, values: Float[np.ndarray, "drops ..."]) -> "Difference":
        return cls(*mean_and_half_width(values))

    @property
    def holds(self) -> bool:
        return self.mean - self.half_width > NEGLIGIBLE

    def __str__(self) -> str:
        text = f"{self.mean:+.1f} ± {self.half_width:.1f}" if self.half_width >= 0.25 else with_interval(*self)
        return f"**{text}**" if self.holds else text


class Curves:
    """One sweep. The method `BCD` is whichever has the label `bcd`."""

    def __init__(self, results: xr.Dataset, bcd: str = BCD, infeasible: str | None = None) -> None:
        (self.axis,) = sweep_dimensions(results)
        self.points = results[self.axis].values.tolist()
        self._sum_rate, self._bcd = counted(results, "sum_rate", infeasible).load(), bcd

    def at(self, method: str, point: object) -> np.ndarray:
        return self._sum_rate.sel({METHOD: self._bcd if method == BCD else method, self.axis: point}).values

    def trend(self, method: str, sign: int = 1, over: str | None = None) -> Difference:
        """The change from one end of the sweep to the other, in `method` or in its lead `over` another."""
        start, end = (self.at(method, p) - (self.at(over, p) if over else 0) for p in (self.points[0], self.points[-1]))
        return Difference.of(sign * (end - start))

    def lead(self, method: str, *rivals: str) -> Difference:
        """The least certain lead over any rival at any point."""
        leads = (Difference.of(self.at(method, p) - self.at(rival, p)) for rival in rivals for p in self.points)
        return min(leads, key=lambda lead: lead.mean - lead.half_width)


CLAIMS: dict[str, tuple[str, Callable[[Curves], Difference]]] = {
    "BCD-AO is best at every radius": ("radius", lambda c: c.lead(BCD, *DISCRETE_BASELINES)),
    "Larger pillars raise BCD-AO's sum rate": ("radius", lambda c: c.trend(BCD)),
    "Larger pillars lower the fixed antennas' sum rate": ("radius", lambda c: c.trend("fix-antenna", sign=-1)),
    "The lead over fixed antennas grows with the radius": ("radius", lambda c: c.trend(BCD, over="fix-antenna")),
    "BCD-AO is best at every number of users": ("users", lambda c: c.lead(BCD, *DISCRETE_BASELINES)),
    "BCD-AO's sum rate grows with the users": ("users", lambda c: c.trend(BCD)),
    "Fixed antennas gain less from more users": ("users", lambda c: c.trend(BCD, over="fix-antenna")),
    "WMMSE-DDPG beats grid search": ("obstacles", lambda c: c.lead(DDPG, "WMMSE-grid")),
    "More pillars raise WMMSE-DDPG's sum rate": ("obstacles", lambda c: c.trend(DDPG)),
    "More pillars raise a pinching system's sum rate (`search`)": ("obstacles", lambda c: c.trend("search")),
    "Pinching antennas beat fixed ones": ("obstacles", lambda c: c.lead(DDPG, *ALL_FIXED)),
    "More pillars lower the fixed antennas' sum rate": ("obstacles", lambda c: c.trend(FIXED, sign=-1)),
    "WMMSE-DDPG beats MRC, ZF and fixed antennas at every power": (
        "power",
        lambda c: c.lead(DDPG, "ZF-DDPG", "MRC-DDPG", FIXED),
    ),
    "MRC-DDPG beats every fixed-antenna scheme": ("power", lambda c: c.lead("MRC-DDPG", *ALL_FIXED)),
    "The lead over fixed antennas grows with the power": ("power", lambda c: c.trend(DDPG, over=FIXED)),
}
"""Each claim's experiment, and its test."""

Findings = dict[str, dict[str, Difference]]
"""By claim, and then by reading."""


def findings(results: Mapping[str, xr.Dataset], rewards: Float[np.ndarray, "steps seeds"]) -> Findings:
    """`results` are by scenario, with their training seeds joined."""
    found: Findings = {claim: {} for claim in CLAIMS}
    for (claim, (experiment, test)), reading in itertools.product(CLAIMS.items(), READINGS):
        if name := reading.scenarios.get(experiment):
            try:
                found[claim][reading.name] = test(Curves(results[name], reading.bcd, reading.infeasible))
            except KeyError:
                warn(f"{name}.toml lacks a method that a claim needs, so its cell under {reading.name!r} is empty")
    tenth = max(2, len(rewards) // 10)
    return found | {"The DDPG reward rises": {READINGS[0].name: Difference.of(rewards[-tenth:] - rewards[:tenth])}}


def verdict(by_reading: Mapping[str, Difference]) -> str:
    holding = [name for name, difference in by_reading.items() if difference.holds]
    if not holding:
        return "holds under none tested"
    return "holds as stated" if holding[0] == READINGS[0].name else f"holds under: {'; '.join(holding)}"


def as_markdown(found: Findings) -> str:
    names = [reading.name for reading in READINGS]
    rows = [[claim, verdict(cells), *(str(cells.get(name, "")) for name in names)] for claim, cells in found.items()]
    lines = [["Claim", "Verdict", *names], ["---"] * (2 + len(names)), *rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def against_control(results: Mapping[str, xr.Dataset]) -> str:
    """What the solver's learning adds to trying as many random placements."""
    lines = []
    for reading in READINGS:
        if (name := reading.scenarios.get("obstacles", "obstacles")) != "obstacles" and reading.infeasible is None:
            curves = Curves(results[name])
            leads = (
                f"{Difference.of(curves.at(DDPG, p) - curves.at('random search', p))} with {p}" for p in curves.points
            )
            lines.append(f"- {reading.name}: WMMSE-DDPG less random search is {', '.join(leads)} pillars.\n")
    return "".join(lines)
