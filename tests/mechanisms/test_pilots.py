"""Estimation from pilots, against the references and closed forms."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.mechanisms import complex_of, reference
from tests.support import KEY, delivered_rates, random_scene, slow

ESTIMATORS = ["ls", "lmmse"]


def sounded(system, *arguments, errors=None, **settings):
    return system.replace(uncertainty=jp.Uncertainty(pilots=jp.Pilots(*arguments, **settings), **errors or {}))


def errors_of(system, drops, positions, **options):
    truth, estimate = (
        np.asarray(jp.channel(system, drops, positions, estimated=flag, **options)) for flag in (False, True)
    )
    return estimate - truth, estimate


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_errors_and_ergodic_rates_are_the_references(estimator):
    system, drops, positions, given, expected = reference("pilot_estimation.1", 20_000)
    np.testing.assert_allclose(jp.channel(system, drops[0], positions)[0], complex_of(given["channel"]), rtol=1e-8)
    system = sounded(system.replace(fading=jp.Rician(10)), -5, 3, estimator)
    errors, _ = errors_of(system, drops, positions)
    np.testing.assert_allclose((abs(errors) ** 2).mean(0), expected[f"{estimator}_error"], rtol=0.04)
    rate = jp.batch_sumrate(system, drops, positions, "zf").mean()
    assert rate == pytest.approx(expected[f"{estimator}_ergodic_sum_rate"][0], rel=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_antennas_on_one_feed_are_told_apart_and_chosen_by_their_estimates(estimator):
    system, drops, positions, given, expected = reference("pilot_estimation.2", 20_000, fading=jp.Rician(3))
    in_turn, in_pairs = (sounded(system, -8, 1, estimator, patterns=one) for one in (None, given["patterns"]))
    singly, together = (
        np.array([errors_of(one, drops, positions, shares=[row])[0].ravel() for row in np.eye(4)])
        for one in (in_turn, in_pairs)
    )
    np.testing.assert_allclose((abs(singly) ** 2).mean(1), expected[f"one_at_a_time_{estimator}_error"], rtol=0.04)
    covariance = np.array(expected[f"{estimator}_error_covariance"])
    np.testing.assert_allclose(np.cov(together), covariance, atol=0.03 * covariance.max())
    rate = jp.solve(in_pairs, drops, jp.Activation(positions), "mrc").sum_rate.mean()
    assert rate == pytest.approx(expected[f"{estimator}_ergodic_rate"][0], rel=0.005)


@pytest.mark.parametrize(
    ("settings", "errors"),
    [slow({"blockage": jp.StochasticBlockage(0.08)}, {}), slow({"fading": jp.Rician(6)}, {"user_m": 1e-3})],
)
def test_lmmse_leaves_an_error_that_is_orthogonal_to_its_estimate(settings, errors):
    system = sounded(jp.System(1, noise_dbm=-90, **settings), -8, estimator="lmmse", errors=errors)
    error, estimate = errors_of(system, jp.Drops(np.tile([11.0, 4.0], (20_000, 1, 1)), key=KEY), [15])
    assert 0.05 < np.mean(abs(error) ** 2) / 10**-8.2 < 0.9
    assert abs(np.mean(error * estimate.conj())) < 0.03 * np.std(error) * np.sqrt(np.mean(abs(estimate) ** 2))


@pytest.mark.slow
def test_each_subcarrier_and_antenna_of_a_user_has_noise_of_its_own():
    system = sounded(jp.System(1, noise_dbm=-90, band=jp.Band(1e8, 2), antennas_per_user=2), 0, 4)
    errors = errors_of(system, jp.Drops(np.tile([11.0, 4.0], (8000, 1, 1)), key=KEY), [15])[0]
    np.testing.assert_allclose(np.cov(errors.reshape(-1, 4).T) / 1e-9, np.eye(4) * 2 / 4, atol=0.03)


def test_beams_follow_the_estimate_and_airtime_is_charged():
    system, drops, positions = random_scene(0, 12, 2, 2, noise_dbm=-90)
    system = sounded(system, 0, 4, coherence=20)
    solution = jp.evaluate(system, drops, positions, "rzf")
    truth, estimate = (np.asarray(jp.channel(system, drops, positions, estimated=flag)) for flag in (False, True))
    np.testing.assert_allclose(solution.precoder, jp.precode(estimate, 1, 1e-12, "rzf"), atol=1e-9)
    np.testing.assert_allclose(solution.rates, 0.8 * delivered_rates(truth, np.asarray(solution.precoder), 1e-12))


@pytest.mark.slow
def test_the_target_holds_after_the_airtime_and_within_the_stated_outage():
    system = jp.System(2, noise_dbm=-90, target_rate=2, fading=jp.Rician(5))
    drops = jp.Drops(np.tile([[8.0, 4.0], [20.0, 14.0]], (1500, 1, 1)), key=KEY)
    exact = jp.evaluate(sounded(system, 200, coherence=4), drops, [8, 20], "zf", objective="min-power")
    assert np.isclose(exact.rates, 2, rtol=1e-6).mean() > 0.99
    for estimator in ESTIMATORS:
        careful = sounded(system, 5, estimator=estimator, coherence=4, errors={"max_outage": 0.1})
        solution = jp.evaluate(careful, drops, [8, 20], "zf", objective="min-power")
        assert solution.converged.mean() > 0.95 and 0.05 < 1 - solution.feasible[solution.converged].mean() < 0.12


def test_a_method_cannot_see_the_fading_that_it_is_scored_on():
    def peek(problem, key):
        return 15 + problem.channel(np.array([15.0]))[0].real

    system = jp.System(1, noise_dbm=-40, fading=jp.Rician(-100))
    drops = jp.Drops(np.tile([15.0, 3.0], (500, 1, 1)), key=KEY)
    truth = np.asarray(jp.channel(system, drops, [15])).real.ravel()
    seen = [np.ravel(jp.solve(one, drops, peek, "mrc").positions) for one in (system, sounded(system, 0))]
    assert np.corrcoef(truth, seen[0])[0, 1] > 0.99 and abs(np.corrcoef(truth, seen[1])[0, 1]) < 0.15


@pytest.mark.slow
def test_what_search_claims_holds_on_fresh_draws(optimised):
    system, drops, _ = random_scene(1, 96, 2, 2, noise_dbm=-90, power_dbm=15, target_rate=0, fading=jp.Rician(3))
    system = sounded(system, -5)
    found, simple = (jp.solve(system, drops, method, "rzf") for method in (jp.Search(0.25), "closest"))

    def fresh(solution):
        others = (drops.replace(key=jax.random.key(seed)) for seed in range(100, 120))
        return np.mean([jp.batch_sumrate(system, other, solution.positions, "rzf") for other in others])

    assert found.sum_rate.mean() == pytest.approx(fresh(found), rel=0.04) and fresh(found) > fresh(simple) + 0.3
