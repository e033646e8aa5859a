"""`jaxpinch explore`."""

import webbrowser
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from . import options


def explore(
    source: options.RoomFile = None,
    waveguides: options.Waveguides = None,
    num_users: options.NumUsers = None,
    seed: options.Seed = None,
    layer: options.Layers = None,
    units: options.Units = None,
    storey: options.Storey = None,
    window: options.Window = None,
    material: options.Materials = None,
    settings: options.Settings = None,
    out: Annotated[Path, Option(help="Where Save writes. A name that is taken gets a number.")] = Path("scene.toml"),
    port: Annotated[
        int, Option(min=0, max=65535, help="On this machine alone. [default: any free one]", show_default=False)
    ] = 0,
    no_browser: Annotated[bool, Option("--no-browser", help="Only print the address.")] = False,
) -> None:
    """Open a room in the browser, and drag its users, pillars, antennas and waveguides. Ctrl-C ends it."""
    from jaxpinch.explore.server import serve

    def announce(address: str) -> None:
        typer.echo(f"Serving on {address} until Ctrl-C")
        if not no_browser:
            webbrowser.open(address)

    flags = {"num_waveguides": waveguides, "num_users": num_users, "seed": seed} | options.reading(
        layer, units, storey, window, material
    )
    scenario = options.load_room(source, flags, settings)
    serve(scenario, scenario.title or (source.name if source else "The paper's room"), out, port, announce)
