"""The scenes of `tests/data/mechanisms`, whose results come from a separate implementation."""

import json

import numpy as np

import jaxpinch as jp
from tests.support import DATA, KEY


def complex_of(pairs):
    return np.array(pairs) @ np.array([1, 1j])


def reference(name, copies=1, **settings):
    """The system, the drops, the positions, and the file's inputs and outputs."""
    data = json.loads((DATA / "mechanisms" / f"{name}.json").read_text())
    given, positions = data["inputs"], np.array(data["inputs"]["positions_m"])
    positions = positions.reshape(len(positions), -1)
    stated = {key: given["settings"].get(key, 0) for key in ("carrier_hz", "power_dbm", "noise_dbm", "target_rate")}
    size_m = given["room"]["length_m"], given["room"]["width_m"]
    stated |= given["waveguides"] | {"antennas_per_waveguide": positions.shape[1]}
    system = jp.System(len(positions), *size_m, **stated | settings)
    users, pillars = np.array(given["users"]), np.reshape(given["room"]["pillars"], (-1, 3))
    obstacles = jp.Cylinders(pillars[:, :2], pillars[:, 2]) if len(pillars) else None
    drops = jp.Drops(np.tile(users[:, :2], (copies, 1, 1)), obstacles, users[:, 2], key=KEY)
    return system, drops, positions.reshape(-1, *system.position_shape[1:]), given, data["outputs"]
