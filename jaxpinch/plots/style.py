"""One look for all figures, set without touching Matplotlib's global settings."""

import os
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxpinch.errors import InputError
from jaxpinch.files.safe_writes import atomic_path

FORMATS = ("png", "pdf", "svg")
DPI = 150
# Colour-blind safe. Markers and dashes differ too, so that lines stay apart in greyscale.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000", "#E69F00", "#56B4E9", "#777777")
MARKERS = "os^vDPX*<>h"
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))

_UNITS = {
    "_db_per_m": "dB/m",
    "_m_per_s": "m/s",
    "_per_m": "1/m",
    "_dbm": "dBm",
    "_db": "dB",
    "_hz": "Hz",
    "_m": "m",
    "_s": "s",
    "_w": "W",
}
_LABELS = {
    "power_dbm": "Transmit power (dBm)",
    "noise_dbm": "Noise power (dBm)",
    "radius_m": "Pillar radius (m)",
    "target_rate": "Target rate (bit/s/Hz)",
    "sum_rate": "Sum rate (bit/s/Hz)",
    "rates": "User rate (bit/s/Hz)",
    "feasible": "Feasible drops (%)",
    "outage": "Users in outage (%)",
}


def axis_label(name: str) -> str:
    """A setting's name in words, with the unit that its suffix gives."""
    if name in _LABELS:
        return _LABELS[name]
    suffix = next((suffix for suffix in _UNITS if name.endswith(suffix)), "")
    words = name.removesuffix(suffix).replace("num_", "number of ").replace("_", " ").capitalize()
    return plain_text(f"{words} ({_UNITS[suffix]})" if suffix else words)


def plain_text(label: object) -> str:
    """Keep Matplotlib from reading a user's label as maths."""
    return str(label).replace("$", r"\$")


def legend_text(name: str) -> str:
    """A name as the start of an entry. Matplotlib would leave out one that starts with an underscore."""
    return plain_text(f" {name}" if name.startswith("_") else name[:1].upper() + name[1:])


def line_style(index: int) -> dict[str, Any]:
    return {
        "color": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[index % len(MARKERS)],
        "linestyle": DASHES[index % len(DASHES)],
        "linewidth": 1.4,
        "markersize": 5,
    }


def figure_and_axes(ax: Axes | None, size_in: tuple[float, float] = (6.8, 3.9)) -> tuple[Figure, Axes]:
    if ax is not None:
        return ax.get_figure(root=True), ax  # type: ignore[return-value]
    figure = Figure(figsize=size_in, layout="constrained")
    return figure, figure.add_subplot()


def check_figure_path(path: Path) -> None:
    if path.suffix.lower().lstrip(".") not in FORMATS:
        raise InputError(f"{path}: figures are saved as {', '.join(FORMATS)}")


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    """Write a `.png`, `.pdf` or `.svg` file."""
    check_figure_path(Path(path))
    # Publishers refuse the Type 3 fonts that Matplotlib embeds by default.
    with atomic_path(Path(path)) as scratch, matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(scratch, dpi=DPI, bbox_inches="tight")
