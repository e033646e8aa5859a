"""The reference problems of `data/receivers`, and plain NumPy for what a solution delivers."""

import json

import numpy as np

import jaxpinch as jp
from tests.support import ROOT

GROUPS = {"targets": "targets", "target": "targets", "eavesdroppers": "eavesdroppers", "harvesters": "harvesters"}


def cases(name, kind=None):
    """Each case as one flat dict, with its file's parameters."""
    stored = json.loads((ROOT / "tests/data/receivers" / f"{name}.json").read_text())
    flat = [
        stored["parameters"] | case.get("expected", {}) | case.get("peer", {}) | case["inputs"]
        for case in stored["cases"]
    ]
    return [case for case in flat if kind in (None, case.get("kind"))]


def dbm(watts):
    return 10 * np.log10(watts) + 30


def complex_of(pairs):
    return np.array(pairs) @ [1, 1j]


def scene_of(case):
    """The system, one drop, and any positions."""
    positions = np.array(case.get("positions_m", np.zeros((len(case["waveguide_y_m"]), 1))))
    system = jp.System(
        len(positions),
        **{name: case[name] for name in ("length_m", "width_m", "height_m", "carrier_hz", "waveguide_y_m")},
        power_dbm=dbm(case.get("power_w", 1)),
        noise_dbm=dbm(case["noise_w"]),
        target_rate=np.log2(1 + case.get("sinr", 0)),
        antennas_per_waveguide=positions.shape[1],
    )
    pillars = np.array(case.get("pillars") or np.zeros((0, 3)))
    obstacles = jp.Cylinders(pillars[:, :2], pillars[:, 2]) if len(pillars) else None
    others = {group: np.reshape(case[name], (-1, 2)) for name, group in GROUPS.items() if name in case}
    users = case.get("drops_of_users") or [case["users"]]
    return system, jp.Drops(users, obstacles, others=others), positions.reshape(system.position_shape)


def streams_of(solution):
    return np.concatenate([solution.precoder, solution.extra_streams], axis=-1)


def heard_w(system, drops, solution, group=None):
    """Each stream's power at each user or member of a group, (n, receivers, streams)."""
    channel = np.asarray(jp.channel(system, drops if group is None else drops.of_group(group), solution.positions))
    return abs(channel.swapaxes(-1, -2) @ streams_of(solution)) ** 2


def linear_rates(system, drops, solution):
    heard = heard_w(system, drops, solution)
    is_own = np.eye(*heard.shape[-2:])
    return np.log2(1 + (heard * is_own).sum(-1) / ((heard * (1 - is_own)).sum(-1) + 10 ** (system.noise_dbm / 10 - 3)))


def assert_is_delivered(system, drops, solution):
    """The reported rates and power are those of the streams, and within the budget."""
    np.testing.assert_allclose(linear_rates(system, drops, solution), solution.rates, rtol=1e-7, atol=1e-9)
    np.testing.assert_allclose((abs(streams_of(solution)) ** 2).sum(axis=(1, 2)), solution.power_w, rtol=1e-9)
    assert (solution.power_w <= system.power_w * (1 + 1e-12)).all()
