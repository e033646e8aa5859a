"""Open a drawing however it was saved, and find its units."""

import io
import logging
from pathlib import Path
from typing import Any

import ezdxf
from ezdxf import recover
from ezdxf.document import Drawing
from ezdxf.filemanagement import dxf_stream_info
from ezdxf.lldxf.tagger import binary_tags_loader

from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files import limits
from jaxpinch.files.quantities import LENGTH
from jaxpinch.files.text import encoding_of, read_bytes

UNITS = LENGTH | dict.fromkeys(("yd", "yard", "yards"), 0.9144)
_SURVEY_FOOT_M = 1200 / 3937
_METRES_BY_CODE = {1: 0.0254, 2: 0.3048, 3: 1609.344, 4: 1e-3, 5: 0.01, 6: 1.0, 7: 1e3, 9: 2.54e-5, 10: 0.9144}
_METRES_BY_CODE |= {13: 1e-6, 14: 0.1, 15: 10.0, 16: 100.0, 21: _SURVEY_FOOT_M, 22: _SURVEY_FOOT_M / 12}

# With no handler, Python would print ezdxf's remarks on styles and handles, which are not read.
logging.getLogger("ezdxf").addHandler(logging.NullHandler())


def open_drawing(path: Path, units: str | None) -> tuple[Drawing, float]:
    """The drawing, and the metres in one of its units."""
    data = read_bytes(path, limits.MAX_DRAWING_BYTES)
    if units is not None and str(units).lower() not in UNITS:
        raise unknown_name("units", units, UNITS)
    try:
        drawing, data = _parse(path, data)
    except (InputError, Warning, MemoryError):
        raise
    except Exception as error:  # Damage shows in ezdxf as many types.
        raise InputError(f"{path} is damaged or is not a DXF drawing: {error}") from None
    if units is not None:
        return drawing, UNITS[units.lower()]
    # For a file with no header, ezdxf makes up one that says metres.
    code = drawing.header.get("$INSUNITS") if b"$INSUNITS" in data else None
    if code not in _METRES_BY_CODE:
        raise InputError(
            f"{path} does not say what its units are. Give them: units='mm', or 'cm', 'm', 'in' or 'ft' "
            "(--units on the command line)"
        )
    return drawing, _METRES_BY_CODE[code]


def _parse(path: Path, data: bytes) -> tuple[Any, bytes]:
    if data.startswith(b"AutoCAD Binary DXF"):
        return Drawing.load(binary_tags_loader(data)), data
    # An editor may have saved the text anew, whatever code page the header names.
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(dxf_stream_info(_lines(data.decode("latin-1"))).encoding, "surrogateescape")
    if not (text := text.strip("\ufeff\x1a\0\r\n\t ")).endswith("EOF"):
        raise InputError(f"{path} is cut short or is not a DXF drawing: it does not end in EOF")
    text = "".join(line.rstrip(" \t\n") + "\n" for line in _lines(text))
    data = text.encode("utf-8", "surrogateescape")
    try:
        return ezdxf.read(_lines(text)), data
    except (ezdxf.DXFError, ValueError) as error:
        drawing, _ = recover.read(io.BytesIO(data))
        warn(f"{path} is faulty ({error}). It was repaired, which may have lost something; check the picture")
        return drawing, data


def _lines(text: str) -> io.StringIO:
    return io.StringIO(text, newline=None)
