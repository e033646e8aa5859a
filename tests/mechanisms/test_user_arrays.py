"""Users with several antennas, against the references, NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpinch as jp
from benchmarks import numpy_user_arrays as plain
from tests.mechanisms import complex_of, reference
from tests.support import KEY, random_scene, slow


def scene(seed, num_drops=6, size=(3, 2), **settings):
    settings = {"noise_dbm": -90, "power_dbm": 5, "target_rate": 0, "antennas_per_user": 2} | settings
    return random_scene(seed, num_drops, *size, jp.RandomLayout(2), **settings)


def in_units(system, drops, positions):
    return np.asarray(jp.channel(system, drops, positions) * system.transmit_snr**0.5)


def assert_is_delivered(system, drops, solution):
    precoder = np.asarray(solution.precoder / system.power_w**0.5)
    rates = plain.rates(in_units(system, drops, solution.positions), precoder)
    np.testing.assert_allclose(solution.rates, rates, atol=1e-6)
    np.testing.assert_allclose((abs(precoder) ** 2).sum((1, 2, 3)), solution.power_w / system.power_w)
    assert (solution.power_w <= system.power_w * (1 + 1e-9)).all()


@pytest.mark.parametrize(("name", "count"), [slow("mimo_users.1", 4), ("mimo_users.2", 2)])
@pytest.mark.parametrize(
    ("beamformer", "result"),
    [slow("wmmse", "linear_sum_rate"), ("zf", "block_diagonal_sum_rate"), ("uplink-sic", "uplink_sum_capacity")],
)
def test_the_references_are_met(name, count, beamformer, result):
    system, drops, positions, given, expected = reference(name, antennas_per_user=count)
    np.testing.assert_allclose(jp.channel(system, drops, positions)[0], complex_of(given["channel"]), rtol=1e-8)
    assert jp.batch_sumrate(system, drops, positions, beamformer)[0] == pytest.approx(expected[result], rel=1e-5)


@pytest.mark.parametrize("count", [2, slow(3)])
def test_a_fixed_count_of_iterations_is_numpys(count):
    system, drops, positions = scene(0, antennas_per_user=count)
    solution, h = jp.evaluate(system, drops, positions, jp.WMMSE(7, qos=False)), in_units(system, drops, positions)
    np.testing.assert_allclose(solution.rates, plain.rates(h, plain.wmmse(h, 7)), atol=1e-8)
    assert_is_delivered(system, drops, solution)


@pytest.mark.slow
def test_the_default_matches_the_best_of_many_starts_at_any_snr():
    for power_dbm in (-15, 5, 60):
        system, drops, positions = scene(1, power_dbm=power_dbm)
        solution = jp.evaluate(system, drops, positions)
        assert (solution.sum_rate >= 0.995 * plain.best_of_starts(in_units(system, drops, positions), 20, 150)).all()
        assert_is_delivered(system, drops, solution)


def best_by_slsqp(h, value, target, starts=4):
    """Over the downlink's precoder. The last variable is a rate that all users have."""

    def parts(x):
        precoder = complex_of(x[:-1].reshape(*h.shape, 2))
        return plain.rates(h, precoder), (abs(precoder) ** 2).sum(), x[-1]

    def slack(x):
        rates, power, common = parts(x)
        return np.r_[rates - target, rates - common, 1 - power]

    options = {"constraints": {"type": "ineq", "fun": slack}, "options": {"maxiter": 200, "ftol": 1e-8}}
    drawn = np.random.default_rng(0).normal(size=(starts, 2 * h.size + 1)) / 5
    ends = [optimize.minimize(lambda x: -value(*parts(x)), start, **options) for start in drawn]
    return max(-end.fun for end in ends if slack(end.x).min() > -1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (None, lambda rates, *_: rates.sum()),
        ("max-min", lambda rates, power, common: common),
        ("min-power", lambda rates, power, _: -np.log(power)),
    ],
)
def test_targets_and_objectives_are_for_each_user(objective, value):
    targets = np.array([7.0, 1.5])
    system, drops, positions = scene(2, target_rate=targets)
    solution = jp.evaluate(system, drops, positions, objective=objective)
    assert_is_delivered(system, drops, solution)
    assert solution.feasible.sum() >= 3 and (abs(solution.rates - targets) < 0.01).any()
    for index in np.flatnonzero(solution.feasible)[:3]:
        rates, power = np.asarray(solution.rates[index]), solution.power_w[index] / system.power_w
        best = best_by_slsqp(in_units(system, drops, positions)[index], value, targets)
        assert value(rates, power, rates.min()) >= best - 2e-3 * max(abs(best), 1)
    assert (solution.power_w[~solution.feasible] > 0.999 * system.power_w).all()


