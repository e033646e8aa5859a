"""The best powers and beams against CVXPY, SciPy and closed forms."""

import itertools

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxpinch as jp
from tests.support import delivered_rates, random_scene, rayleigh, slow


def least_power_by_cvxpy(h, sinr):
    """A second-order cone program. It is infinite where no power is enough."""
    import cvxpy as cp

    precoder = cp.Variable(h.shape, complex=True)
    received, sinr = h.T @ precoder, np.broadcast_to(sinr, h.shape[1])
    constraints = [
        np.sqrt(1 + 1 / sinr[m]) * cp.real(received[m, m]) >= cp.norm(cp.hstack([received[m], np.ones(1)]))
        for m in range(h.shape[1])
    ]
    return cp.Problem(cp.Minimize(cp.norm(precoder, "fro")), constraints).solve(solver="CLARABEL") ** 2


@pytest.mark.parametrize("shape", [(3, 3), slow((1, 2)), slow((2, 4)), slow((6, 3)), slow((8, 8))])
def test_least_power_and_max_min_agree_with_cvxpy(shape):
    h = 4 * rayleigh(1, 3, *shape) * np.geomspace(1, 6, shape[1])
    least = np.asarray(jp.precode(h, 1, 1, target_rate=0.4, objective="min-power"))
    fair = delivered_rates(h, np.asarray(jp.precode(h, 1, 1, objective="max-min")), 1).min(1)
    assert delivered_rates(h, least, 1).min() >= 0.4
    for one, precoder, best in zip(h, least, fair, strict=True):
        assert (np.abs(precoder) ** 2).sum() == pytest.approx(least_power_by_cvxpy(one, 2**0.4 - 1), rel=1e-5)
        assert (
            least_power_by_cvxpy(one, 2 ** (best * 0.9999) - 1)
            < 1
            < least_power_by_cvxpy(one, 2 ** (best * 1.0001) - 1)
        )


def test_a_target_out_of_reach_spends_the_budget_on_the_best_common_rate():
    h = rayleigh(2, 3, 3, 3)
    least, fair = (jp.precode(h, 1, 1, target_rate=5, objective=name) for name in ("min-power", "max-min"))
    np.testing.assert_allclose(least, fair, atol=1e-9)


def best_by_slsqp(h, value, target_rate):
    """Over the dual uplink's powers, from every choice of strong and weak users."""
    count, gram = h.shape[1], h.conj().T @ h

    def rates(x):
        return -np.log2(np.linalg.inv(np.eye(count) + gram * np.exp(np.add.outer(x, x) / 2)).diagonal().real)

    def slack(x):
        return np.append(rates(x) - target_rate, 1 - np.exp(x).sum())

    starts = -np.log(1 + gram.diagonal().real) * list(itertools.product((0, 1), repeat=count)) - np.log(count)
    options = {"bounds": [(-40, 0)] * count, "constraints": {"type": "ineq", "fun": slack}}
    ends = [optimize.minimize(lambda x: -value(rates(x), np.exp(x).sum()), start, **options) for start in starts]
    return max((-end.fun for end in ends if slack(end.x).min() > -1e-7), default=-np.inf)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 3), (2, 3)])
@pytest.mark.parametrize(
    ("objective", "value"),
    [(jp.SumRate([1, 2, 4]), lambda r, _: r @ [1, 2, 4]), (jp.EnergyEfficiency(0.1), lambda r, p: r.sum() / (p + 0.1))],
)
def test_other_objectives_match_slsqp_from_many_starts(objective, value, shape):
    for snr, target_rate in itertools.product((10, 1e6), (0, 0.5)):
        h = snr**0.5 * rayleigh(3, 4, *shape)
        precoders = np.asarray(jp.precode(h, 1, 1, target_rate=target_rate, objective=objective))
        for one, precoder, rates in zip(h, precoders, delivered_rates(h, precoders, 1), strict=True):
            best = best_by_slsqp(one, value, target_rate)
            assert value(rates, (np.abs(precoder) ** 2).sum()) >= best * (1 - 1e-4)
            assert rates.min() >= target_rate or best == -np.inf


