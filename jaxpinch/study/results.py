"""Read saved results, and summarise them."""

import itertools
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
import xarray as xr

import jaxpinch
from jaxpinch.errors import InputError
from jaxpinch.study.statistics import Tally

FORMAT_VERSION = 1
METHOD, DROP = "method_name", "drop_index"
"""Not plain "method" and "drop", which xarray's `sel` and `isel` take for options of their own."""
SUMMARY_BLOCK_DROPS = 2**20


def numerics() -> str:
    """What must be the same for chunks from different runs or machines to be mixed."""
    return f"jaxpinch {jaxpinch.__version__}, JAX {jax.__version__}, {jax.dtypes.canonicalize_dtype(float)}"


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a results `.nc` file. Values are read from disk as they are used."""
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        results = xr.open_dataset(path, engine="h5netcdf", cache=False)
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or is not a netCDF file of results: {error}") from None
    if not {"scenario", "format_version"} <= results.attrs.keys() or "sum_rate" not in results:
        results.close()
        raise InputError(f"{path} is a netCDF file, but not one of jaxpinch results")
    if (version := results.attrs["format_version"]) > FORMAT_VERSION:
        results.close()
        raise InputError(f"{path} has format {version}, but this jaxpinch reads up to {FORMAT_VERSION}; upgrade it")
    return results


def sweep_dimensions(results: xr.Dataset) -> list[str]:
    return [str(name) for name in results["sum_rate"].dims if name not in (METHOD, DROP)]


def summarize(results: xr.Dataset) -> pd.DataFrame:
    """A row for each point and method.

    Its columns are the swept settings, `method`, `drops`, the mean `sum_rate`, `ci95` (half the
    width of its 95% interval), the `feasible` share of drops and the share of users in `outage`.
    """
    results = results if METHOD in results.dims else results.expand_dims(METHOD)
    names = [*sweep_dimensions(results), METHOD]
    rows: list[dict[str, Any]] = []
    for values in itertools.product(*(results[name].values.tolist() for name in names)):
        place, tally = dict(zip(names, values, strict=True)), Tally()
        for first in range(0, results.sizes[DROP], SUMMARY_BLOCK_DROPS):
            block = results.sel(place).isel(drop_index=slice(first, first + SUMMARY_BLOCK_DROPS))
            tally.add({name: np.asarray(block[name]) for name in ("sum_rate", "feasible", "outage")})
        rows.append(place | tally.row())
    return pd.DataFrame(rows).rename(columns={METHOD: "method"})
