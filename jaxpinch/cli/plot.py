"""`jaxpinch plot`."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpinch.errors import InputError, unknown_name, warn
from . import options

RESULT_KINDS = ("curves", "sum-rate", "power", "feasible", "outage", "cdf", "sum-rate-cdf", "time", "outage-time")
ROOM_KINDS = ("coverage", "blockage", "drop", "animation")


def plot(
    source: Annotated[Path, typer.Argument(help="A results .nc, or a scenario .toml for pictures of the room.")],
    kind: Annotated[
        list[str] | None, typer.Option(help=f"{', '.join(RESULT_KINDS + ROOM_KINDS)}, or a metric. Repeatable.")
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A file, for one figure, or a folder. [default: beside it]")] = None,
    file_format: Annotated[str, typer.Option("--format", help="png, pdf or svg.")] = "png",
    x: Annotated[str | None, typer.Option(help="The swept setting on the x axis.")] = None,
    select: Annotated[
        list[str] | None, typer.Option(metavar="KEY=A,B", help="Keep only these methods or swept values.")
    ] = None,
    infeasible: options.Infeasible = None,
    baseline: options.Baseline = None,
    outage_rate: options.OutageRate = None,
    log: Annotated[bool, typer.Option("--log", help="Give outage and the CDFs a logarithmic axis.")] = False,
) -> None:
    """Draw curves, CDFs and outage from results, and maps of their room."""
    from jaxpinch import plots
    from jaxpinch.plots import scenarios
    from jaxpinch.study.results import metric_names, open_results
    from jaxpinch.study.scenario_files import load_scenario

    results: Any = _narrow(open_results(source), select) if source.suffix.lower() == ".nc" else None
    one_file = out is not None and bool(out.suffix) and not out.is_dir()
    kinds = kind or _default_kinds(results)[: 1 if one_file else None]
    metrics = () if results is None else tuple(metric_names(results))
    for name in kinds:
        if name not in RESULT_KINDS + ROOM_KINDS + metrics:
            raise unknown_name("kind", name, RESULT_KINDS + ROOM_KINDS + metrics)
        if results is None and name in RESULT_KINDS:
            raise InputError(f"{name} is drawn from results, and {source} is not a .nc file")
    if one_file and len(kinds) > 1:
        raise InputError(f"--out {out} is one file, but {len(kinds)} figures were asked for; give a folder")
    if select and results is None:
        warn(f"--select is ignored, since {source} is not a .nc file of results")
    with_axis = {"curves", "sum-rate", "power", "feasible", "outage", *metrics}
    with_rates = {"curves", "sum-rate", "power", "cdf", "sum-rate-cdf", "time", *metrics}
    for flag, is_given, users in (
        ("--x", bool(x), with_axis),
        ("--infeasible", bool(infeasible), with_rates),
        ("--baseline", baseline is not None, with_axis),
        ("--outage-rate", outage_rate is not None, {"outage"}),
        ("--log", log, {"outage", "cdf", "sum-rate-cdf"}),
    ):
        if is_given and not users & set(kinds):
            warn(f"{flag} is ignored, since it is for the kinds {', '.join(sorted(users))}")
    if out is not None and one_file and file_format not in ("png", out.suffix.lower().lstrip(".")):
        warn(f"--format is ignored, since --out {out} names the format")

    def scenario() -> Any:
        return load_scenario(source) if results is None else scenarios.at_first_point(load_scenario(source), results)

    curves = functools.partial(plots.plot_curves, results, x=x, infeasible=infeasible, baseline=baseline)
    figures = {
        "curves": lambda: curves("value"),
        "sum-rate": lambda: curves("sum_rate"),
        "power": lambda: curves("power_w"),
        "feasible": lambda: curves("feasible"),
        "outage": lambda: curves("outage", outage_rate=outage_rate, log=log),
        "cdf": lambda: plots.plot_cdf(results if kind else _at_last_point(results), infeasible=infeasible, log=log),
        "sum-rate-cdf": lambda: plots.plot_cdf(results, "sum_rate", infeasible=infeasible, log=log),
        "time": lambda: plots.plot_over_time(results, "value", infeasible=infeasible),
        "outage-time": lambda: plots.plot_over_time(results, "outage"),
        "coverage": lambda: scenarios.plot_first_coverage(scenario()),
        "blockage": lambda: scenarios.plot_first_blockage(scenario(), results),
        "drop": lambda: scenarios.plot_first_drop(scenario()),
    } | {name: functools.partial(curves, name) for name in metrics}
    for name in kinds:
        suffix = "gif" if name == "animation" else file_format
        path = out if out is not None and one_file else (out or source.parent) / f"{source.stem}-{name}.{suffix}"
        if name == "animation":
            scenarios.animate_first_drop(scenario(), path)
        else:
            plots.save(figures[name](), path)
        typer.echo(f"Saved {path}")


def _default_kinds(results: Any) -> list[str]:
    of_results = (
        [] if results is None else ["curves", "feasible", "outage", "cdf", *["time"] * ("step" in results.dims)]
    )
    return [*of_results, "coverage", "blockage"]


def _at_last_point(results: Any) -> Any:
    """A CDF for every point of a sweep would be unreadable. The legend says which point this is."""
    from jaxpinch.study.results import sweep_dimensions

    return results.isel({name: [-1] for name in sweep_dimensions(results)})


def _narrow(results: Any, selections: list[str] | None) -> Any:
    from jaxpinch.study.results import METHOD
    from jaxpinch.study.short_names import dimension_of

    for key, text in options.pairs("--select", selections).items():
        name = METHOD if key == "method" else dimension_of(results, key)
        if name not in results.coords:
            raise unknown_name("setting", name, map(str, results.coords))
        known = results[name].values.tolist()
        parts = [text] if text in known else [part.strip() for part in text.split(",")]
        wanted = [part if part in known else options.parse_value(part) for part in parts]
        for value in wanted:
            if value not in known:
                raise unknown_name(name, value, map(str, known))
        results = results.sel({name: wanted if len(wanted) > 1 or name == METHOD else wanted[0]})
    return results
