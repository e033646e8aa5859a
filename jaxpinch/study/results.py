"""Read saved results."""

import contextlib
import os
from pathlib import Path

import h5netcdf
import xarray as xr

from jaxpinch.errors import InputError, warn
from .migrations import results_from_format_1

FORMAT_VERSION = 2
METHOD, DROP = "method_name", "drop_index"
"""Not plain "method" and "drop", which xarray's `sel` and `isel` take for options of their own."""
SEED = "training_seed"
"""A last dimension of results that join several trainings of a method."""
METRIC = "metric_"
"""Marks the metrics of an objective in a chunk. In results they have their own names, and the attribute `metric`."""
DESCRIBED = ":"
"""In a chunk, it joins the name of a data set's variable to those of its dimensions."""
SELECTABLE_NAMES = {"tolerance": "beamformer_tolerance"}
"""Second names for the dimensions that `sel` would take for an option of its own."""


def _open_unchanged(path: Path, stamp: tuple[int, ...], mode: str) -> h5netcdf.File:
    """Open one version of a file, and refuse to open it again once another has taken its name.

    xarray shares open files by name and HDF5 by inode, so either would show what a replaced file once held.
    """
    with contextlib.ExitStack() as on_failure:
        stream = on_failure.enter_context(path.open("rb"))
        if _stamp(os.fstat(stream.fileno())) != stamp:
            raise InputError(f"{path} has been replaced since it was loaded; call load_results again")
        file = _StreamFile(stream, mode, decode_vlen_strings=True)
        file.cleanup = on_failure.pop_all()
    return file


class _StreamFile(h5netcdf.File):
    """It closes its stream with itself."""

    cleanup = contextlib.ExitStack()

    def close(self) -> None:
        with self.cleanup:
            super().close()

    __del__ = close


def _stamp(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns


def load_results(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a results `.nc` file. Values are read from disk as they are used."""
    results = open_results(path)
    for name in SELECTABLE_NAMES.keys() & results.dims:
        warn(f"xarray reads sel({name}=...) as its own option, so select by {SELECTABLE_NAMES[name]}", UserWarning)
    return results


def open_results(path: str | os.PathLike[str]) -> xr.Dataset:
    path = Path(path)
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    try:
        files = xr.backends.CachingFileManager(_open_unchanged, path.absolute(), _stamp(path.stat()), mode="r")
        results = xr.open_dataset(xr.backends.H5NetCDFStore(files, mode="r"), cache=False)
        results.encoding["source"] = str(path.absolute())
    except PermissionError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise InputError(f"{path} is damaged or is not a netCDF file of results: {error}") from None
    if not {"scenario", "format_version"} <= results.attrs.keys() or "sum_rate" not in results:
        results.close()
        raise InputError(f"{path} is a netCDF file, but not one of jaxpinch results")
    if (version := results.attrs["format_version"]) > FORMAT_VERSION:
        results.close()
        raise InputError(f"{path} has format {version}, but this jaxpinch reads up to {FORMAT_VERSION}; upgrade it")
    results = results_from_format_1(results) if version == 1 else results
    for name in SELECTABLE_NAMES.keys() & results.dims:
        alias, close = SELECTABLE_NAMES[name], results.close
        results = results.assign_coords({alias: (name, results[name].values)}).set_xindex(alias)
        results.set_close(close)
    return results


def has_objective(results: xr.Dataset) -> bool:
    """Whether `value` may be something other than the sum rate."""
    return "value" in results and "long_name" in results["value"].attrs


def metric_names(results: xr.Dataset) -> list[str]:
    return [str(name) for name, variable in results.data_vars.items() if "metric" in variable.attrs]


def sweep_dimensions(results: xr.Dataset) -> list[str]:
    return [str(name) for name in results["sum_rate"].dims if name not in (METHOD, DROP, SEED)]
