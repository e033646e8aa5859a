"""Means and intervals of saved results."""

import itertools
from typing import Any

import pandas as pd
import xarray as xr

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.study.counting import NO_ZERO_WATTS, choice_of, counted_block, has_cost, with_outage_at
from jaxpinch.study.results import DROP, METHOD, METRIC, SELECTABLE_NAMES, has_objective, metric_names, sweep_dimensions
from jaxpinch.study.statistics import Block, Tally

SUMMARY_BLOCK_DROPS = 2**16
_AS_THEY_ARE = ("sum_rate", "feasible", "outage", "upper_bound")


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
    return with_selectable_names(pd.DataFrame(rows).rename(columns={METHOD: "method"}))


def with_selectable_names(table: pd.DataFrame) -> pd.DataFrame:
    """A swept setting's column has the name that `sel` takes. Its plain name follows at the end."""
    plain = {name: table[name] for name in SELECTABLE_NAMES if name in table}
    return table.rename(columns=SELECTABLE_NAMES).assign(**plain)
