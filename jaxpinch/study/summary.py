"""Means and intervals of saved results."""

import itertools
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jaxpinch.study.counting import counted, counts_as_zero
from jaxpinch.study.results import DROP, METHOD, METRIC, SELECTABLE_NAMES, has_objective, metric_names, sweep_dimensions
from jaxpinch.study.statistics import Tally

SUMMARY_BLOCK_DROPS = 2**20


def summarize(results: xr.Dataset, *, infeasible: str | None = None) -> pd.DataFrame:
    """A row for each point and method.

    Its columns are the swept settings, `method`, `drops`, the mean `sum_rate`, `ci95` (half the
    width of its 95% interval), the `feasible` share of drops and the share of users in `outage`.
    A study with an objective also has the mean `value` and `power_w`, and its `ci95` is that of the value.
    With other receivers or limits, it has the mean of each metric too.
    One with `bound` has `share_of_bound`, the mean sum rate over the mean `upper_bound`.
    With `infeasible="zero"`, a drop that misses the target counts as a sum rate of 0, and with
    "real" as what it has. By default, it counts as it did in the study.
    """
    infeasible = "zero" if counts_as_zero(results, infeasible) else "real"
    results = results if METHOD in results.dims else results.expand_dims(METHOD)
    names = [*sweep_dimensions(results), METHOD]
    rows: list[dict[str, Any]] = []
    sources = {name: name for name in ("sum_rate", "feasible", "outage", "upper_bound") if name in results}
    sources |= {name: name if has_objective(results) else "sum_rate" for name in ("value", "power_w")}
    sources |= {METRIC + name: name for name in metric_names(results)}
    for values in itertools.product(*(results[name].values.tolist() for name in names)):
        place, tally = dict(zip(names, values, strict=True)), Tally()
        for first in range(0, results.sizes[DROP], SUMMARY_BLOCK_DROPS):
            block = results.sel(place).isel(drop_index=slice(first, first + SUMMARY_BLOCK_DROPS))
            tally.add({name: np.asarray(counted(block, source, infeasible)) for name, source in sources.items()})
        rows.append(place | tally.row(has_objective(results)))
    return with_selectable_names(pd.DataFrame(rows).rename(columns={METHOD: "method"}))


def with_selectable_names(table: pd.DataFrame) -> pd.DataFrame:
    """A swept setting's column has the name that `sel` takes. Its plain name follows at the end."""
    plain = {name: table[name] for name in SELECTABLE_NAMES if name in table}
    return table.rename(columns=SELECTABLE_NAMES).assign(**plain)
