"""`jaxpinch design`."""

import importlib.util
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from jaxpinch.errors import InputError, missing_extra
from . import options


def design(
    source: options.RoomFile = None,
    waveguides: options.Waveguides = None,
    num_users: options.NumUsers = None,
    objective: options.Objective = None,
    beamformer: options.Beamformer = None,
    max_length_m: Annotated[float | None, Option(help="Of each waveguide. [default: no limit]")] = None,
    max_walls: Annotated[int | None, Option(help="That each waveguide may cross. [default: no limit]")] = None,
    clearance_m: Annotated[float, Option(help="Between waveguides, and from columns.")] = 0.25,
    feed: Annotated[
        list[str] | None,
        Option(metavar="X,Y", help="Where a feed may be, in metres, or 'anywhere'. Repeatable. [default: at a wall]"),
    ] = None,
    rounds: Annotated[int, Option(help="Of the search. The time grows with them.")] = 60,
    drops: Annotated[
        int | None, Option(help="To design on, and as many others to score on. [default: up to 1000]")
    ] = None,
    seed: options.Seed = None,
    layer: options.Layers = None,
    units: options.Units = None,
    storey: options.Storey = None,
    window: options.Window = None,
    material: options.Materials = None,
    settings: options.Settings = None,
    out: Annotated[Path, Option(help="The scenario to write.")] = Path("design.toml"),
    picture: Annotated[Path | None, Option(help="The picture to write. [default: a .png beside it]")] = None,
    dxf: Annotated[Path | None, Option(help="The drawing to write. [default: for a plan, NAME-waveguides.dxf]")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Choose where the waveguides run in a room, and score them on drops that the design did not see."""
    import numpy as np

    from jaxpinch.design.premises import DesignRules
    from jaxpinch.design.race import describe_waveguides
    from jaxpinch.objectives.rates import SumRate
    from jaxpinch.plots.plans import plot_design
    from jaxpinch.plots.style import check_figure_path, save
    from jaxpinch.study.chunks import arrays_of
    from jaxpinch.study.designing import design_in
    from jaxpinch.study.scenario_files import save_scenario
    from jaxpinch.study.setups import Setup
    from jaxpinch.study.statistics import Moments, percent
    from jaxpinch.study.summary import counted_block
    from .console import print_table, progress_bar

    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a scenario is saved as .toml")
    check_figure_path(picture := picture or out.with_suffix(".png"))
    _check_free([out, picture], overwrite)
    anywhere, points = "anywhere" in (feed or ()), [text for text in feed or () if text != "anywhere"]
    feeds_m = [[options.parse_value(part) for part in text.split(",")] for text in points] or None
    rules = DesignRules(None, clearance_m, max_walls, feeds_m, anywhere)
    flags = {"num_waveguides": waveguides, "num_users": num_users, "objective": objective, "beamformer": beamformer}
    scenario = options.load_room(
        source,
        flags | {"drops": drops, "seed": seed} | options.reading(layer, units, storey, window, material),
        settings,
    )
    if dxf is None and scenario.plan_unit_m is not None and importlib.util.find_spec("ezdxf"):
        dxf = out.with_name(f"{out.stem}-waveguides.dxf")
    if dxf is not None:
        with missing_extra("dxf"):
            from jaxpinch.plans.drawings.dxf import write_waveguides

        if dxf.suffix.lower() != ".dxf" or (source is not None and dxf.resolve() == source.resolve()):
            raise InputError(f"{dxf}: the waveguides go to a .dxf file of their own")
        _check_free([dxf], overwrite)
    with progress_bar("Designing", resumes=False) as progress:
        found = design_in(scenario, progress, rounds=rounds, max_length_m=max_length_m, rules=rules)
    save_scenario(found.scenario, out)

    goal, (before, after) = Setup(found.scenario).objective or SumRate(), (found.before[1], found.after[1])
    values = [
        counted_block(arrays_of(one, 0), scenario.infeasible, goal.lower_is_better)["value"] for one in (before, after)
    ]
    titles = tuple(
        f"{name} waveguides: {goal.label.lower()} {Moments().add(value).mean:#.4g} {goal.unit}, "
        f"{percent(np.mean(np.asarray(one.feasible)))} feasible"
        for name, one, value in zip(("Given", "Designed"), (before, after), values, strict=True)
    )
    change, half_width = (paired := Moments().add(values[1] - values[0])).mean, paired.half_width
    typer.echo(
        f"On {len(found.drops):,} drops that the design did not see:" if found.are_unseen else "On the given users:"
    )
    typer.echo("\n".join(titles))
    interval = f" ± {half_width:.2g}" if paired.count > 1 else ""
    typer.echo(f"Paired difference{', with its 95% interval' * bool(interval)}: {change:+.3g}{interval} {goal.unit}")
    if not (-change if goal.lower_is_better else change) > np.nan_to_num(half_width):
        typer.echo(
            "The design did not clearly beat the given waveguides on the objective. Those need not keep the rules."
        )
    if after.feasible.sum() < before.feasible.sum():
        typer.echo("It serves fewer drops than they do. Try more rounds or more waveguides.")
    built = describe_waveguides(found.after[0], found.drops)
    print_table(
        ["waveguide", "feed (m)", "far end (m)", "length (m)", "walls crossed"],
        [_row(*one) for one in enumerate(built, 1)],
    )
    save(plot_design(found, (titles[0], titles[1])), picture)
    typer.echo(f"Saved {out} and {picture}")
    if dxf is not None:
        write_waveguides(dxf, np.array([(one["feed_m"], one["end_m"]) for one in built]), scenario.plan_unit_m or 1.0)
        typer.echo(f"Saved {dxf}")


def _check_free(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{path} exists; choose another name{' or pass --overwrite' * path.is_file()}")


def _row(number: int, built: dict[str, Any]) -> list[Any]:
    feed, end = ("{:.2f}, {:.2f}".format(*built[name]) for name in ("feed_m", "end_m"))
    return [f"W{number}", feed, end, f"{built['length_m']:.2f}", built["walls_crossed"]]
