"""The least spacing holds wherever waveguides meet, and under `jit`."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import pdist

import jaxpinch as jp
from jaxpinch.scene.spacing import make_legal
from tests.support import KEY, slow

MEETING = jp.Waveguides([[0, 10], [15, 10], [15, 2]], [[15, 10], [30, 10], [15, 18]])
"""Two segments, and a third that crosses at their joint."""
SYSTEM, DROPS = jp.System(waveguides=MEETING, noise_dbm=-90, min_spacing_m=0.5), jp.Drops([[[15.0, 10.2]]])


def least_gaps_m(system, positions):
    return np.array([pdist(np.reshape(points, (-1, 2))).min() for points in np.asarray(system.points_m(positions))])


def test_antennas_are_pushed_apart_and_legal_ones_stay():
    system = SYSTEM.replace(antennas_per_waveguide=2)
    positions = np.array([[15], [0], [8]]) + np.random.default_rng(0).uniform(0, 2.5, (300, 3, 2)) * [[-1], [1], [1]]
    legal = np.asarray(jax.jit(jax.vmap(lambda x: make_legal(system, x)))(positions))
    were_legal = least_gaps_m(system, positions) >= 0.5
    assert least_gaps_m(system, legal).min() > 0.5 - 1e-12 and 0 < were_legal.sum() < 300
    np.testing.assert_allclose(legal[were_legal], positions[were_legal], atol=1e-12)
    assert abs(legal - positions).max() < 2


@pytest.mark.parametrize("method", ["closest", slow("search"), slow("tdma"), slow("swap-matching")])
def test_methods_keep_the_spacing_at_a_joint(method):
    solution = jp.solve(SYSTEM, DROPS, method, "mrc" if method in ("closest", "search") else "wmmse", key=KEY)
    assert solution.feasible.all() and least_gaps_m(SYSTEM, solution.positions.reshape(-1, 3)).min() > 0.5 - 1e-9


@pytest.mark.parametrize(
    ("system", "legal", "illegal"),
    [
        (SYSTEM, [14, 1, 9], [[15, 0.4, 2], [3, 0, 8.1]]),
        (jp.System(1, antennas_per_waveguide=2), [[6, 30]], [[[6, 6.001]], [[6, 30.1]], [[-0.1, 6]]]),
    ],
)
def test_what_is_refused_outside_jit_is_infeasible_inside(system, legal, illegal):
    is_feasible = jax.jit(lambda positions: jp.evaluate(system, DROPS, positions, "mrc").feasible[0])
    assert is_feasible(np.array(legal, float))
    for positions in illegal:
        assert not is_feasible(np.array(positions, float))
        with pytest.raises(jp.InputError, match=r"min_spacing_m|on the waveguide"):
            jp.evaluate(system, DROPS, positions, "mrc")
