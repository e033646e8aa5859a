"""Means and intervals of saved results, and how drops count in them.

An infeasible drop counts as it is, as zero or not at all.

Files always hold the real rates.
"""

import itertools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpinch.channels import in_outage
from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.objectives.rates import MinPower
from jaxpinch.objectives.sensing import Localisation
from .migrations import served_steps
from .results import DROP, METHOD, METRIC, SELECTABLE_NAMES, has_objective, metric_names, sweep_dimensions
from .statistics import Block, Tally

SUMMARY_BLOCK_DROPS = 2**16
_AS_THEY_ARE = ("sum_rate", "feasible", "outage", "upper_bound")

INFEASIBLE = ("real", "zero", "omit")
NO_ZERO_WATTS = (
    "infeasible = 'zero' cannot go with 'min-power' or 'localisation', where 0 W or 0 m² is the best result of all"
)
_COSTS = {"min-power": MinPower.title, "localisation": Localisation.title}
"""Where low is good, a drop that cannot be served has only a stand-in, which would swamp the mean."""
_COST_METRICS = ("crb_m2", "power_w_")
_TOTALS = ("sum_rate", "value", "rates")


def summarize(
    results: xr.Dataset, *, infeasible: str | None = None, baseline: str | None = None, outage_rate: float | None = None
) -> pd.DataFrame:
    """A row for each point and method.

    Its columns are the swept settings, `method`, `drops`, the mean `sum_rate`, `ci95` (half the width of its 95%
    interval), the `feasible` share of drops, and the share of users in `outage` with its 95% interval from
    `outage_low` to `outage_high`. A study with an objective also has the mean `value` and `power_w`, and its `ci95` is
    that of the value. With other receivers or limits, it has the mean of each metric too. One with `bound` has
    `share_of_bound`, the mean sum rate over the mean `upper_bound`.

    Args:
        results: From `load_results`, perhaps narrowed with `.sel`.
        infeasible: An infeasible drop counts with its "real" rates or as "zero", or means "omit" it. By default it
            counts as it did in the study.
        baseline: The label of a method. The others get their mean `difference` from it on the same drops with
            `difference_ci95`, and their `outage_difference` with its `_low` and `_high`.
        outage_rate: Users below this rate are in outage, in place of the study's own threshold.
    """
    infeasible = choice_of(results, infeasible)
    if infeasible == "zero" and has_cost(results).any():
        raise InputError(NO_ZERO_WATTS)
    results = results if METHOD in results.dims else results.expand_dims(METHOD)
    if baseline is not None:
        checks.choice("baseline", baseline, results[METHOD].values.tolist())
    names = [*sweep_dimensions(results), METHOD]
    sources = {str(name): str(name) for name in results if name in _AS_THEY_ARE or str(name).endswith("_over_time")}
    sources |= {name: name if has_objective(results) else "sum_rate" for name in ("value", "power_w")}
    sources |= {METRIC + name: name for name in metric_names(results)}

    def block_at(place: dict[str, Any], first: int) -> Block:
        part = with_outage_at(results.sel(place).isel({DROP: slice(first, first + SUMMARY_BLOCK_DROPS)}), outage_rate)
        # Where the number of steps is swept, shorter walks end in NaN.
        part = part.isel(step=part["outage_over_time"][0].notnull()) if "outage_over_time" in part else part
        arrays = {name: part[source].values for name, source in sources.items()}
        return counted_block(arrays, infeasible, bool(has_cost(part)))

    rows: list[dict[str, Any]] = []
    for values in itertools.product(*(results[name].values.tolist() for name in names)):
        place, tally = dict(zip(names, values, strict=True)), Tally()
        for first in range(0, results.sizes[DROP], SUMMARY_BLOCK_DROPS):
            rival = None if baseline in (None, place[METHOD]) else block_at(place | {METHOD: baseline}, first)
            tally.add(block_at(place, first), rival)
        rows.append(place | tally.row(has_objective(results)))
    return pd.DataFrame(rows).rename(columns={METHOD: "method"} | SELECTABLE_NAMES)


def counted_block(block: Mapping[str, np.ndarray], infeasible: str | None, is_cost: bool) -> dict[str, np.ndarray]:
    """A chunk as it counts, with a mask on what is left out. In a walk, each step counts on its own."""

    def one(name: str, values: np.ndarray) -> np.ndarray:
        rule = rule_for(name.removeprefix(METRIC), infeasible, is_cost)
        if rule == "real" or values.ndim != 1:
            return values
        over_time = block.get(f"{name}_over_time")
        steps = values[:, None] if over_time is None else over_time
        served = block["feasible"][:, None] if over_time is None else served_steps(block)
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
    steps = results[f"{total}_over_time" if has_steps else name]
    served = served_steps(results) if has_steps else results["feasible"]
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
