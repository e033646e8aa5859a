"""Subcarriers."""

import numpy as np
import pytest

import jaxpinch as jp
from tests.channels.rooms import load
from tests.support import KEY, delivered_rates, slow


@pytest.mark.slow
@pytest.mark.parametrize("case", load("ofdm_dielectric")["cases"])
def test_gains_and_rates_match_the_reference(case):
    given, known = case["inputs"], load("ofdm_dielectric")["parameters"]
    positions, pillars = np.array(given["positions_m"]), np.reshape(given["pillars"], (-1, 3))
    system = jp.System(
        len(positions),
        *(known[name] for name in ("length_m", "width_m", "height_m", "carrier_hz")),
        power_dbm=10 * np.log10(known["power_w"]) + 30,
        noise_dbm=10 * np.log10(known["noise_w_per_hz"] * known["bandwidth_hz"]) + 30,
        waveguide_y_m=given["waveguide_y_m"],
        antennas_per_waveguide=positions.shape[1],
        band=jp.Band(known["bandwidth_hz"], 16),
    )
    arguments = (
        system,
        jp.Drops([given["users"]], jp.Cylinders(pillars[:, :2], pillars[:, 2])),
        positions.reshape(system.position_shape),
    )
    np.testing.assert_allclose(
        (abs(jp.channel(*arguments)) ** 2).sum(axis=(0, 2, 3)), case["expected"]["gains"], rtol=1e-8
    )
    np.testing.assert_allclose(jp.batch_sumrate(*arguments, "mrc"), case["expected"]["equal_power_rate"], rtol=1e-8)


@pytest.mark.parametrize(
    ("propagation", "beamformer", "objective"),
    [
        (None, "rzf", None),
        slow(None, "wmmse", None),
        slow(None, "time-sharing", "max-min"),
        slow(jp.Multipath(1), "uplink-sic", None),
    ],
)
def test_a_band_is_the_mean_of_its_subcarriers(propagation, beamformer, objective):
    system = jp.System(2, noise_dbm=-90, propagation=propagation)
    drops = jp.sample_drops(KEY, system, 4, 2, jp.RandomLayout(), user_height_m=1)
    whole, *parts = (
        jp.evaluate(one, drops, [9, 21], beamformer, objective=objective)
        for one in (
            system.replace(band=jp.Band(900e6, 3)),
            *(system.replace(carrier_hz=hz) for hz in (27.7e9, 28e9, 28.3e9)),
        )
    )
    np.testing.assert_allclose(whole.rates, np.mean([part.rates for part in parts], axis=0), rtol=1e-5)
    np.testing.assert_allclose(whole.power_w, np.mean([part.power_w for part in parts], axis=0), rtol=1e-5)
    np.testing.assert_allclose(whole.precoder * 3**0.5, np.stack([part.precoder for part in parts], axis=1), atol=1e-5)


@pytest.mark.slow
def test_the_least_power_meets_the_mean_rate_wherever_another_objective_does():
    system = jp.System(2, antennas_per_waveguide=3, power_dbm=-5, noise_dbm=-90, target_rate=1.2, band=jp.Band(4e8, 8))
    drops = jp.sample_drops(KEY, system, 64, 2, jp.RandomLayout())
    positions = np.linspace(3, 27, 6).reshape(3, 2).T
    least, plain = (jp.evaluate(system, drops, positions, objective=one) for one in ("min-power", None))
    assert 0 < plain.feasible.mean() < least.feasible.mean() < 1 and (least.feasible >= plain.feasible).all()
    np.testing.assert_allclose(least.rates[least.feasible], 1.2, rtol=1e-6)
    np.testing.assert_allclose(least.value[~least.feasible], system.power_w)
    channel = np.asarray(jp.channel(system, drops, positions)).reshape(-1, 2, 2)
    rates = delivered_rates(channel, np.asarray(least.precoder).reshape(-1, 2, 2), 1e-12 / 8)
    np.testing.assert_allclose(least.rates, rates.reshape(64, 8, 2).mean(1), atol=1e-7)
