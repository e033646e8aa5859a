"""The entry point."""

import functools
import io
import os
import signal
import sys
import warnings
from typing import Annotated, NoReturn

import typer

import jaxpinch
from jaxpinch.errors import InputError, MissingExtra
from .design import design
from .explore import explore
from .inspect import inspect
from .plot import plot
from .reproduce import reproduce
from .run import init, run
from .train import train

RESUMES = "Finished work is kept; the same command goes on from it."

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (run, init, plot, inspect, design, explore, train, reproduce):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"jaxpinch {jaxpinch.__version__}")
        raise typer.Exit


@app.callback()
def _(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Simulate pinching-antenna systems in rooms with obstacles."""


def main() -> None:
    """Run the command line, turning bad input and failures of the machine into one-line messages."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # Windows gives redirected output a legacy code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    warnings.showwarning = lambda message, *_, **__: _warn_once(str(message))
    # Reading a scenario may start JAX, and local workers may need the GPU that it would reserve most of.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="jaxpinch")
    except InputError as error:
        _fail(str(error), status=2)
    except MissingExtra as error:
        _fail(str(error))
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        _fail(f"{error.filename}: {cause}. {RESUMES}" if error.filename else f"{cause}. {RESUMES}")
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        _fail(f"out of memory; close other programs, or lower the counts or chunk_drops. {RESUMES}")


def _fail(message: str, status: int = 1) -> NoReturn:
    typer.echo(f"error: {message}", err=True)
    sys.exit(status)


@functools.cache
def _warn_once(text: str) -> None:
    """Every chunk of a study may give the same cause."""
    print(f"warning: {text}", file=sys.stderr)  # noqa: T201  A progress bar makes room for `print`.
