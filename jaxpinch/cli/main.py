"""The entry point."""

import os
import signal
import sys

import platformdirs
import typer

from jaxpinch.cli.init import init
from jaxpinch.cli.plot import plot
from jaxpinch.cli.reproduce import reproduce
from jaxpinch.cli.run import run
from jaxpinch.cli.train import train
from jaxpinch.errors import InputError

app = typer.Typer(
    help="Simulate pinching-antenna systems in rooms with obstacles.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (run, init, plot, train, reproduce):
    app.command()(command)


def main() -> None:
    """Run the command line, turning bad input and failed writes into one-line messages."""
    _keep_compiled_code()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        app(prog_name="jaxpinch")
    except InputError as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        place = f"{error.filename}: " if error.filename else ""
        typer.echo(f"error: {place}{cause}. Finished work is kept; the same command goes on from it.", err=True)
        sys.exit(1)


def _keep_compiled_code() -> None:
    """Through the environment, so that local Dask workers share the cache too."""
    defaults = {
        "JAX_COMPILATION_CACHE_DIR": str(platformdirs.user_cache_path("jaxpinch") / "compiled"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    for name, value in defaults.items():
        if name not in os.environ:
            os.environ[name] = value
            if "jax" in sys.modules:
                sys.modules["jax"].config.update(name.lower(), float(value) if name.endswith("SECS") else value)
