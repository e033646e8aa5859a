"""A pooled band, against the references, CVXPY and every assignment of subcarriers."""

import itertools

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.mechanisms import complex_of, reference
from tests.support import delivered_rates, random_scene, slow

BAND = jp.Band(400e6, 6, pooled=True)


def scene(seed, size=(2, 2), **settings):
    settings = {"noise_dbm": -90, "power_dbm": 0, "target_rate": 1.0, "band": BAND} | settings
    system, drops, _ = random_scene(seed, 6, *size, jp.RandomLayout(0), antennas_per_waveguide=2, **settings)
    return system, drops, np.random.default_rng(seed).uniform(0, 30, (6, size[0], 2))


def assert_is_delivered(system, drops, solution):
    channels, precoders = np.asarray(jp.channel(system, drops, solution.positions)), np.asarray(solution.precoder)
    rates = [
        delivered_rates(*one, 1e-12 / system.band.subcarriers).mean(0) for one in zip(channels, precoders, strict=True)
    ]
    np.testing.assert_allclose(solution.rates, rates, atol=1e-8)
    np.testing.assert_allclose((abs(precoders) ** 2).sum((1, 2, 3)), solution.power_w)
    assert (solution.power_w <= system.power_w * (1 + 1e-9)).all()


@pytest.mark.parametrize(("name", "count"), [slow("band_power.1", 16), ("band_power.2", 12)])
@pytest.mark.parametrize("beamformer", ["zf", slow("wmmse")])
def test_the_references_are_met(name, count, beamformer):
    system, drops, positions, given, expected = reference(name, band=jp.Band(400e6, count, pooled=True))
    np.testing.assert_allclose(jp.channel(system, drops, positions)[0], complex_of(given["channel"]), rtol=1e-8)
    most = jp.evaluate(system.replace(target_rate=0), drops, positions, beamformer)
    least = jp.evaluate(system, drops, positions, beamformer, objective="min-power")
    for solution in (most, least):
        assert_is_delivered(system, drops, solution)
    assert least.feasible[0]
    if beamformer == "zf":
        assert [most.sum_rate[0], least.value[0]] == pytest.approx(
            [expected["zf_sum_rate"], expected["zf_min_power_w"]], rel=1e-5
        )
    else:
        assert expected["zf_sum_rate"] - 1e-8 <= most.sum_rate[0] <= expected["sum_capacity"] + 1e-8
        assert least.value[0] <= min(expected["zf_min_power_w"], expected["ofdma_min_power_w"]) * (1 + 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("objective", [jp.SumRate([1, 3]), "max-min", "min-power"])
def test_zero_forcing_agrees_with_cvxpy(objective):
    import cvxpy as cp

    system, drops, positions = scene(0, target_rate=[2.0, 0.5])
    solution = jp.evaluate(system, drops, positions, "zf", objective=objective)
    assert_is_delivered(system, drops, solution)
    assert solution.feasible.sum() >= 3
    for index, h in enumerate(np.asarray(jp.channel(system, drops, positions) * system.transmit_snr**0.5)):
        gains, powers = 1 / (abs(np.linalg.inv(h.mT)) ** 2).sum(1), cp.Variable((6, 2), nonneg=True)
        rates, spent = cp.sum(cp.log1p(cp.multiply(gains, powers)), 0) / np.log(2) / 6, cp.sum(powers) / 6
        aim = {"max-min": cp.min(rates), "min-power": -spent}.get(objective, rates @ np.array([1, 3]))
        best = cp.Problem(cp.Maximize(aim), [rates >= np.array([2, 0.5]), spent <= 1]).solve(solver="CLARABEL")
        assert solution.feasible[index] == np.isfinite(best)
        if np.isfinite(best):
            assert solution.value[index] == pytest.approx(-best * 1e-3 if objective == "min-power" else best, rel=1e-3)
    assert (solution.power_w[~solution.feasible] > 0.999 * system.power_w).all()


@pytest.mark.slow
def test_one_waveguide_gives_its_subcarriers_to_the_best_owners():
    system, drops, positions = scene(1, (1, 3), target_rate=0.6)
    solution = jp.evaluate(system, drops, positions, objective="min-power")
    assert_is_delivered(system, drops, solution)
    owns = np.array(list(itertools.product(range(3), repeat=6)))[..., None] == np.arange(3)
    for one, found in zip(np.asarray(jp.channel(system, drops, positions)), solution.value, strict=True):
        floors = np.sort(np.where(owns, 1e-12 / abs(one[:, 0]) ** 2, 1e9), axis=1)
        levels = np.exp(((6 * 0.6 * np.log(2) + np.log(floors).cumsum(1)) / np.arange(1, 7)[:, None]).min(1))
        least_w = np.maximum(levels[:, None] - floors, 0).sum((1, 2)).min() / 6
        assert found == pytest.approx(min(least_w, system.power_w), rel=2e-3)


@pytest.mark.slow
def test_pooling_is_no_worse_and_has_the_gradient_of_finite_differences():
    system, drops, positions = scene(2)
    pooled, apart = (jp.evaluate(one, drops, positions) for one in (system, system.replace(band=jp.Band(400e6, 6))))
    assert (pooled.feasible >= apart.feasible).all() and (pooled.sum_rate > apart.sum_rate)[apart.feasible].all()

    def total(positions):
        return jp.batch_sumrate(system, drops, positions).sum()

    step = 1e-6 * np.random.default_rng(0).normal(size=positions.shape)
    expected = (total(positions + step) - total(positions - step)) / 2
    assert (jax.grad(total)(positions) * step).sum() == pytest.approx(float(expected), rel=1e-3)
