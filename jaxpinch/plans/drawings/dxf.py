"""Open a drawing and find its units, and write waveguides as one, to lay over the plan."""

import io
import logging
import math
import re
from pathlib import Path

import ezdxf
import numpy as np
from ezdxf import recover
from ezdxf.document import Drawing
from ezdxf.filemanagement import dxf_stream_info
from ezdxf.layouts import BlockLayout
from ezdxf.lldxf.tagger import binary_tags_loader
from jaxtyping import Float

from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files import limits
from jaxpinch.files.safe_writes import atomic_path
from jaxpinch.files.text import decoded, read_bytes
from jaxpinch.plans.cells import LENGTH

UNITS = LENGTH | dict.fromkeys(("yd", "yard", "yards"), 0.9144)
_SURVEY_FOOT_M = 1200 / 3937
_METRES_BY_CODE = {1: 0.0254, 2: 0.3048, 3: 1609.344, 4: 1e-3, 5: 0.01, 6: 1.0, 7: 1e3, 9: 2.54e-5, 10: 0.9144}
_METRES_BY_CODE |= {13: 1e-6, 14: 0.1, 15: 10.0, 16: 100.0, 21: _SURVEY_FOOT_M, 22: _SURVEY_FOOT_M / 12}

# With no handler, Python would print ezdxf's remarks on styles and handles, which are not read.
logging.getLogger("ezdxf").addHandler(logging.NullHandler())

_READ_SECTION = re.compile(r"^ *0\nSECTION\n *2\n *(?:HEADER|TABLES|BLOCKS|ENTITIES)\n.*?^ *0\nENDSEC\n", re.M | re.S)

LAYER = "WAVEGUIDES"
FEED_RADIUS_M, TEXT_HEIGHT_M = 0.12, 0.2


def open_drawing(path: Path, units: str | None) -> tuple[Drawing, float | None]:
    """The drawing, and the metres in one of its units if it or the caller says."""
    data = read_bytes(path, limits.MAX_DRAWING_BYTES)
    if data.startswith(b"AC1") or path.suffix.lower() == ".dwg":
        raise InputError(
            f"{path} is a DWG file, which cannot be read. Convert it to DXF: use Save As in a CAD program, "
            "the free ODA File Converter, or LibreDWG's dwg2dxf"
        )
    given_m = None if units is None else _metres_in(str(units))
    try:
        drawing = _parse(path, data)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # Damage shows in ezdxf as many types.
        raise InputError(f"{path} is damaged or is not a DXF drawing: {error}") from None
    if given_m is not None:
        return drawing, given_m
    # For a file with no header, ezdxf makes up one that says metres.
    code = drawing.header.get("$INSUNITS") if "$INSUNITS" in decoded(data, "latin-1") else None
    return drawing, _METRES_BY_CODE.get(code or 0)


def _metres_in(units: str) -> float:
    """A name, or the metres in one unit."""
    if re.fullmatch(r"\d{1,6}(\.\d+)?", units) and float(units):
        return float(units)
    if units.lower() not in UNITS:
        raise unknown_name("units", units, UNITS)
    return UNITS[units.lower()]


def no_units(path: Path, advice: str = "") -> InputError:
    return InputError(
        f"{path} does not say what its units are. {advice}Give them: units='mm', or 'cm', 'm', 'in' or 'ft' "
        "(--units on the command line)"
    )


def code_of_unit(unit_m: float) -> int:
    """For the header of a drawing; 0 if it has none."""
    return next((code for code, metres in _METRES_BY_CODE.items() if math.isclose(metres, unit_m)), 0)


def model_space(drawing: Drawing) -> BlockLayout:
    """Its block, which is there whatever the layout is called."""
    return drawing.blocks.get("*Model_Space")


def _parse(path: Path, data: bytes) -> Drawing:
    if data.startswith(b"AutoCAD Binary DXF"):
        return Drawing.load(binary_tags_loader(data))
    # An editor may have saved the text anew, whatever code page the header names.
    if not (text := decoded(data, "latin-1").strip()).endswith("EOF"):
        raise InputError(f"{path} is cut short or is not a DXF drawing: it does not end in EOF")
    code_page = dxf_stream_info(io.StringIO(text)).encoding
    text = re.sub(r"(?<![ \t])[ \t]+\n", "\n", decoded(data, code_page).strip()) + "\n"
    try:
        return ezdxf.read(io.StringIO(text))
    except Exception as fault:  # Repairing fails on some sound drawings, so it comes second.
        drawing = recover.read(io.BytesIO("".join([*_READ_SECTION.findall(text), "0\nEOF\n"]).encode()))[0]
        warn(f"{path} is faulty ({fault}). It was repaired, which may have lost something; check the picture")
        return drawing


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
