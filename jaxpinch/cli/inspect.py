"""`jaxpinch inspect`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from jaxpinch.errors import InputError
from . import options


def inspect(
    source: Annotated[Path, typer.Argument(help="A floor plan: .dxf or .ifc.")],
    layer: options.Layers = None,
    units: options.Units = None,
    storey: options.Storey = None,
    window: options.Window = None,
    material: options.Materials = None,
    picture: Annotated[
        Path | None, typer.Option("--picture", "--out", help="The picture to write. [default: NAME-plan.png]")
    ] = None,
) -> None:
    """List a plan's layers or storeys, and draw what will be walls and where users will stand."""
    from jaxpinch.plans.buildings import describe_file, survey_file
    from jaxpinch.plans.drawings.doubts import UNITS_M
    from jaxpinch.plots.plans import plot_survey
    from jaxpinch.plots.style import check_figure_path, save
    from .console import print_table

    check_figure_path(picture := picture or Path(f"{source.stem}-plan.png"))
    print_table(*describe_file(source))
    try:
        found = survey_file(source, **options.plan_options(layer, units, storey, window, material))
    except InputError as error:
        if any(option is not None for option in (layer, units, storey, window, material)):
            raise
        # The table is what was asked for, and it shows what to choose.
        typer.echo(f"\nThere is no picture yet. {error}")
        return
    left, bottom, right, top = found.extent_m
    unit = next((name for name, metres in UNITS_M.items() if math.isclose(metres, found.unit_m)), f"{found.unit_m:g} m")
    ceiling = "not given" if found.ceiling_m is None else f"{found.ceiling_m:.2f} m"
    size = f"{right - left:.1f} m × {top - bottom:.1f} m"
    typer.echo(f"\nSize: {size}, from ({left:.1f}, {bottom:.1f}). Unit: {unit}. Ceiling: {ceiling}.")
    typer.echo(f"It has {len(found.rows):,} obstacles, and {found.floor.area:,.0f} m² of floor for users.\n")
    print_table(["in the file", "material", "how"], [[name, one, one.source] for name, one in found.materials.items()])
    save(plot_survey(found, f"{source.name}: {size}"), picture)
    typer.echo(f"Saved {picture}")
