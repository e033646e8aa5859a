"""What an infeasible drop counts for: its real rates, or zero. Files always hold the real ones."""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxpinch.engine import checks

INFEASIBLE = ("real", "zero")


def counted_block(block: Mapping[str, np.ndarray], infeasible: str | None) -> Mapping[str, np.ndarray]:
    """A chunk, with its `sum_rate` as it counts. In a walk, each step counts on its own."""
    if infeasible != "zero":
        return block
    if "sum_rate_over_time" in block:
        return {**block, "sum_rate": (block["sum_rate_over_time"] * (block["outage_over_time"] == 0)).mean(axis=1)}
    return {**block, "sum_rate": block["sum_rate"] * block["feasible"]}


def counted(results: xr.Dataset, name: str, infeasible: str | None) -> xr.DataArray:
    """One variable of `results` as it counts. Without a choice, the study's own holds."""
    if not counts_as_zero(results, infeasible) or "rate" not in name:
        return results[name]
    if "sum_rate_over_time" not in results or name == "rates":
        return results[name] * results["feasible"]
    over_time = results["sum_rate_over_time"] * (results["outage_over_time"] == 0)
    return over_time.mean("step") if name == "sum_rate" else over_time


def counts_as_zero(results: xr.Dataset, infeasible: str | None) -> bool:
    if infeasible is None:
        infeasible = json.loads(results.attrs.get("scenario", "{}")).get("infeasible", "real")
    checks.choice("choice of infeasible", infeasible, INFEASIBLE)
    return infeasible == "zero"
