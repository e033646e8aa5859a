"""Named arrays with a JSON header in one `.npz` file. No pickle is written or read."""

import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxpinch.errors import InputError
from .safe_writes import atomic_path

MAX_UNPACKED_BYTES = 4 * 2**30
_HEADER = "header"


def write_archive(path: Path, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any]) -> None:
    text = json.dumps({"kind": kind, "format_version": version, **header})
    contents: dict[str, Any] = {_HEADER: np.array(text), **arrays}
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **contents)


def read_archive(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        with zipfile.ZipFile(path) as packed:
            if sum(entry.file_size for entry in packed.infolist()) > MAX_UNPACKED_BYTES:
                raise ValueError("it unpacks to more than 4 GiB")
        with np.load(path, allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(str(arrays.pop(_HEADER)))
        found_kind, found_version = header["kind"], int(header["format_version"])
    except PermissionError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy raise a dozen types for damage.
        raise InputError(f"{path} is damaged or is not a {kind}: {error}") from None
    if found_kind != kind:
        raise InputError(f"{path} is a {found_kind}, not a {kind}")
    if found_version > version:
        raise InputError(f"{path} has format {found_version}, but this jaxpinch reads up to {version}; upgrade it")
    return header, arrays


def named_leaves(tree: PyTree) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


def fill_like(template: PyTree, arrays: Mapping[str, np.ndarray], source: Path) -> PyTree:
    """The pytree `template` with stored arrays for leaves, which must match it in name and shape."""
    expected = named_leaves(template)
    for name in sorted(expected.keys() | arrays.keys()):
        want, got = (f"{x[name].dtype}{list(x[name].shape)}" if name in x else "nothing" for x in (expected, arrays))
        if want != got:
            raise InputError(f"{source} does not match its settings: {name} should be {want}, but is {got}")
    return jax.tree.unflatten(jax.tree.structure(template), [jax.numpy.asarray(arrays[name]) for name in expected])
