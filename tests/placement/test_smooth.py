"""The rate with no ripple, against the capacity over random phases."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, random_scene, slow


@pytest.mark.parametrize("size", [(3, 1), slow((1, 3)), (3, 3), slow((2, 5))])
def test_it_is_near_the_capacity_over_random_phases(size):
    system, drops, positions = random_scene(0, 12, *size, jp.RandomLayout(0), noise_dbm=-70, attenuation_db_per_m=0.1)
    sizes = abs(np.asarray(jp.channel(system, drops, positions))) * (system.transmit_snr / min(size)) ** 0.5
    h = sizes * np.exp(2j * np.pi * np.random.default_rng(0).random((500, *sizes.shape)))
    capacity = np.linalg.slogdet(np.eye(size[0]) + h @ h.conj().mT)[1].mean(0) / np.log(2)
    np.testing.assert_allclose(
        jp.smooth_sumrate(system, drops, positions), capacity, rtol=0.04 if min(size) > 1 else 1e-9
    )


def test_its_slope_has_no_ripple_and_leads_out_of_a_shadow():
    system, along_m = jp.System(2, noise_dbm=-90), np.linspace(9, 9.03, 16)
    drops = jp.Drops([[[12, 3], [14, 9]]])[np.zeros(16, int)]

    def slopes(drops, positions):
        return jax.grad(lambda x: jp.smooth_sumrate(system, drops, x).sum())(positions)

    found = slopes(drops, np.c_[along_m, np.full(16, 20)])
    assert (found[:, 0] > 0.1).all() and (found[:, 1] < -0.1).all() and np.ptp(found, axis=0).max() < 0.01
    shaded = jp.Drops([[[15, 1], [15, 17]]], jp.Cylinders([[15, 3]], [0.6]))[np.zeros(2, int)]
    assert np.sign(slopes(shaded, np.array([[14.5, 15], [15.5, 15]]))[:, 0]).tolist() == [-1, 1]


@pytest.mark.slow
def test_it_adds_the_paths_in_power_and_takes_the_mean_over_chance():
    system, drops = jp.System(1, noise_dbm=-90, propagation=jp.Multipath(1)), jp.Drops([[[12, 7]]], key=KEY)
    power = (abs(np.asarray(jp.paths(system, drops, [6]).amplitude)) ** 2).sum()
    assert jp.smooth_sumrate(system, drops, [6])[0] == pytest.approx(np.log2(1 + 1e12 * power))
    chancy = jp.System(1, noise_dbm=-90, fading=jp.Rician(0), blockage=jp.StochasticBlockage(0.1))
    power = (abs(np.asarray(jp.channel(chancy, drops[np.zeros(20_000, int)].replace(key=KEY), [6]))) ** 2).mean()
    assert jp.smooth_sumrate(chancy, drops, [6])[0] == pytest.approx(np.log2(1 + 1e12 * power), abs=0.04)