@pytest.mark.slow
def test_a_fixed_count_is_lifted_to_the_target_only_where_it_misses_it():
    system, drops, positions = scene(2, target_rate=[7.0, 1.5])
    free, held = (jp.evaluate(system, drops, positions, jp.WMMSE(7, qos)) for qos in (False, True))
    assert held.feasible.sum() > free.feasible.sum() > 0
    np.testing.assert_allclose(held.rates[free.feasible], free.rates[free.feasible])


@pytest.mark.slow
def test_block_diagonalisation_nulls_and_holds_the_target_with_the_least_power():
    system, drops, positions = scene(3, size=(4, 2), target_rate=3)
    solution, h = jp.evaluate(system, drops, positions, "zf", objective="min-power"), in_units(system, drops, positions)
    assert_is_delivered(system, drops, solution)
    assert abs(h[:, :, 0].mT @ solution.precoder[:, :, 1]).max() < 1e-9 and solution.feasible.sum() >= 3
    np.testing.assert_allclose(solution.rates[solution.feasible], 3, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("beamformer", ["wmmse", "zf", "uplink-sic", jp.WMMSE(3, qos=False)])
def test_the_gradient_is_that_of_finite_differences(beamformer):
    system, drops, positions = scene(2, target_rate=[7.0, 1.5])

    def total(positions):
        return jp.batch_sumrate(system, drops, positions, beamformer).sum()

    step = 2e-6 * np.random.default_rng(0).normal(size=positions.shape)
    expected = (total(positions + step) - total(positions - step)) / 2
    assert (jax.grad(total)(positions) * step).sum() == pytest.approx(float(expected), rel=0.02)


@pytest.mark.slow
def test_a_blocked_user_costs_the_others_nothing():
    system = jp.System(3, noise_dbm=-90, antennas_per_user=2)
    ring = jp.Walls([[24, 7], [26, 7], [26, 9], [24, 9]], [[26, 7], [26, 9], [24, 9], [24, 7]])
    drops = jp.Drops([[[6, 4], [25, 8]]], ring)
    both, alone = (jp.evaluate(system, one, [4, 8, 12]) for one in (drops, drops[:, :1]))
    assert both.rates[0].tolist() == pytest.approx([float(alone.rates[0, 0]), 0], abs=1e-4) and not both.feasible[0]


def test_a_users_antennas_fade_apart_and_are_blocked_together():
    system = jp.System(1, antennas_per_user=2, blockage=jp.StochasticBlockage(0.1))
    drops = jp.Drops(np.tile([15.0, 3.0], (2000, 1, 1)), key=KEY)
    is_clear = np.asarray(jp.channel(system, drops, [15]))[:, 0, 0] != 0
    assert (is_clear == np.asarray(jp.line_of_sight(system, drops, [15]))[:, 0]).all() and 0.3 < is_clear.mean() < 0.7
    faded = np.asarray(jp.channel(system.replace(blockage=None, fading=jp.Rician(-100)), drops, [15]))[:, 0, 0]
    assert abs(np.corrcoef(faded.T)[0, 1]) < 0.1
