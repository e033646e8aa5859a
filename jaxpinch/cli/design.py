"""`jaxpinch design`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from jaxpinch.cli import options
from jaxpinch.errors import InputError


def design(
    source: options.RoomFile = None,
    waveguides: options.Waveguides = None,
    num_users: options.NumUsers = None,
    objective: options.Objective = None,
    beamformer: options.Beamformer = None,
    max_length_m: Annotated[float | None, Option(help="Of each waveguide. [default: no limit]")] = None,
    rounds: Annotated[int, Option(help="Of the search. The time grows with them.")] = 60,
    drops: Annotated[int | None, Option(help="To design on, and as many others to score on. [default: 1000]")] = None,
    seed: options.Seed = None,
    layer: options.Layers = None,
    units: options.Units = None,
    settings: options.Settings = None,
    out: Annotated[Path, Option(help="The scenario to write.")] = Path("design.toml"),
    picture: Annotated[Path | None, Option(help="The picture to write. [default: a .png beside it]")] = None,
    overwrite: options.Overwrite = False,
) -> None:
    """Choose where the waveguides run in a room, and score them on drops that the design did not see."""
    import numpy as np

    from jaxpinch.cli.console import progress_bar
    from jaxpinch.objectives.rates import SumRate
    from jaxpinch.plots.design import plot_design
    from jaxpinch.plots.style import check_figure_path, save
    from jaxpinch.study.designing import design_in
    from jaxpinch.study.scenario_files import save_scenario
    from jaxpinch.study.setups import Setup
    from jaxpinch.study.statistics import mean_and_half_width

    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a scenario is saved as .toml")
    check_figure_path(picture := picture or out.with_suffix(".png"))
    for path in (out, picture):
        if path.is_dir() or (path.exists() and not overwrite):
            raise InputError(f"{path} exists; choose another name{' or pass --overwrite' * path.is_file()}")
    flags = {"num_waveguides": waveguides, "num_users": num_users, "objective": objective, "beamformer": beamformer}
    scenario = options.load_room(
        source, flags | {"drops": drops, "seed": seed} | options.reading(layer, units), settings
    )
    with progress_bar("Designing", resumes=False) as progress:
        found = design_in(scenario, progress, rounds=rounds, max_length_m=max_length_m)
    save_scenario(found.scenario, out)

    goal, (before, after) = Setup(found.scenario).objective or SumRate(), (found.before[1], found.after[1])
    titles = tuple(
        f"{name} waveguides: {goal.label.lower()} {one.value.mean():#.4g} {goal.unit}, "
        f"{one.feasible.mean():.1%} feasible"
        for name, one in (("Given", before), ("Designed", after))
    )
    change, half_width = mean_and_half_width(np.asarray(after.value - before.value))
    typer.echo(
        f"On {len(found.drops):,} drops that the design did not see:" if found.are_unseen else "On the given users:"
    )
    typer.echo("\n".join(titles))
    interval = f" ± {half_width:.2g}" if len(found.drops) > 1 else ""
    typer.echo(f"Paired difference{', with its 95% interval' * bool(interval)}: {change:+.3g}{interval} {goal.unit}")
    save(plot_design(found, (titles[0], titles[1])), picture)
    typer.echo(f"Saved {out} and {picture}")
