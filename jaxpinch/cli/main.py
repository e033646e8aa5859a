"""The entry point."""

import codecs
import io
import os
import signal
import sys
import warnings
from typing import Annotated, Any, NoReturn

import typer

import jaxpinch
from jaxpinch.cli.design import design
from jaxpinch.cli.explore import explore
from jaxpinch.cli.init import init
from jaxpinch.cli.inspect import inspect
from jaxpinch.cli.plot import plot
from jaxpinch.cli.reproduce import reproduce
from jaxpinch.cli.run import run
from jaxpinch.cli.train import train
from jaxpinch.errors import InputError, MissingExtra

RESUMES = "Finished work is kept; the same command goes on from it."
_LOOKALIKES = {"−": "-", "±": "+/-", "×": "x"}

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
    _survive_any_code_page()
    _warn_in_one_line()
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


def _survive_any_code_page() -> None:
    """Windows gives redirected output a legacy code page, which lacks most characters."""

    def substitute(error: Any) -> tuple[str, int]:
        lacking = error.object[error.start : error.end]
        return "".join(_LOOKALIKES.get(letter, ascii(letter)[1:-1]) for letter in lacking), error.end

    codecs.register_error("jaxpinch", substitute)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="jaxpinch")


def _warn_in_one_line() -> None:
    """And only once, though every chunk of a study may give the same cause."""
    shown = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if (text := str(message)) not in shown:
            shown.add(text)
            print(f"warning: {text}", file=sys.stderr)  # noqa: T201  A progress bar makes room for `print`.

    warnings.showwarning = show
