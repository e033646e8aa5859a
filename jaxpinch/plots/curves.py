"""Curves from results and from training."""

import json
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.study.results import DROP, METHOD, has_objective, metric_names, sweep_dimensions
from jaxpinch.study.short_names import dimension_of
from jaxpinch.study.statistics import Moments, mean_and_half_width
from jaxpinch.study.summary import choice_of, counted, has_cost, rule_for, with_outage_at
from .style import COLOURS, axis_label, figure_and_axes, line_style, plain_text

CDF_POINTS = 501
MOST_CURVES = 64
TRAINING_POINTS = 200


def plot_curves(
    results: xr.Dataset,
    y: str = "sum_rate",
    x: str | None = None,
    *,
    ax: Axes | None = None,
    infeasible: str | None = None,
    baseline: str | None = None,
    outage_rate: float | None = None,
    log: bool | None = None,
) -> Figure:
    """Means with 95% bands against a swept setting, or one point a method where nothing is swept.

    Args:
        results: From `load_results`, perhaps narrowed with `.sel`.
        y: "sum_rate", the objective's "value", "power_w", "feasible", "outage" or a metric such as "crb_m2".
        x: The setting on the x axis; by default the first that is swept. Others give more curves.
        ax: Axes to draw into.
        infeasible: As in `summarize`.
        baseline: The label of a method. The others are shown as their paired differences from it.
        outage_rate: As in `summarize`.
        log: Whether `y` has a logarithmic axis, as watts and m² have by default. A mean of 0 shows only its band.
    """
    checks.choice("y", y, ("sum_rate", "value", "power_w", "feasible", "outage", *metric_names(results)))
    swept = sweep_dimensions(results)
    if x is not None:
        checks.choice("swept setting", x := dimension_of(results, x), swept)
    if log and baseline is not None:
        raise InputError("differences from a baseline can be negative, so they cannot have a logarithmic axis")
    x, shown = x or next(iter(swept), None), counted(with_outage_at(results, outage_rate), y, infeasible)
    if log is None:
        log = baseline is None and (y == "power_w" or results[y].attrs.get("units") in ("W", "m²"))
    figure, ax = figure_and_axes(ax)
    series, lines = list(_series(_less_baseline(shown, baseline), x)), []
    for index, (label, values) in enumerate(series):
        if x is None:
            mean, low, high = _interval(y, values.values, baseline)
            ax.errorbar(mean, plain_text(label), xerr=[[mean - low], [high - mean]], capsize=3, **line_style(index))
            continue
        is_numeric = values[x].dtype.kind in "iuf"
        values = values.sortby(x) if is_numeric else values
        along = values[x].values if is_numeric else [plain_text(name) for name in values[x].values]
        intervals = np.array([_interval(y, values.isel({x: i}).values, baseline) for i in range(len(along))])
        intervals[log & (intervals[:, 0] <= 0), 0] = np.nan
        lines.append(_band(ax, along, intervals, label, index))
        if values[x].dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if x is None:
        ax.invert_yaxis()
        ax.margins(y=0.2)
    if log:
        ax.set(**{"yscale" if x else "xscale": "log"})
    measured = _label(results, y, infeasible)
    if baseline is not None:
        measured += f",\nless that of {plain_text(baseline)}"
        (ax.axhline if x else ax.axvline)(0, color="0.4", linewidth=0.8)
    _finish(ax, axis_label(x) if x else measured, measured if x else "", lines)
    return figure


def plot_cdf(
    results: xr.Dataset,
    of: str = "rates",
    *,
    ax: Axes | None = None,
    infeasible: str | None = None,
    log: bool = False,
) -> Figure:
    """The distribution of users' "rates", or of the "sum_rate", "value" or "power_w", for each method and point.

    Every step in its tails is drawn, and `log` gives the probability a logarithmic axis. `infeasible` is as in
    `summarize`.
    """
    checks.choice("variable", of, ("rates", "sum_rate", "value", "power_w", *metric_names(results)))
    figure, ax = figure_and_axes(ax)
    lines = []
    for index, (label, values) in enumerate(_series(counted(results, of, infeasible), None)):
        ordered = np.sort(values.values[~np.isnan(values.values)])
        ranks = _ranks_to_draw(len(ordered))
        style: Any = line_style(index) | {"markevery": (0.02 + 0.017 * index % 0.15, 0.15), "drawstyle": "steps-post"}
        lines += ax.plot(
            ordered[np.maximum(ranks - 1, 0)], ranks / max(len(ordered), 1), label=plain_text(label), **style
        )
    if log:
        ax.set_yscale("log", nonpositive="mask")
    _finish(ax, _label(results, of, infeasible), "Cumulative probability", lines)
    return figure


def _ranks_to_draw(count: int) -> np.ndarray:
    """Both tails whole, and then steps that are small on a linear axis and on a logarithmic one."""
    if not count:
        return np.arange(0)
    rising = np.concatenate(
        [np.arange(CDF_POINTS), np.geomspace(1, count, CDF_POINTS), np.linspace(0, count, CDF_POINTS)]
    )
    return np.unique(np.concatenate([rising, count - rising]).round().clip(0, count).astype(int))


