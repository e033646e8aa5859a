"""Waveguides as a drawing, to lay over the plan."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxpinch.errors import missing_extra
from jaxpinch.files.safe_writes import atomic_path

with missing_extra("dxf"):
    import ezdxf

    from jaxpinch.files.drawings.opening import code_of_unit

LAYER = "WAVEGUIDES"
FEED_RADIUS_M, TEXT_HEIGHT_M = 0.12, 0.2


def write_waveguides(path: Path, lines_m: Float[np.ndarray, "K 2 2"], unit_m: float) -> None:
    """In the plan's own unit: a line for each, with a ring and its number at the feed."""
    drawing = ezdxf.new("R2010", units=code_of_unit(unit_m))
    drawing.layers.add(LAYER, color=1)
    space, style = drawing.modelspace(), {"layer": LAYER}
    for number, (feed, end) in enumerate(lines_m / unit_m, 1):
        space.add_line(feed, end, dxfattribs=style)
        space.add_circle(feed, FEED_RADIUS_M / unit_m, dxfattribs=style)
        label = space.add_text(f"W{number}", height=TEXT_HEIGHT_M / unit_m, dxfattribs=style)
        label.set_placement(tuple(feed + FEED_RADIUS_M / unit_m))
    with atomic_path(path) as scratch:
        drawing.saveas(scratch)
