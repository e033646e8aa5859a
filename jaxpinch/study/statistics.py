"""Means and intervals that build up block by block."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from jaxpinch.study.results import METRIC

CONFIDENCE = 0.95


def mean_and_half_width(values: np.ndarray) -> tuple[float, float]:
    """Of (drops,) or (drops, training seeds). Student's intervals over the two axes add in quadrature."""
    table = values.reshape(len(values), -1)
    over_drops, over_seeds = (Tally.of(table.mean(axis=axis)).half_width for axis in (1, 0))
    return float(table.mean()), math.hypot(over_drops, over_seeds if table.shape[1] > 1 else 0)


@dataclasses.dataclass
class Tally:
    """One method at one point. `mean` and `squares` are of the objective's value."""

    drops: int = 0
    mean: float = 0.0
    squares: float = 0.0
    feasible: int = 0
    outage: float = 0.0
    seconds: float = 0.0
    sum_rate: float = 0.0
    power_w: float = 0.0
    upper_bound: float | None = None
    metrics: dict[str, float] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, values: np.ndarray) -> "Tally":
        return cls(len(values), float(values.mean()), float(len(values) * values.var()))

    def add(self, block: Mapping[str, np.ndarray]) -> None:
        values = block["value"].astype(float)
        total, shift = self.drops + len(values), values.mean() - self.mean
        self.squares += len(values) * (values.var() + shift**2 * self.drops / total)
        self.mean += shift * len(values) / total
        self.drops = total
        self.feasible += int(block["feasible"].sum())
        self.outage += float(block["outage"].sum())
        self.sum_rate += float(block["sum_rate"].sum(dtype=float))
        self.power_w += float(block["power_w"].sum(dtype=float))
        if "upper_bound" in block:
            self.upper_bound = (self.upper_bound or 0) + float(block["upper_bound"].sum(dtype=float))
        for name in sorted(name for name in block if name.startswith(METRIC)):
            self.metrics[name] = self.metrics.get(name, 0) + float(block[name].sum(dtype=float))
        self.seconds += float(block.get("seconds", 0))

    @property
    def half_width(self) -> float:
        """Of Student's interval for the mean; NaN for a single drop."""
        if self.drops < 2:
            return math.nan
        quantile = special.stdtrit(self.drops - 1, (1 + CONFIDENCE) / 2)
        return float(quantile * math.sqrt(self.squares / (self.drops - 1) / self.drops))

    def row(self, has_objective: bool) -> dict[str, float]:
        others = {"sum_rate": self.sum_rate / self.drops, "power_w": self.power_w / self.drops}
        return {
            "drops": self.drops,
            "value" if has_objective else "sum_rate": self.mean,
            "ci95": self.half_width,
            **(others if has_objective else {}),
            **{name.removeprefix(METRIC): total / self.drops for name, total in self.metrics.items()},
            "feasible": self.feasible / self.drops,
            "outage": self.outage / self.drops,
        } | ({} if self.upper_bound is None else {"share_of_bound": self.sum_rate / (self.upper_bound or math.nan)})