@pytest.mark.parametrize("shape", [(3, 3), slow((2, 3)), slow((6, 3))])
def test_a_target_for_each_user_agrees_with_cvxpy(shape):
    h, targets = 12 * rayleigh(5, 4, *shape) * np.geomspace(1, 3, 3), np.array([2.5, 0.3, 1])
    least = np.asarray(jp.precode(h, 1, 1, target_rate=targets, objective="min-power"))
    fair = delivered_rates(h, np.asarray(jp.precode(h, 1, 1, target_rate=targets, objective="max-min")), 1)
    assert (delivered_rates(h, least, 1) >= targets).all() and (fair >= targets).all()
    for one, precoder, best in zip(h, least, fair.min(1), strict=True):
        assert (np.abs(precoder) ** 2).sum() == pytest.approx(least_power_by_cvxpy(one, 2**targets - 1), rel=1e-5)
        assert least_power_by_cvxpy(one, 2 ** np.maximum(best * 1.001, targets) - 1) > 1


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3, 3), (2, 3)])
@pytest.mark.parametrize(
    ("objective", "value"), [(None, lambda r, _: r.sum()), (jp.SumRate([4, 1, 2]), lambda r, _: r @ [4, 1, 2])]
)
def test_a_target_for_each_user_matches_slsqp(objective, value, shape):
    for snr, targets in ((100, np.array([0.2, 2, 0])), (1e6, np.array([0.5, 2, 1]))):
        h = snr**0.5 * rayleigh(6, 6, *shape)
        precoders = np.asarray(jp.precode(h, 1, 1, target_rate=targets, objective=objective))
        for one, rates in zip(h, delivered_rates(h, precoders, 1), strict=True):
            best = best_by_slsqp(one, value, targets)
            assert value(rates, 1) >= best * (1 - 1e-3) and (rates >= targets).all()


@pytest.mark.slow
@pytest.mark.parametrize("objective", [None, "max-min", "min-power"])
def test_the_slope_in_each_users_target_is_that_of_the_optimum(objective):
    system, drops, positions = random_scene(7, 4, 3, 3, jp.RandomLayout(0), noise_dbm=-62)

    def total(targets):
        return jp.evaluate(system.replace(target_rate=targets), drops, positions, objective=objective).value.sum()

    targets = np.array([0.3, 1, 2.5])
    differences = [(total(targets + step) - total(targets - step)) / 2e-3 for step in 1e-3 * np.eye(3)]
    assert np.abs(differences).max() > 1e-3
    np.testing.assert_allclose(jax.grad(total)(targets), differences, rtol=0.02, atol=2e-3)


@pytest.mark.slow
def test_zero_forcing_keeps_its_directions_and_fills_water():
    h = 2 * rayleigh(4, 6, 3, 3)
    precoder = np.asarray(jp.precode(h, 1, 1, "zf", objective="sum-rate"))
    for one, rates in zip(h, delivered_rates(h, precoder, 1), strict=True):
        floors = (np.abs(np.linalg.inv(one.T)) ** 2).sum(0)
        level = optimize.brentq(lambda level, floors=floors: np.maximum(level - floors, 0).sum() - 1, 0, 1e6)
        assert rates == pytest.approx(np.log2(np.maximum(level / floors, 1)), abs=1e-5)


@pytest.mark.slow
def test_noma_holds_the_weak_at_the_target_and_gives_the_rest_to_the_strongest():
    system, drops, positions = random_scene(1, 20, 1, 3, jp.RandomLayout(0), noise_dbm=-80, target_rate=0.7)
    gains = np.sort(np.abs(np.asarray(jp.channel(system, drops, positions))[:, 0]) ** 2 * 1e11)
    left = np.ones(20)
    for weak in gains.T[:2]:
        left = (1 + weak * left) / 2**0.7 / weak - 1 / weak
    expected = 1.4 + np.log2(1 + gains[:, 2] * left)
    assert np.asarray(jp.batch_sumrate(system, drops, positions, "noma")) == pytest.approx(expected, abs=1e-6)


def test_the_uplink_has_its_closed_forms():
    system, drops, positions = random_scene(2, 12, 2, 3, noise_dbm=-70)
    h = np.asarray(jp.channel(system, drops, positions)) * 1e5
    matrix = np.eye(3) + h.conj().mT @ h
    mmse, sic = (jp.evaluate(system, drops, positions, name) for name in ("uplink-mmse", "uplink-sic"))
    np.testing.assert_allclose(mmse.rates, -np.log2(np.linalg.inv(matrix).diagonal(0, 1, 2).real), atol=1e-9)
    np.testing.assert_allclose(sic.sum_rate, np.log2(np.linalg.det(matrix).real), atol=1e-9)
    np.testing.assert_allclose(sic.power_w, 3)


def test_time_sharing_has_a_share_of_the_budget_or_all_of_it_in_each_turn():
    system, drops, positions = random_scene(2, 12, 2, 3, noise_dbm=-70)
    snr = (np.abs(np.asarray(jp.channel(system, drops, positions))) ** 2).sum(1) * 1e10
    for budget, share in (("sum", 1 / 3), ("mean", 1)):
        rates = jp.evaluate(system, drops, positions, jp.TimeSharing(budget)).rates
        np.testing.assert_allclose(rates, np.log2(1 + share * snr) / 3, atol=1e-12)
