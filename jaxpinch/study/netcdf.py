"""Stream finished chunks into a netCDF file, so that results need never fit in memory."""

import json
import platform
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import jax
import numpy as np

import jaxpinch
from jaxpinch.engine import numerics
from jaxpinch.files.safe_writes import DeferredErrorFile
from jaxpinch.objectives import Objective
from .chunks import Arrays, Chunk, ChunkStore
from .results import DESCRIBED, DROP, FORMAT_VERSION, METHOD, METRIC
from .scenario import Scenario
from .sweeps import axes_of

RATE = "bit/s/Hz"
VARIABLES = {
    "sum_rate": ((), RATE),
    "rates": (("user",), RATE),
    "feasible": ((), "1"),
    "outage": ((), "1"),
    "positions": (("waveguide", "antenna"), "m"),
    "turn_positions": (("user", "waveguide", "antenna"), "m"),
    "sum_rate_over_time": (("step",), RATE),
    "outage_over_time": (("step",), "1"),
    "feasible_over_time": (("step",), "1"),
    "element_points": (("waveguide", "element", "xy"), "m"),
    "excess_over_time": (("step",), "1"),
    "value": ((), RATE),
    "value_over_time": (("step",), RATE),
    "power_w": ((), "W"),
    "upper_bound": ((), RATE),
    "active": (("waveguide", "candidate"), "1"),
    "shares": (("waveguide", "antenna"), "1"),
    "couplings": (("waveguide", "antenna"), "1"),
}
"""Each variable's dimensions after the drop's, and its unit. `antenna` is left out where it would be 1."""


def write_netcdf(
    path: Path,
    scenario: Scenario,
    labels: list[str],
    objectives: list[Objective],
    store: ChunkStore,
    chunks: Iterable[Chunk],
    num_drops: int,
) -> None:
    """Entries that a point lacks, such as a fifth user where there are four, are NaN."""
    axes, chunks = axes_of(scenario), list(chunks)
    coordinates = {METHOD: labels} | {axis.name: axis.values for axis in axes}
    sizes, trailing = {"waveguide": 1, "antenna": 1}, {"positions": (DROP, *VARIABLES["positions"][0])}
    for chunk in (chunk for chunk in chunks if chunk.first_drop == 0):
        for name, dimensions, values in _variables_of(store.load(chunk)):
            trailing[name] = max(dimensions, trailing.get(name, ()), key=len)
            sizes |= {one: max(size, sizes.get(one, 0)) for one, size in zip(dimensions, values.shape, strict=False)}
    if sizes["antenna"] == 1:
        del sizes["antenna"]

    with DeferredErrorFile(path) as disk, h5netcdf.File(disk, "w") as file:
        file.attrs.update(_attributes(scenario))
        file.dimensions = {name: len(values) for name, values in coordinates.items()} | sizes | {DROP: num_drops}
        for name, labels_along in coordinates.items():
            is_text = isinstance(labels_along[0], str)
            data = np.array(labels_along, h5py.string_dtype() if is_text else None)
            file.create_variable(name, (name,), data=data.astype(np.int8) if data.dtype == bool else data)
        variables = {}
        for name, own in trailing.items():
            dimensions = (*coordinates, *(one for one in own if one in sizes))
            if name in ("feasible", "active"):
                variables[name] = file.create_variable(name, dimensions, np.int8)
                variables[name].attrs["dtype"] = "bool"  # netCDF has no booleans; this is xarray's way of marking them.
                continue
            variables[name] = file.create_variable(name.removeprefix(METRIC), dimensions, np.float64, fillvalue=np.nan)
            if name in VARIABLES:
                variables[name].attrs["units"] = VARIABLES[name][1]
            elif name.startswith(METRIC):
                parts = (part for one in objectives for part in one.parts)
                part = next(part for part in parts if name.startswith(METRIC + part.metric_name))
                variables[name].attrs.update(units=part.unit, long_name=part.label, metric=1)
        for name in trailing.keys() & {"value", "value_over_time"} if objectives else ():
            variables[name].attrs["units"] = ", ".join(dict.fromkeys(one.unit for one in objectives))
            variables[name].attrs["long_name"] = ", ".join(dict.fromkeys(one.label for one in objectives))
        for chunk in chunks:
            point = np.unravel_index(chunk.point, [len(axis.values) for axis in axes]) if axes else ()
            place = {METHOD: chunk.method, DROP: slice(chunk.first_drop, chunk.first_drop + chunk.num_drops)}
            place |= {axis.name: index for axis, index in zip(axes, point, strict=True)}
            for name, dimensions, values in _variables_of(store.load(chunk)):
                extents = dict(zip(dimensions, map(slice, values.shape), strict=False)) | place
                index = tuple(extents.get(one, 0) for one in variables[name].dimensions)
                variables[name][index] = values.astype(variables[name].dtype)


def _variables_of(arrays: Arrays) -> Iterator[tuple[str, tuple[str, ...], np.ndarray]]:
    """Each name, with its own dimensions and its values."""
    for key, values in arrays.items():
        name, *dimensions = key.split(DESCRIBED)
        if dimensions or name in VARIABLES or name.startswith(METRIC):
            yield name, tuple(dimensions) or (DROP, *VARIABLES.get(name, [()])[0]), values


def _attributes(scenario: Scenario) -> dict[str, Any]:
    versions = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax", "flax", "xarray")}
    return {
        "format_version": FORMAT_VERSION,
        "scenario": scenario.to_json(),
        "scenario_id": scenario.fingerprint,
        "seed": scenario.seed,
        "precision": str(jax.dtypes.canonicalize_dtype(float)),
        "numerics": numerics(),
        "versions": json.dumps({"jaxpinch": jaxpinch.__version__, "python": platform.python_version()} | versions),
    }
