"""What an infeasible drop counts for: its real rates, or zero. Files always hold the real ones."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.objectives.localisation import Localisation
from jaxpinch.objectives.rates import MinPower

INFEASIBLE = ("real", "zero")
NO_ZERO_WATTS = (
    "infeasible = 'zero' cannot go with 'min-power' or 'localisation', where 0 W or 0 m² is the best result of all"
)
_LOW_IS_GOOD = {MinPower.title, Localisation.title}
_TOTALS = ("sum_rate", "value")


def counted_block(block: Mapping[str, np.ndarray], infeasible: str | None) -> Mapping[str, np.ndarray]:
    """A chunk, with its `sum_rate` and `value` as they count. In a walk, each step counts on its own."""
    if infeasible != "zero":
        return block
    if "outage_over_time" in block:
        served = _served(block)
        return {**block, **{name: np.where(served, block[f"{name}_over_time"], 0).mean(axis=1) for name in _TOTALS}}
    return {**block, **{name: np.where(block["feasible"], block[name], 0) for name in _TOTALS}}


def counted(results: xr.Dataset, name: str, infeasible: str | None) -> xr.DataArray:
    """One variable of `results` as it counts. Without a choice, the study's own holds."""
    total = name.removesuffix("_over_time")
    if not counts_as_zero(results, infeasible) or total not in (*_TOTALS, "rates"):
        return results[name]
    if total == "value" and set(results["value"].attrs.get("long_name", "").split(", ")) & _LOW_IS_GOOD:
        raise InputError(NO_ZERO_WATTS)
    if "outage_over_time" not in results or name == "rates":
        return results[name] * results["feasible"]
    over_time = results[f"{total}_over_time"] * _served(results)
    return over_time.mean("step") if name == total else over_time


def _served(walk: Any) -> Any:
    """Whether each step meets the target and any limits."""
    return (walk["outage_over_time"] == 0) & ("excess_over_time" not in walk or walk["excess_over_time"] == 0)


def counts_as_zero(results: xr.Dataset, infeasible: str | None) -> bool:
    if infeasible is None:
        infeasible = json.loads(results.attrs.get("scenario", "{}")).get("infeasible", "real")
    checks.choice("choice of infeasible", infeasible, INFEASIBLE)
    return infeasible == "zero"
