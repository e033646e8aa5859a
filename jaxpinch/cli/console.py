"""Progress bars and tables."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

_TITLES = {
    "sum_rate": "sum rate (bit/s/Hz)",
    "ci95": "95% interval",
    "power_w": "spent (W)",
    "outage": "outage (95% interval)",
    "share_of_bound": "of the bound",
    "outage_difference": "in outage (95% interval)",
    "drops_per_s": "drops/s",
}
_HIDDEN = ("outage_low", "outage_high", "difference_ci95", "outage_difference_low", "outage_difference_high")
"""Intervals stand beside their means."""


@contextlib.contextmanager
def progress_bar(description: str, resumes: bool = True) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal, and a line for every tenth in a log."""
    console, logged = Console(stderr=True), -1
    columns = (
        TextColumn(description, markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    bar = Progress(*columns, console=console, transient=True)
    with bar if console.is_terminal else contextlib.nullcontext():
        task = bar.add_task("", total=None)

        def update(done: int, total: int) -> None:
            nonlocal logged
            bar.update(task, completed=done, total=total)
            if not console.is_terminal and 10 * done // total > logged:
                logged = 10 * done // total
                typer.echo(f"{description}: {100 * done // total}%", err=True)

        try:
            yield update
        except KeyboardInterrupt:
            typer.echo(
                "Stopped. Finished work is kept; the same command goes on from it." if resumes else "Stopped.", err=True
            )
            raise typer.Exit(130) from None


def print_summary(summary: Any, scenario: Any) -> None:
    """Print a table like the one `run_study` returns."""
    from jaxpinch.study.setups import first_setup

    names, titles = [name for name in summary.columns if name not in _HIDDEN], dict(_TITLES)
    if (objective := (setup := first_setup(scenario)).objective) is not None:
        titles["value"] = "value" if "objective" in names else f"{objective.label.lower()} ({objective.unit})"
        if titles["value"] == titles["sum_rate"]:  # The sum rate under limits would stand twice.
            names.remove("sum_rate")
    settings = names[: names.index("drops")]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in names:
        table.add_column(Text(titles.get(name, name)), justify="left" if name == "method" else "right", overflow="fold")
    for row in summary.to_dict("records"):
        table.add_row(*(Text(str(row[name]) if name in settings else _cell(name, row)) for name in names))
    _print(table)
    if scenario.infeasible == "zero":
        typer.echo("Infeasible drops count as a sum rate of 0.")
    elif scenario.infeasible is None and "objective" in settings:
        typer.echo("Where low values are good, means leave out the infeasible drops.")
    elif scenario.infeasible == "omit" or (scenario.infeasible is None and setup.has_cost):
        typer.echo("Means leave out the infeasible drops.")


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    """Cells may hold names from a user's file, so they are plain text with no control characters."""
    table = Table(*header, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in rows:
        table.add_row(
            *(Text("".join(c if c.isprintable() else " " for c in str(cell)), overflow="fold") for cell in row)
        )
    _print(table)


def _print(table: Table) -> None:
    console = Console()
    (console if console.is_terminal else Console(width=1000)).print(table)


def _cell(name: str, row: dict[str, Any]) -> str:
    """No rare event and no narrow interval is rounded away."""
    from jaxpinch.study.statistics import percent, with_interval

    value = row[name]
    if math.isnan(value):
        return "n/a"
    if name in ("outage", "outage_difference"):
        return "{} ({} to {})".format(*(percent(row[name + end]) for end in ("", "_low", "_high")))
    if name == "difference":
        return with_interval(value, row["difference_ci95"])
    if name in ("feasible", "share_of_bound"):
        return percent(value)
    if name == "ci95":
        return f"± {value:.2g}" if "value" in row or 0 < value < 0.01 else f"± {value:.2f}"
    return format(value, {"drops": ",.0f", "drops_per_s": ",.0f", "sum_rate": ".2f", "power_w": ".3g"}.get(name, ".4g"))
