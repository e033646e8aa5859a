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

_FORMATS = {
    "sum_rate": ("sum rate (bit/s/Hz)", "{:.2f}"),
    "ci95": ("95% interval", "± {:.2f}"),
    "feasible": ("feasible", "{:.1%}"),
    "share_of_bound": ("of the bound", "{:.1%}"),
    "drops": ("drops", "{:,}"),
    "drops_per_s": ("drops/s", "{:,.0f}"),
}
_HIDDEN = ("outage", "tolerance")
"""The second repeats a column with a longer name."""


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

    names, formats = [name for name in summary.columns if name not in _HIDDEN], dict(_FORMATS)
    if (objective := first_setup(scenario).objective) is not None:
        title = "value" if "objective" in names else f"{objective.label.lower()} ({objective.unit})"
        if title == formats["sum_rate"][0]:  # The sum rate under limits would stand twice.
            names.remove("sum_rate")
        metrics = (name for name in names[names.index("ci95") :] if name not in formats)
        formats |= {name: (name, "{:.4g}") for name in metrics}
        formats |= {
            "value": (title, "{:.4g}"),
            "ci95": ("95% interval", "± {:.2g}"),
            "power_w": ("spent (W)", "{:.3g}"),
        }
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in names:
        table.add_column(
            Text(formats.get(name, (name,))[0]), justify="left" if name == "method" else "right", overflow="fold"
        )
    for row in summary[names].itertuples(index=False):
        cells = (_cell(formats.get(name, ("", "{}"))[1], value) for name, value in zip(names, row, strict=True))
        table.add_row(*map(Text, cells))
    _print(table)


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


def _cell(form: str, value: Any) -> str:
    return "n/a" if isinstance(value, float) and math.isnan(value) else form.format(value)
