"""Flags that several commands share, and how flags become overrides of a scenario."""

import re
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpinch.errors import InputError, warn

ScenarioFile = Annotated[Path | None, typer.Argument(help="A scenario .toml, or a results .nc to take one from.")]
Seed = Annotated[int | None, typer.Option(help="Seed of all random draws. [default: 0]")]
Beamformer = Annotated[
    str | None,
    typer.Option(
        help="wmmse, zf, rzf, mrc, random, noma, multicast, rate-splitting, time-sharing, waveguide-division, "
        "uplink-mmse or uplink-sic. [default: wmmse]"
    ),
]
Objective = Annotated[
    str | None,
    typer.Option(
        help="sum-rate, max-min, min-power, energy-efficiency, secrecy, illumination or harvest. "
        "[default: the sum rate]"
    ),
]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Any scenario key, such as system.fading.k_factor_db=10."),
]
RoomFile = Annotated[Path | None, typer.Argument(help="A scenario .toml, or a floor plan: .dxf, .ifc, .xlsx or .csv.")]
Layers = Annotated[
    list[str] | None,
    typer.Option("--layer", help="A layer of the drawing to read. Repeatable. [default: by their names]"),
]
Units = Annotated[
    str | None, typer.Option(help="The drawing's units, such as mm or in, or the metres in one. [default: its own]")
]
Storey = Annotated[str | None, typer.Option(help="The storey of an IFC model to read.")]
Window = Annotated[
    str | None, typer.Option(metavar="X0,Y0,X1,Y1", help="Read only this part of the plan, in its own units.")
]
Materials = Annotated[
    list[str] | None,
    typer.Option("--material", metavar="NAME=MATERIAL", help="For a layer or a material of the plan. Repeatable."),
]
Waveguides = Annotated[int | None, typer.Option("--waveguides", "--num-waveguides", help="K. [default: 4]")]
NumUsers = Annotated[int | None, typer.Option(help="M. [default: 4]")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that hold something else.")]
Infeasible = Annotated[
    str | None,
    typer.Option(help="What an infeasible drop counts for: real, zero or omit. [default: the scenario's]"),
]
Baseline = Annotated[str | None, typer.Option(metavar="METHOD", help="Give paired differences from this method.")]
OutageRate = Annotated[float | None, typer.Option(help="Users below this rate are in outage. [default: the target]")]
Workers = Annotated[int | None, typer.Option(help="Start a local Dask cluster of this many processes.")]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Join this Dask cluster.")]


def pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
    found: dict[str, str] = {}
    for text in texts or []:
        key, equals, value = text.partition("=")
        if not equals or not key.strip():
            raise InputError(f"{flag} takes KEY=VALUE, got {text!r}")
        if found.get(key.strip(), value.strip()) != value.strip():
            warn(f"{flag} {key.strip()} is given twice, and only the last counts")
        found[key.strip()] = value.strip()
    return found


def parse_value(text: str) -> Any:
    """A TOML value or, failing that, the text itself."""
    try:
        return tomllib.loads(f"value = {text.strip()}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def overrides(flags: dict[str, Any], settings: list[str] | None) -> dict[str, Any]:
    """The flags that were given, then the `--set` pairs."""
    given = {key: value for key, value in flags.items() if value is not None}
    return given | {key: parse_value(text) for key, text in pairs("--set", settings).items()}


def load_room(source: Path | None, flags: dict[str, Any], settings: list[str] | None) -> Any:
    """The scenario in a `RoomFile`, or the default one in the room that it draws."""
    from jaxpinch.study.scenario_files import load_scenario

    is_plan = source is not None and source.suffix.lower() not in (".toml", ".nc")
    changes = overrides(
        (room_file(source) if is_plan else {}) | {key: x for key, x in flags.items() if x is not None}, settings
    )
    return load_scenario(None if is_plan else source, changes)


def room_file(path: Path | None) -> dict[str, Any]:
    """A drawing or a model is a whole building, and a table lists obstacles."""
    from jaxpinch.plans.floor_plans import is_drawing, is_model

    return {"plan" if path is not None and (is_drawing(path) or is_model(path)) else "obstacles": path}


def plan_options(
    layers: list[str] | None, units: str | None, storey: str | None, window: str | None, materials: list[str] | None
) -> dict[str, Any]:
    corners = None if window is None else [parse_value(part) for part in re.findall(r"[^\s,()\[\]]+", window)]
    return {
        "layers": layers or None,
        "units": units,
        "storey": storey,
        "window": corners,
        "materials": pairs("--material", materials) or None,
    }


def reading(*given: Any) -> dict[str, Any]:
    """The arguments of `plan_options` as overrides. They go to whichever file the scenario reads."""
    return {f"obstacles.{name}": value for name, value in plan_options(*given).items()}
