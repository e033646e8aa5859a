"""Curves from results and from training."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy import special

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.plots.style import COLOURS, axis_label, figure_and_axes, line_style, plain_text
from jaxpinch.study.counting import counted, counts_as_zero
from jaxpinch.study.results import DROP, METHOD, has_objective, metric_names, sweep_dimensions
from jaxpinch.study.statistics import CONFIDENCE, mean_and_half_width

CDF_POINTS = 501
MOST_CURVES = 64
TRAINING_POINTS = 200
_Z = special.ndtri((1 + CONFIDENCE) / 2)


def plot_curves(
    results: xr.Dataset,
    y: str = "sum_rate",
    x: str | None = None,
    *,
    ax: Axes | None = None,
    infeasible: str | None = None,
) -> Figure:
    """Means with 95% bands against a swept setting, or one point a method where nothing is swept.

    Args:
        results: From `load_results`, perhaps narrowed with `.sel`.
        y: "sum_rate", the objective's "value", "power_w", "feasible", "outage" or a metric such as "crb_m2".
        x: The setting on the x axis; by default the first that is swept. Others give more curves.
        ax: Axes to draw into.
        infeasible: As in `summarize`.
    """
    checks.choice("y", y, ("sum_rate", "value", "power_w", "feasible", "outage", *metric_names(results)))
    swept = sweep_dimensions(results)
    if x is not None:
        checks.choice("swept setting", x, swept)
    x = x or next(iter(swept), None)
    figure, ax = figure_and_axes(ax)
    for index, (label, values) in enumerate(_series(counted(results, y, infeasible), x)):
        if x is None:
            mean, low, high = _interval(y, values.values)
            ax.errorbar(mean, plain_text(label), xerr=[[mean - low], [high - mean]], capsize=3, **line_style(index))
            continue
        is_numeric = values[x].dtype.kind in "iuf"
        values = values.sortby(x) if is_numeric else values
        along = values[x].values if is_numeric else [plain_text(name) for name in values[x].values]
        _band(ax, along, [_interval(y, values.isel({x: i}).values) for i in range(len(along))], label, index)
        if values[x].dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10]))
    if x is None:
        ax.invert_yaxis()
        ax.margins(y=0.2)
    elif y == "outage" and not results[y].any():
        # Matplotlib would centre a line of zeros, among negative shares.
        ax.set_ylim(-0.05, 1)
    if y == "power_w" or results[y].attrs.get("units") in ("W", "m²"):
        ax.set(**{"yscale" if x else "xscale": "log"})
    measured = _label(results, y, infeasible)
    _finish(ax, axis_label(x) if x else measured, measured if x else "")
    return figure


def plot_cdf(
    results: xr.Dataset, of: str = "rates", *, ax: Axes | None = None, infeasible: str | None = None
) -> Figure:
    """The distribution of users' "rates", or of the "sum_rate", "value" or "power_w", for each method and point.

    `infeasible` is as in `summarize`.
    """
    checks.choice("variable", of, ("rates", "sum_rate", "value", "power_w", *metric_names(results)))
    figure, ax = figure_and_axes(ax)
    levels = np.linspace(0, 1, CDF_POINTS)
    for index, (label, values) in enumerate(_series(counted(results, of, infeasible), None)):
        marks = (10 + 7 * index % 50, 60)
        ax.plot(
            np.nanquantile(values.values, levels), levels, label=plain_text(label), markevery=marks, **line_style(index)
        )
    _finish(ax, _label(results, of, infeasible), "Cumulative probability")
    return figure


def plot_over_time(
    results: xr.Dataset, y: str = "sum_rate", *, ax: Axes | None = None, infeasible: str | None = None
) -> Figure:
    """The mean "sum_rate", "value" or "outage" at each step of a walk. `infeasible` is as in `summarize`."""
    checks.choice("y", y, ("sum_rate", "value", "outage"))
    if "step" not in results.dims:
        raise InputError("these results have no time axis; add a [motion] table to the scenario")
    figure, ax = figure_and_axes(ax)
    for index, (label, values) in enumerate(_series(counted(results, f"{y}_over_time", infeasible), None)):
        step_s = float(values.coords.get("step_s", json.loads(results.attrs["scenario"])["motion"]["step_s"]))
        steps = values.dropna("step").values.T
        _band(ax, step_s * np.arange(len(steps)), [_interval(y, step) for step in steps], label, index)
    _finish(ax, "Time (s)", _label(results, y, infeasible))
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
    is_zeroed = name in ("rates", "sum_rate", "value") and counts_as_zero(results, infeasible)
    return f"{label}, 0 if infeasible" if is_zeroed else label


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


def _interval(name: str, values: np.ndarray) -> tuple[float, float, float]:
    """The mean and the ends of its interval; shares in percent."""
    mean, count = float(values.mean()), len(values)
    if name == "feasible":
        # Wilson's interval, which stays honest at 0 and 100%.
        centre = (mean + _Z**2 / (2 * count)) / (1 + _Z**2 / count)
        half = _Z * np.sqrt(mean * (1 - mean) / count + _Z**2 / (4 * count**2)) / (1 + _Z**2 / count)
        return 100 * mean, 100 * min(centre - half, mean), 100 * max(centre + half, mean)
    half = float(np.nan_to_num(mean_and_half_width(values)[1]))
    if name == "outage":
        return 100 * mean, 100 * max(mean - half, 0), 100 * min(mean + half, 1)
    return mean, mean - half, mean + half


def _band(ax: Axes, along: Any, intervals: list[tuple[float, float, float]], label: str, index: int) -> None:
    mean, low, high = np.array(intervals).T
    ax.plot(along, mean, label=plain_text(label), markevery=max(1, len(mean) // 10), **line_style(index))
    ax.fill_between(along, low, high, color=COLOURS[index % len(COLOURS)], alpha=0.18, linewidth=0)


def _finish(ax: Axes, x_label: str, y_label: str) -> None:
    ax.set(xlabel=x_label, ylabel=y_label)
    ax.grid(alpha=0.3)
    if labels := ax.get_legend_handles_labels()[1]:
        columns = 1 + (len(labels) - 1) // 22
        ax.legend(
            loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handlelength=3.5, ncols=columns
        )