def plot_over_time(
    results: xr.Dataset, y: str = "sum_rate", *, ax: Axes | None = None, infeasible: str | None = None
) -> Figure:
    """The mean "sum_rate", "value" or "outage" at each step of a walk. `infeasible` is as in `summarize`."""
    checks.choice("y", y, ("sum_rate", "value", "outage"))
    if "step" not in results.dims:
        raise InputError("these results have no time axis; add a [motion] table to the scenario")
    figure, ax = figure_and_axes(ax)
    lines = []
    for index, (label, values) in enumerate(_series(counted(results, f"{y}_over_time", infeasible), None)):
        step_s = float(values.coords.get("step_s", json.loads(results.attrs["scenario"])["motion"]["step_s"]))
        steps = values.dropna("step", how="all").values.T
        intervals = np.array([_interval(y, step, None) for step in steps])
        lines.append(_band(ax, step_s * np.arange(len(steps)), intervals, label, index))
    _finish(ax, "Time (s)", _label(results, y, infeasible), lines)
    return figure


def plot_training(metrics: Mapping[str, Any]) -> Figure:
    """Reward and losses against the step, from `train`, averaged in 200 windows."""
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    top, bottom = figure.subplots(2, sharex=True)
    for index, (name, values) in enumerate(sorted(metrics.items(), reverse=True)):
        windows = np.array_split(np.arange(len(values)), min(TRAINING_POINTS, len(values)))
        means = [np.asarray(values)[window].mean() for window in windows]
        style = line_style(index) | {"marker": ""}
        (top if name == "reward" else bottom).plot([w[-1] + 1 for w in windows], means, label=axis_label(name), **style)
    top.set(ylabel="Reward")
    bottom.set(xlabel="Training step", ylabel="Loss")
    bottom.legend(frameon=False)
    for ax in (top, bottom):
        ax.grid(alpha=0.3)
    return figure


def _label(results: xr.Dataset, name: str, infeasible: str | None) -> str:
    label = axis_label("sum_rate" if name == "value" else name)
    if (name == "value" and has_objective(results)) or name in metric_names(results):
        label = plain_text("{long_name} ({units})".format(**results[name].attrs))
    rule = rule_for(name, choice_of(results, infeasible), bool(has_cost(results).any()))
    return label + {"real": "", "zero": ", 0 if infeasible", "omit": ", in feasible drops"}[rule]


def _less_baseline(values: xr.DataArray, baseline: str | None) -> xr.DataArray:
    if baseline is None:
        return values
    checks.choice("baseline", baseline, np.ravel(values[METHOD]).tolist())
    if values[METHOD].size < 2:
        raise InputError(f"there is no other method to compare with {baseline!r}")
    return values.drop_sel({METHOD: baseline}).astype(float) - values.sel({METHOD: baseline}, drop=True)


def _series(values: xr.DataArray, along: str | None) -> Iterator[tuple[str, xr.DataArray]]:
    """One labelled slice for each method and each value of the settings that are not `along`."""
    values = values if METHOD in values.dims else values.expand_dims(METHOD)
    split = [name for name in values.dims[: values.dims.index(DROP)] if name != along]
    if (count := np.prod([values.sizes[name] for name in split])) > MOST_CURVES:
        raise InputError(f"that would be {count} curves, and {MOST_CURVES} is the most; select some values first")
    for indices in np.ndindex(*(values.sizes[name] for name in split)):
        part = values.isel(dict(zip(split, indices, strict=True)))
        settings = (str(part[name].item()) if name == METHOD else f"{name} = {part[name].item()}" for name in split)
        yield ", ".join(settings), part


def _interval(name: str, values: np.ndarray, baseline: str | None) -> tuple[float, float, float]:
    """The mean and the ends of its interval; shares in percent."""
    table = values.reshape(len(values), -1).astype(float)
    table = table[~np.isnan(table).any(axis=1)]
    if not len(table):
        return np.nan, np.nan, np.nan
    if name in ("feasible", "outage"):
        shares = Moments().add(table.mean(axis=1))
        low, high = shares.interval_of_share(0 if baseline is None else -1)
        return 100 * shares.mean, 100 * low, 100 * high
    mean, half = np.nan_to_num(mean_and_half_width(table))
    return mean, mean - half, mean + half


def _band(ax: Axes, along: Sequence[str] | np.ndarray, intervals: np.ndarray, label: str, index: int) -> Line2D:
    mean, low, high = intervals.T
    (line,) = ax.plot(along, mean, label=plain_text(label), markevery=max(1, len(mean) // 10), **line_style(index))
    ax.fill_between(along, low, high, color=COLOURS[index % len(COLOURS)], alpha=0.18, linewidth=0)
    return line


def _finish(ax: Axes, x_label: str, y_label: str, lines: list[Line2D]) -> None:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(alpha=0.3)
    handles = [one for one in ax.get_legend_handles_labels()[0] if one not in lines] + lines
    if handles:
        style = {"frameon": False, "fontsize": 8, "handlelength": 3.5, "ncols": 1 + (len(handles) - 1) // 22}
        legend = ax.legend(handles, ["-"] * len(handles), loc="center left", bbox_to_anchor=(1, 0.5), **style)
        # Matplotlib would leave out a label that starts with an underscore.
        for text, handle in zip(legend.get_texts(), handles, strict=True):
            text.set_text(handle.get_label())
