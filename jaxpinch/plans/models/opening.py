"""Open an IFC model however it was saved, and refuse one that would unfold past the limits."""

import graphlib
import io
import re
import zipfile
from pathlib import Path

import ifcopenshell
import numpy as np

from jaxpinch.errors import InputError
from jaxpinch.files import limits
from jaxpinch.files.text import decoded, read_bytes

_TEXT_OR_COMMENT = re.compile(r"'[^']*'|/\*.*?\*/", re.DOTALL)
_ENTITY = re.compile(r"#(\d+)\s*=\s*(\w*)([^;]*);")
_REFERENCE = re.compile(r"#(\d+)")


def open_model(path: Path) -> ifcopenshell.file:
    data = read_bytes(path, limits.MAX_DRAWING_BYTES)
    text = decoded(_unzipped(data) if data.startswith(b"PK") else data, "cp1252")
    bare = _TEXT_OR_COMMENT.sub("", text).strip()
    if not bare.startswith("ISO-10303-21") or "END-ISO-10303-21" not in bare[-200:]:
        raise InputError(f"{path} is cut short or is not an IFC model: it must start and end with ISO-10303-21")
    _check_nesting(bare)
    # The format has only ASCII, but editors and some programs write other letters as they are.
    escaped = re.sub(r"[^\0-\x7f]+", lambda run: f"\\X2\\{run[0].encode('utf-16-be').hex().upper()}\\X0\\", text)
    return ifcopenshell.file.from_string(escaped[escaped.index("ISO-10303-21") :] + "\n")


def _unzipped(data: bytes) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = [name for name in archive.namelist() if name.lower().endswith(".ifc") and "__MACOSX" not in name]
        if len(members) != 1:
            raise InputError(f"it must hold one .ifc file, and has {len(members)}")
        with archive.open(members[0]) as member:
            data = member.read(limits.MAX_DRAWING_BYTES + 1)
    if len(data) > limits.MAX_DRAWING_BYTES:
        raise InputError(f"it unpacks to more than the limit of {limits.MAX_DRAWING_BYTES // 2**20} MiB")
    return data


def _check_nesting(bare: str) -> None:
    """On the text, since IfcOpenShell follows brackets and references by recursion, and a loop would crash it."""
    brackets = np.frombuffer(re.sub(r"[^()]+", "", bare).encode(), np.uint8)
    if np.cumsum(np.where(brackets == ord("("), 1, -1)).max(initial=0) > limits.MAX_BLOCK_DEPTH:
        raise InputError(f"its lists are nested deeper than the limit of {limits.MAX_BLOCK_DEPTH}")
    kinds, parts = {}, {}
    for number, kind, attributes in _ENTITY.findall(bare):
        # Nothing unfolds a relationship, and two boundaries of spaces may name each other.
        if not kind.upper().startswith("IFCREL"):
            kinds[int(number)], parts[int(number)] = kind.upper(), [int(n) for n in _REFERENCE.findall(attributes)]
    try:
        order = list(graphlib.TopologicalSorter(parts).static_order())
    except graphlib.CycleError as error:
        raise InputError(f"the entity #{error.args[1][0]} contains itself") from None
    depths, blocks, sizes = dict[int, int](), dict[int, int](), dict[int, int]()
    for number in order:
        own, is_block = parts.get(number, ()), kinds.get(number) in ("IFCMAPPEDITEM", "IFCLOCALPLACEMENT")
        depths[number] = 1 + max((depths[part] for part in own), default=0)
        blocks[number] = is_block + max((blocks[part] for part in own), default=0)
        sizes[number] = min(1 + sum(sizes[part] for part in own), limits.MAX_MODEL_PARTS + 1)
        for depth, limit in ((blocks[number], limits.MAX_BLOCK_DEPTH), (depths[number], limits.MAX_MODEL_DEPTH)):
            if depth > limit:
                raise InputError(f"the entity #{number} is nested deeper than the limit of {limit}")
    shapes = (size for number, size in sizes.items() if kinds.get(number) == "IFCPRODUCTDEFINITIONSHAPE")
    if max(shapes, default=0) > limits.MAX_MODEL_PARTS:
        raise InputError(f"one of its shapes unfolds to more than the limit of {limits.MAX_MODEL_PARTS:,} parts")
