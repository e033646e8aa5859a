"""Means and intervals that build up block by block. Drops are independent, and the users of one drop are not."""

import collections
import dataclasses
import math
from collections.abc import Mapping
from typing import Self

import numpy as np
from scipy import special

from .results import METRIC

CONFIDENCE = 0.95
Block = Mapping[str, np.ndarray]


def mean_and_half_width(values: np.ndarray) -> tuple[float, float]:
    """Of (drops,) or (drops, training seeds). Student's intervals over the two axes add in quadrature."""
    table = values.reshape(len(values), -1)
    over_drops, over_seeds = (Moments().add(table.mean(axis=axis)) for axis in (1, 0))
    return over_drops.mean, math.hypot(over_drops.half_width, over_seeds.half_width if table.shape[1] > 1 else 0)


@dataclasses.dataclass
class Moments:
    """Of one number for each drop. Masked drops do not count."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0

    def add(self, values: np.ndarray) -> Self:
        if len(values := np.ma.compressed(values).astype(float)):
            shift = values.mean() - self.mean if self.count else 0
            self.squares += len(values) * (values.var() + shift**2 * self.count / (self.count + len(values)))
            self.count, self.total = self.count + len(values), self.total + float(values.sum())
        return self

    @property
    def mean(self) -> float:
        return self.total / self.count if self.count else math.nan

    @property
    def half_width(self) -> float:
        """Of Student's interval for the mean; NaN for a single drop."""
        if self.count < 2:
            return math.nan
        quantile = special.stdtrit(self.count - 1, (1 + CONFIDENCE) / 2)
        return float(quantile * math.sqrt(self.squares / (self.count - 1) / self.count))

    def interval_of_share(self, least: float = 0.0) -> tuple[float, float]:
        """For numbers from `least` to 1. It holds its level however rare the events are, and with none at all.

        Each end is a quantile of the mean under uniformly random weights, with one more drop at that extreme: Gaffke's
        bound, through a beta distribution of the same moments. For zeros and ones it is Clopper and Pearson's interval.
        """
        span, count = 1 - least, self.count + 1
        mean = (self.mean - least) / span

        def end(extreme: int, level: float) -> float:
            middle = (self.count * mean + extreme) / count
            variance = (self.squares / span**2 + (extreme - mean) ** 2 * self.count / count) / (count * (count + 1))
            if not variance > 0 or not 0 < middle < 1:
                return middle
            size = middle * (1 - middle) / variance - 1
            return float(special.betaincinv(middle * size, (1 - middle) * size, level))

        low, high = end(0, (1 - CONFIDENCE) / 2), end(1, (1 + CONFIDENCE) / 2)
        return min(least + span * low, self.mean), max(least + span * high, self.mean)


class Tally:
    """One method at one point, and its lead over a baseline on the same drops."""

    def __init__(self) -> None:
        self.of: dict[str, Moments] = collections.defaultdict(Moments)
        self.lead: dict[str, Moments] = collections.defaultdict(Moments)
        self.seconds = 0.0

    def add(self, block: Block, baseline: Block | None = None) -> None:
        for name, values in block.items():
            if name in ("value", "sum_rate", "power_w", "feasible", "outage", "upper_bound") or name.startswith(METRIC):
                self.of[name].add(values)
        for name in ("value", "outage") if baseline is not None else ():
            self.lead[name].add(block[name] - baseline[name])  # type: ignore[index]
        self.seconds += float(block.get("seconds", 0))

    @property
    def drops(self) -> int:
        return self.of["feasible"].count

    def uncertainty(self, watched: str) -> float:
        """What `ci_half_width` is compared with, for each choice of `ci_of`."""
        if watched == "value":
            return self.of["value"].half_width
        outage, (low, high) = self.of["outage"].mean, self.of["outage"].interval_of_share()
        farthest = max(high - outage, outage - low)
        return farthest if watched == "outage" else farthest / (outage or math.nan)

    def row(self, has_objective: bool) -> dict[str, float]:
        means = {name: moments.mean for name, moments in self.of.items()}
        row = {"drops": self.drops, "value" if has_objective else "sum_rate": means["value"]}
        row["ci95"] = self.of["value"].half_width
        row |= {name: means[name] for name in ("sum_rate", "power_w") if has_objective}
        row |= {name.removeprefix(METRIC): means[name] for name in sorted(means) if name.startswith(METRIC)}
        row |= {"feasible": means["feasible"]} | _with_interval("outage", self.of["outage"], 0)
        if "upper_bound" in means:
            row["share_of_bound"] = means["sum_rate"] / (means["upper_bound"] or math.nan)
        if self.lead:
            row |= {"difference": self.lead["value"].mean, "difference_ci95": self.lead["value"].half_width}
            row |= _with_interval("outage_difference", self.lead["outage"], -1)
        return row


def _with_interval(name: str, shares: Moments, least: float) -> dict[str, float]:
    low, high = shares.interval_of_share(least)
    return {name: shares.mean, f"{name}_low": low, f"{name}_high": high}


def percent(share: float) -> str:
    """It reads 0.0% or 100.0% only if it is."""
    return f"{share:.{_decimals(100 * min(abs(share), abs(1 - abs(share))), 1)}%}"


def with_interval(mean: float, half_width: float) -> str:
    """A difference to two digits of its interval, however narrow that is."""
    if math.isnan(half_width) or 0 < half_width < 1e-4:
        return f"{mean:+.3g}" + f" ± {half_width:.2g}" * (half_width > 0)
    return f"{mean:+.{_decimals(half_width, 1)}f} ± {half_width:.{_decimals(half_width, 1)}f}"


def _decimals(small: float, at_least: int) -> int:
    """Enough to show two digits of a small number."""
    return max(at_least, 1 - math.floor(math.log10(small))) if 0 < small < math.inf else at_least
