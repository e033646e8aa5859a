"""`jaxpinch init`."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from jaxpinch.cli import options
from jaxpinch.errors import InputError


def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("scenario.toml"),
    overwrite: options.Overwrite = False,
) -> None:
    """Write a commented scenario to start from."""
    from jaxpinch.files.safe_writes import atomic_path

    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name or pass --overwrite")
    with atomic_path(path) as scratch:
        scratch.write_bytes((resources.files("jaxpinch.study") / "template.toml").read_bytes())
    typer.echo(f"Saved {path}. Run it with: jaxpinch run {path} --out results.nc")
