"""Channels and results that a change of structure must not move. `python -m tests.test_pinned` writes them anew."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import DATA, SMALL_METHODS, slow

OBSTACLES = (
    jp.Cylinders([[8, 6], [20, 13]], 1.5, heights=[1.0, 3.0]),
    jp.Boxes([[14, 10], [16, 10]], [2, 5], loss_db=6),
    jp.Walls([[24, 2]], [[27, 12]], loss_db=10),
)
RANDOM = {"fading": jp.Rician(3), "blockage": jp.StochasticBlockage(0.02)}
SYSTEMS = {
    "plain": {},
    "smooth": {"sharpness_per_m": 3.0},
    "random": RANDOM | {"attenuation_db_per_m": 0.08},
    "several": RANDOM | {"antennas_per_waveguide": 3, "coupled_share": 0.4},
    "uncertain": {"uncertainty": jp.Uncertainty(antenna_m=1e-3, user_m=1e-3, channel_db=-30)},
}
METHODS = ["closest", "grid", "search", "lookahead", "tdma", "conventional-array", "bcd-ao", "discrete-search"]
METHODS += ["exhaustive", "random-search", "activation"]


def scene(name):
    system = jp.System(2, noise_dbm=-90, **SYSTEMS[name])
    return system, jp.sample_drops(jax.random.key(7), system, 6, 2, OBSTACLES, user_height_m=0.5)


def compute(case):
    what, name = case.split(" in ")
    system, drops = scene(name)
    if what == "channel":
        return jp.channel(system, drops, jp.solve(system, drops, "random", "mrc").positions)
    if what == "bound":
        return jp.upper_bound(system, drops)
    if what == "coverage":
        return jp.coverage(system, drops, resolution=6).rate
    if what in ("max-min", "energy-efficiency"):
        return jp.solve(system, drops, "search", objective=what).value
    return jp.solve(system, drops, SMALL_METHODS.get(what, what)).sum_rate


CHANNELS = [f"channel in {name}" for name in SYSTEMS]
LONG = [f"{what} in plain" for what in (*METHODS, "bound", "coverage", "max-min", "energy-efficiency")]
LONG += [f"{what} in random" for what in ("search", "bcd-ao", "conventional-array", "coverage")]
LONG += [f"{what} in uncertain" for what in ("grid", "bcd-ao", "tdma")]


@pytest.mark.parametrize("case", [CHANNELS[0], *map(slow, CHANNELS[1:] + LONG)])
def test_nothing_moves(case):
    pinned = np.load(DATA / "pinned.npz")[case]
    np.testing.assert_allclose(compute(case), pinned, rtol=1e-9 if case in CHANNELS else 1e-6)


if __name__ == "__main__":
    np.savez_compressed(DATA / "pinned.npz", **{case: compute(case) for case in CHANNELS + LONG})
