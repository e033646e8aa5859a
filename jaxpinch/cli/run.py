"""`jaxpinch run`, and `jaxpinch init`, which writes a scenario for it."""

from importlib import resources
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jaxpinch.errors import InputError
from . import options

Number = float | None
SYSTEM_FLAGS = ("length_m", "width_m", "height_m", "carrier_hz", "power_dbm", "noise_dbm", "target_rate")
STUDY_FLAGS = ("drops", "seed", "beamformer", "num_users", "layout", "ci_of", "outage_rate", "infeasible", "objective")
KEYS = {name: name for name in STUDY_FLAGS + SYSTEM_FLAGS} | {"num_waveguides": "waveguides", "ci_half_width": "ci"}
KEYS |= {"layout.count": "num_obstacles", "layout.radius_m": "radius_m"}
"""The flag for each key of a scenario."""


def run(
    context: typer.Context,
    scenario: Annotated[Path | None, typer.Argument(help="A scenario .toml, a results .nc, or a floor plan.")] = None,
    drops: Annotated[int | None, Option(help="Number of drops; the most, with --ci. [default: 1000]")] = None,
    seed: options.Seed = None,
    method: Annotated[
        list[str] | None,
        Option(help="A method, a shipped policy such as general, or a .npz. Repeatable. [default: search]"),
    ] = None,
    beamformer: options.Beamformer = None,
    waveguides: options.Waveguides = None,
    num_users: options.NumUsers = None,
    layout: Annotated[str | None, Option(help="random, grid, diamond or none. [default: random]")] = None,
    num_obstacles: Annotated[int | None, Option(help="Pillars in the random layout. [default: 4]")] = None,
    radius_m: Annotated[Number, Option(help="Pillar radius. [default: 1 if random, else 2]")] = None,
    length_m: Annotated[Number, Option(help="The room along the waveguides. [default: 30]")] = None,
    width_m: Annotated[Number, Option(help="The room across them. [default: 20]")] = None,
    height_m: Annotated[Number, Option(help="Height of the waveguides. [default: 2.5]")] = None,
    carrier_hz: Annotated[Number, Option(help="Carrier frequency. [default: 28e9]")] = None,
    power_dbm: Annotated[Number, Option(help="Total transmit power. [default: 30]")] = None,
    noise_dbm: Annotated[Number, Option(help="Noise power; most other work uses -90. [default: -120]")] = None,
    target_rate: Annotated[Number, Option(help="Each user's target in bit/s/Hz. [default: 0.5]")] = None,
    obstacles: Annotated[Path | None, Option(help="A floor plan: .dxf, or .csv or .xlsx with x, y, radius.")] = None,
    users: Annotated[Path | None, Option(help="A .csv or .xlsx file of users: x, y and optionally drop.")] = None,
    sweep: Annotated[list[str] | None, Option(metavar="KEY=A,B,C", help="Sweep a setting. Repeatable.")] = None,
    settings: options.Settings = None,
    ci: Annotated[
        Number, Option(help="Stop once every 95% interval is within ± this, in the objective's unit.")
    ] = None,
    out: Annotated[list[Path] | None, Option(help="Save results as .nc, .csv or .mat. Repeatable.")] = None,
    overwrite: options.Overwrite = False,
    picture: Annotated[Path, Option(help="Where to save a picture of the first drop.")] = Path("jaxpinch-drop.png"),
    no_picture: Annotated[bool, Option("--no-picture", help="Save no picture.")] = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    infeasible: options.Infeasible = None,
    objective: options.Objective = None,
    layer: options.Layers = None,
    units: options.Units = None,
    storey: options.Storey = None,
    window: options.Window = None,
    material: options.Materials = None,
    bound: Annotated[bool, Option("--bound", help="Give each method as a share of the proven upper bound.")] = False,
    dataset: Annotated[bool, Option("--dataset", help="Also save users, obstacles, channels and precoders.")] = False,
    baseline: options.Baseline = None,
    outage_rate: options.OutageRate = None,
    ci_of: Annotated[
        str | None,
        Option(help="What --ci watches: value, outage as a share of the users, or relative-outage. [default: value]"),
    ] = None,
) -> None:
    """Run a Monte Carlo study. Flags override the scenario; without one, it is the paper's room."""
    from jaxpinch.plots.scenarios import plot_first_drop
    from jaxpinch.plots.style import check_figure_path, save
    from jaxpinch.study.run import run_study
    from .console import print_summary, progress_bar

    flags = {key: context.params[flag] for key, flag in KEYS.items()} | options.room_file(obstacles)
    flags |= {"methods": [_method(name) for name in dict.fromkeys(method or ())] or None, "bound": bound or None}
    flags |= {"users": users, "dataset": dataset or None} | options.reading(layer, units, storey, window, material)
    if users is not None and str(users).isdecimal() and not users.exists():
        flags |= {"users": None, "num_users": int(str(users))}
    for key, text in options.pairs("--sweep", sweep).items():
        flags[f"sweep.{key}"] = [options.parse_value(value) for value in text.strip("[]").split(",")]
    check_figure_path(picture)
    study = options.load_room(scenario, flags, settings)
    with progress_bar("Solving") as progress:
        how: dict[str, Any] = {"overwrite": overwrite, "workers": workers, "scheduler": scheduler}
        summary = run_study(study, out or (), progress=progress, baseline=baseline, **how)
    print_summary(summary, study)
    for path in out or ():
        typer.echo(f"Saved {path}")
    if not no_picture:
        save(plot_first_drop(study), picture)
        typer.echo(f"Saved {picture}")


def _method(name: str) -> Any:
    is_policy = name.endswith(".npz") or name in ("general", "mobile", "placement")
    return {"name": "policy", "path": name, "label": Path(name).stem} if is_policy else name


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
