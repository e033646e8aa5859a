"""How drops count: an infeasible one as it is, as zero or not at all, and a user as in outage or not.

Files always hold the real rates.
"""

import json
from collections.abc import Mapping

import numpy as np
import xarray as xr

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.objectives.localisation import Localisation
from jaxpinch.objectives.rates import MinPower
from jaxpinch.radio.rates import in_outage
from jaxpinch.study.migrations import served_steps
from jaxpinch.study.results import METRIC

INFEASIBLE = ("real", "zero", "omit")
NO_ZERO_WATTS = (
    "infeasible = 'zero' cannot go with 'min-power' or 'localisation', where 0 W or 0 m² is the best result of all"
)
_COSTS = {"min-power": MinPower.title, "localisation": Localisation.title}
"""Where low is good, a drop that cannot be served has only a stand-in, which would swamp the mean."""
_COST_METRICS = ("crb_m2", "power_w_")
_TOTALS = ("sum_rate", "value", "rates")


def counted_block(block: Mapping[str, np.ndarray], infeasible: str | None, is_cost: bool) -> dict[str, np.ndarray]:
    """A chunk as it counts, with a mask on what is left out. In a walk, each step counts on its own."""

    def one(name: str, values: np.ndarray) -> np.ndarray:
        rule = rule_for(name.removeprefix(METRIC), infeasible, is_cost)
        if rule == "real" or values.ndim != 1:
            return values
        over_time = block.get(f"{name}_over_time")
        steps, served = (
            (values[:, None], block["feasible"][:, None]) if over_time is None else (over_time, served_steps(block))
        )
        return (np.where(served, steps, 0) if rule == "zero" else np.ma.array(steps, mask=~served)).mean(axis=1)

    return {name: one(name, values) for name, values in block.items()}


def counted(results: xr.Dataset, name: str, infeasible: str | None) -> xr.DataArray:
    """One variable of `results` as it counts, with NaN for what is left out. Without a choice, the study's holds."""
    total, infeasible, is_cost = name.removesuffix("_over_time"), choice_of(results, infeasible), has_cost(results)
    if total == "value" and infeasible == "zero" and is_cost.any():
        raise InputError(NO_ZERO_WATTS)
    if (rule := rule_for(total, infeasible, bool(is_cost.any()))) == "real":
        return results[name]
    has_steps = f"{total}_over_time" in results
    steps, served = (
        (results[f"{total}_over_time"], served_steps(results)) if has_steps else (results[name], results["feasible"])
    )
    if rule_for(total, infeasible, False) == "real":  # A sweep may mix costs with other objectives.
        served = served | ~is_cost
    steps = steps * served if rule == "zero" else steps.where(served)
    return steps.mean("step") if has_steps and name == total else steps


def rule_for(name: str, infeasible: str | None, is_cost: bool) -> str:
    """What an infeasible drop counts for in this variable."""
    if name in ("feasible", "outage") or infeasible == "real":
        return "real"
    if infeasible == "omit" or (infeasible is None and is_cost) or name.startswith(_COST_METRICS):
        return "omit"
    return "zero" if infeasible == "zero" and name in _TOTALS else "real"


def choice_of(results: xr.Dataset, infeasible: str | None) -> str | None:
    infeasible = infeasible or json.loads(results.attrs.get("scenario", "{}")).get("infeasible")
    if infeasible is not None:
        checks.choice("choice of infeasible", infeasible, INFEASIBLE)
    return infeasible


def has_cost(results: xr.Dataset) -> xr.DataArray:
    """Whether low values are good, at each point."""
    if "objective" in results.coords:
        return results["objective"].isin(list(_COSTS))
    return xr.DataArray("value" in results and results["value"].attrs.get("long_name") in _COSTS.values())


def with_outage_at(results: xr.Dataset, outage_rate: float | None) -> xr.Dataset:
    """With the users below this rate as those in outage."""
    if outage_rate is None:
        return results
    if "step" in results.dims:
        raise InputError("a walk keeps only each user's mean rate, so set outage_rate in its scenario and run it again")
    rates, outage_rate = results["rates"], checks.number("outage_rate", outage_rate, at_least=0)
    return results.assign(outage=xr.apply_ufunc(in_outage, rates, outage_rate).where(rates.notnull()).mean("user"))
