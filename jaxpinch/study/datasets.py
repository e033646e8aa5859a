"""Drops with their positions, channels, precoders and rates, in netCDF, for programs that know nothing of jaxpinch."""

import math
import os
from pathlib import Path

import h5netcdf
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.channels.batch import channel
from jaxpinch.engine import numerics
from jaxpinch.errors import InputError
from jaxpinch.files.safe_writes import DeferredErrorFile, atomic_path
from jaxpinch.objectives import ObjectiveLike
from jaxpinch.placement.method import Method, MethodLike
from jaxpinch.placement.methods import resolve_method
from jaxpinch.placement.solution import Solution
from jaxpinch.placement.solve import solve
from jaxpinch.scene import Drops, Polygons, System, checked_rows, shapes_of
from .results import DROP

Described = dict[str, tuple[tuple[str, ...], np.ndarray]]
"""Each variable's dimensions and values. Only those that differ from drop to drop begin with the drop's."""

BLOCK_BYTES, BLOCK_DROPS = 2**26, 8192


def save_dataset(
    path: str | os.PathLike[str],
    system: System,
    drops: Drops,
    method: MethodLike = "search",
    beamformer: str | Beamformer = "wmmse",
    *,
    key: PRNGKeyArray | None = None,
    objective: ObjectiveLike = None,
    overwrite: bool = False,
) -> None:
    """Solve the drops block by block, and write them and their results to a netCDF file. Arguments are `solve`'s.

    It has `users`, the obstacles' fields such as `cylinders_centers`, `positions`, `channel`, `precoder`, `rates`,
    `sum_rate` and `feasible`. Lengths are in metres and precoders in √W. Complex numbers have a last axis of their real
    and imaginary parts, as `torch.view_as_complex` takes them.
    """
    path, method = Path(path), resolve_method(method)
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; choose another name or pass overwrite=True")
    check_has_channel(method)
    drops = drops.replace_unchecked(key=checked_rows(system, drops, key).key)
    most = (
        len(drops) if method.learns_from_drops else min(BLOCK_DROPS, BLOCK_BYTES // link_bytes(system, drops.num_users))
    )
    size = math.ceil(len(drops) / math.ceil(len(drops) / max(most, 1)))
    with atomic_path(path) as scratch, DeferredErrorFile(scratch) as disk, h5netcdf.File(disk, "w") as file:
        file.attrs.update(system=repr(system), method=repr(method), numerics=numerics())
        file.attrs.update(power_dbm=system.power_dbm, noise_dbm=system.noise_dbm)
        for first in range(0, len(drops), size):
            block = drops[first : first + size]
            found = solve(system, block, method, beamformer, key=key, first_drop=first, objective=objective)
            for name, (dimensions, values) in (described(system, block, found) | _results(found)).items():
                if name not in file.variables:
                    sizes = dict(zip(dimensions, values.shape, strict=True)) | {DROP: len(drops)}
                    file.dimensions.update({one: count for one, count in sizes.items() if one not in file.dimensions})
                    file.create_variable(name, dimensions, np.int8 if values.dtype == bool else values.dtype)
                place = slice(first, first + size) if DROP in dimensions else ...
                file[name][place] = values.astype(file[name].dtype)


def check_has_channel(method: Method) -> None:
    if method.positions_mean not in ("distances", "candidates"):
        raise InputError(f"a data set needs one channel from the waveguides, which {method.type_name} does not have")


def link_bytes(system: System, num_users: int) -> int:
    """Of a drop's channel and precoder."""
    subcarriers = 1 if system.band is None else system.band.subcarriers
    return 32 * subcarriers * system.num_waveguides * num_users * system.antennas_per_user


def described(system: System, drops: Drops, solution: Solution) -> Described:
    """What a data set has beyond the results of a study."""
    gains = channel(system, drops, solution.positions, active=solution.active, shares=solution.shares)
    links = (
        DROP,
        *["subcarrier"] * bool(system.band),
        "waveguide",
        "user",
        *["user_antenna"] * (system.antennas_per_user > 1),
    )
    found = {"users": ((DROP, "user", "xy"), drops.users), "user_heights": ((DROP, "user"), drops.user_heights)}
    for name, values in (("channel", gains), ("precoder", solution.precoder)):
        found[name] = ((*links, "part"), np.stack([values.real, values.imag], axis=-1))
    for name, points in (drops.others or {}).items():
        found[f"{name}_points"] = ((DROP, f"{name}_index", "xy"), points)
    kinds = [type(group).__name__.lower() for group in shapes_of(drops.obstacles)]
    for index, group in enumerate(shapes_of(drops.obstacles)):
        kind = kinds[index] + (str(index) if kinds.count(kinds[index]) > 1 else "")
        for (field, *_), values in jax.tree.leaves_with_path(group.bare()) if group.count else ():
            own = (f"{kind}_vertex" if field.name == "vertices" else kind, *["xy"] * (field.name in group.pair_fields))
            found[f"{kind}_{field.name}"] = ((*[DROP] * (field.name in group.per_drop_fields()), *own), values)
        if isinstance(group, Polygons):
            found[f"{kind}_counts"] = ((kind,), group.counts)
    return {
        name: (dimensions, np.asarray(values)) for name, (dimensions, values) in found.items() if values is not None
    }


def _results(solution: Solution) -> Described:
    by_antenna = (DROP, "waveguide", "antenna")[: solution.positions.ndim]
    dimensions = dict.fromkeys(("positions", "active", "shares"), by_antenna) | {"rates": (DROP, "user")}
    dimensions |= dict.fromkeys(("sum_rate", "feasible", "value", "power_w"), (DROP,))
    return {
        name: (own, np.asarray(x)) for name, own in dimensions.items() if (x := getattr(solution, name)) is not None
    }
