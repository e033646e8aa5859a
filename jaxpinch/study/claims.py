"""The paper's claims, each tested on paired drops."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jaxpinch.study.results import METHOD, sweep_dimensions
from jaxpinch.study.statistics import Tally

PAPERS_DISCRETE_BASELINES = ("swap-matching", "random-closest", "hungarian-random", "fix-antenna", "random-random")


class Finding(NamedTuple):
    """A claim that a difference in mean sum rate, in bit/s/Hz, is positive."""

    claim: str
    compared: str
    difference: Tally

    @property
    def verdict(self) -> str:
        if abs(self.difference.mean) > self.difference.half_width:
            return "holds" if self.difference.mean > 0 else "does not hold"
        return "not shown"


class Curves:
    def __init__(self, results: xr.Dataset) -> None:
        (self.axis,) = sweep_dimensions(results)
        self.points = results[self.axis].values.tolist()
        self._sum_rate = results["sum_rate"].load()

    def at(self, method: str, point: Any) -> np.ndarray:
        return self._sum_rate.sel({METHOD: method, self.axis: point}).values

    def trend(self, claim: str, method: str, sign: int = 1, over: str | None = None) -> Finding:
        """The change from one end of the sweep to the other, in `method` or in its lead `over` another."""
        start, end = (self.points[0], self.points[-1])[::sign]

        def value(point: Any) -> np.ndarray:
            return self.at(method, point) - (self.at(over, point) if over else 0)

        subject = f"{method} − {over}" if over else method
        return Finding(claim, f"{subject}, {self.axis} {end:g} against {start:g}", Tally.of(value(end) - value(start)))

    def lead(self, claim: str, method: str, rivals: tuple[str, ...]) -> Finding:
        """The smallest lead over any rival at any point."""
        leads = [
            Finding(
                claim,
                f"{method} − {rival}, {self.axis} {point:g}",
                Tally.of(self.at(method, point) - self.at(rival, point)),
            )
            for rival in rivals
            for point in self.points
        ]
        return min(leads, key=lambda finding: finding.difference.mean)


def findings(results: Mapping[str, xr.Dataset], rewards: Float[Array, " steps"]) -> Iterator[Finding]:
    radius, users, obstacles, power = (Curves(results[name]) for name in ("radius", "users", "obstacles", "power"))
    ddpg, fixed = "WMMSE-DDPG", "WMMSE-fixed"
    yield radius.lead("BCD-AO is best at every radius", "bcd-ao", PAPERS_DISCRETE_BASELINES)
    yield radius.trend("Larger pillars raise BCD-AO's sum rate", "bcd-ao")
    yield radius.trend("Larger pillars lower the fixed antennas' sum rate", "fix-antenna", sign=-1)
    yield radius.trend("The lead over fixed antennas grows with the radius", "bcd-ao", over="fix-antenna")
    yield users.lead("BCD-AO is best at every number of users", "bcd-ao", PAPERS_DISCRETE_BASELINES)
    yield users.trend("BCD-AO's sum rate grows with the users", "bcd-ao")
    yield users.trend("Fixed antennas gain less from more users", "bcd-ao", over="fix-antenna")
    tenth = max(2, len(rewards) // 10)
    yield Finding(
        "The DDPG reward rises",
        "last tenth of the steps against the first",
        Tally.of(np.asarray(rewards[-tenth:] - rewards[:tenth])),
    )
    yield obstacles.lead("WMMSE-DDPG beats grid search", ddpg, ("WMMSE-grid",))
    yield obstacles.trend("More pillars raise WMMSE-DDPG's sum rate", ddpg)
    yield obstacles.trend("More pillars raise a pinching system's sum rate", "search")
    yield obstacles.lead("Pinching antennas beat fixed ones", ddpg, (fixed, "ZF-fixed", "MRC-fixed"))
    yield obstacles.trend("More pillars lower the fixed antennas' sum rate", fixed, sign=-1)
    yield power.lead("WMMSE-DDPG beats MRC, ZF and fixed antennas at every power", ddpg, ("ZF-DDPG", "MRC-DDPG", fixed))
    yield power.lead("MRC-DDPG beats every fixed-antenna scheme", "MRC-DDPG", (fixed, "ZF-fixed", "MRC-fixed"))
    yield power.trend("The lead over fixed antennas grows with the power", ddpg, over=fixed)


def as_markdown(found: Iterator[Finding]) -> str:
    rows = [
        f"| {f.claim} | {f.verdict} | {f.compared} | {f.difference.mean:+.2f} ± {f.difference.half_width:.2f} |\n"
        for f in found
    ]
    return "| Claim | Verdict | Compared | Difference (bit/s/Hz) |\n|---|---|---|---|\n" + "".join(rows)
