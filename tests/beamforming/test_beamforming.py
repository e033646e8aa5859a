import chex
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxpinch as jp
from benchmarks import numpy_scoring
from tests.support import delivered_rates, random_scene, rayleigh, slow

pytestmark = pytest.mark.usefixtures("optimised")

NOISE_LEVELS = list(enumerate([-120, -90, -60]))
TWENTY = jp.WMMSE(iterations=20, qos=False)


@pytest.mark.parametrize("name", ["mrc", "zf"])
@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_linear_beamformers_match_the_reference(general, name, level, noise_dbm):
    data, drops = general
    rates = jp.evaluate(jp.System(noise_dbm=noise_dbm), drops, data["positions"], name).sum_rate
    np.testing.assert_allclose(rates, data[name][level], rtol=0, atol=1e-4)


@pytest.mark.older_jax
@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_wmmse_reaches_the_reference(general, level, noise_dbm):
    data, drops = general
    solution = jp.evaluate(jp.System(noise_dbm=noise_dbm, target_rate=0), drops, data["positions"])
    assert solution.sum_rate.mean() > data["wmmse"][level].mean() - 0.1
    assert 0 < solution.iterations.min() < 20 and solution.iterations.max() < 200
    assert solution.converged.all()


@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_wmmse_meets_the_target_where_it_can_be_met(general, level, noise_dbm):
    data, drops = general
    system = jp.System(noise_dbm=noise_dbm)
    solution = jp.evaluate(system, drops, data["positions"])
    possible = data["least_power"][level] <= 1
    assert solution.feasible[possible].mean() >= 0.99
    assert not solution.feasible[~possible].any()
    free = jp.evaluate(system.replace(target_rate=0), drops, data["positions"])
    # Those who could reach the target alone get it. Where they cannot all, the result is the one without it.
    alone = np.log2(1 + (abs(jp.channel(system, drops, data["positions"])) ** 2).sum(1) * system.transmit_snr) >= 0.5
    serves_those = ((solution.rates >= 0.5) >= alone).all(1)
    np.testing.assert_allclose(solution.rates[~serves_those], free.rates[~serves_those])


@pytest.mark.slow
def test_rounding_does_not_choose_whom_a_shared_antenna_favours():
    channels = rayleigh(2, 1000, 2, 2) * np.array([[3e3], [0]])
    rates, turned = (
        delivered_rates(h, jp.precode(h, 1.0, 1.0, "wmmse", 0.5), 1.0) for h in (channels, channels * np.exp(0.7j))
    )
    assert np.ptp(rates, axis=1).min() > 1
    np.testing.assert_allclose(turned, rates, rtol=1e-9)


@pytest.mark.slow
def test_a_constrained_precoder_is_a_local_optimum():
    channels, target = rayleigh(0, 12, 4, 4), 1.5
    precoders = np.asarray(jp.precode(channels, 1.0, 0.1, target_rate=target))
    bound = 0
    for h, precoder in zip(channels, precoders, strict=True):

        def rates(x, h=h):
            return delivered_rates(h[None], (x.view(complex) / np.linalg.norm(x)).reshape(1, 4, 4), 0.1)[0]

        start = precoder.ravel().view(float)
        if rates(start).min() >= target:
            bound += rates(start).min() < target + 1e-3
            constraint = {"type": "ineq", "fun": lambda x: rates(x) - target}
            best = optimize.minimize(lambda x: -rates(x).sum(), start, method="SLSQP", constraints=constraint)
            assert -best.fun < rates(start).sum() + 2e-3
    assert bound >= 5


def bisection_wmmse(h, iterations=100):
    """The textbook algorithm, with λ found by root finding."""
    precoder = numpy_scoring.start(h)
    for _ in range(iterations):
        received = h.T @ precoder
        u = np.diag(received) / ((abs(received) ** 2).sum(1) + 1)
        w = 1 / (1 - (u.conj() * np.diag(received)).real)
        values, vectors = np.linalg.eigh((h.conj() * w * abs(u) ** 2) @ h.T)
        rotated = vectors.conj().T @ (h.conj() * u * w)

        def excess(price, rotated=rotated, values=values):
            return (abs(rotated) ** 2 / (values[:, None] + price) ** 2).sum() - 1

        price = optimize.brentq(excess, 1e-9, 1e3) if excess(1e-9) > 0 else 1e-9
        precoder = vectors @ (rotated / (values[:, None] + price))
    return numpy_scoring.rates(h, precoder).sum()


@pytest.mark.slow
def test_rayleigh_channels_give_what_a_bisection_wmmse_does():
    channels = rayleigh(1, 1000, 4, 4)
    rates, default = (
        delivered_rates(channels, jp.precode(channels, 10.0, 1.0, beamformer), 1.0).sum(1)
        for beamformer in (jp.WMMSE(iterations=100, qos=False), "wmmse")
    )
    assert default.mean() > rates.mean()
    assert rates.mean() == pytest.approx(9.8, abs=0.15)
    assert rates[:40].mean() == pytest.approx(np.mean([bisection_wmmse(h * 10**0.5) for h in channels[:40]]), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("num_waveguides", "num_users"), [(4, 4), (2, 3), (3, 1), (8, 7)])
def test_twenty_iterations_equal_the_numpy_version_on_every_drop(num_waveguides, num_users):
    system, drops, positions = random_scene(2, 1000, num_waveguides, num_users)
    expected = numpy_scoring.wmmse_rates(np.asarray(jp.channel(system, drops, positions)) * 1e15**0.5)
    solution = jp.evaluate(system, drops, positions, TWENTY)
    np.testing.assert_allclose(solution.sum_rate, expected.sum(1), rtol=0, atol=1e-3)
    assert (solution.iterations == 20).all()


@pytest.mark.parametrize("beamformer", ["wmmse", "zf", "rzf", "mrc", "random", slow(jp.WMMSE(rule="printed"))])
@given(seed=st.integers(0, 2**31), power_dbm=st.floats(-10, 50), noise_dbm=st.floats(-140, -50))
def test_the_budget_holds_and_rates_are_what_the_precoder_delivers(beamformer, seed, power_dbm, noise_dbm):
    system, drops, positions = random_scene(seed, power_dbm=power_dbm, noise_dbm=noise_dbm)
    solution = jp.evaluate(system, drops, positions, beamformer)
    chex.assert_shape(solution.precoder, (100, 4, 4))
    chex.assert_tree_all_finite(solution)
    assert (np.sum(np.abs(solution.precoder) ** 2, (1, 2)) <= 10 ** (power_dbm / 10 - 3) * (1 + 1e-12)).all()
    delivered = delivered_rates(jp.channel(system, drops, positions), solution.precoder, 10 ** (noise_dbm / 10 - 3))
    np.testing.assert_allclose(solution.rates, delivered, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(solution.feasible, (delivered >= 0.5).all(1))


@given(seed=st.integers(0, 2**31), noise_dbm=st.floats(-130, -40))
def test_wmmse_without_a_target_never_falls_below_its_start(seed, noise_dbm):
    system, drops, positions = random_scene(seed, noise_dbm=noise_dbm, target_rate=0)
    start, end = (jp.evaluate(system, drops, positions, name).sum_rate for name in ("rzf", "wmmse"))
    assert (end >= start - 1e-7).all()


@pytest.mark.slow
@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_the_printed_rule_converges_to_the_same_rates(general, level, noise_dbm):
    data, drops = general
    system = jp.System(noise_dbm=noise_dbm, target_rate=0)
    solution = jp.evaluate(system, drops, data["positions"], jp.WMMSE(rule="printed"))
    assert solution.sum_rate.mean() == pytest.approx(data["wmmse"][level].mean(), abs=0.1)


def test_precode_keeps_any_batch_shape():
    channels = rayleigh(4, 2, 3, 4, 4)
    np.testing.assert_allclose(jp.precode(channels, 1, 0.1, "mrc")[1, 2], jp.precode(channels[1, 2], 1, 0.1, "mrc"))


def test_rzf_is_numpys():
    channels = rayleigh(7, 2, 3, 4, 4)
    np.testing.assert_allclose(jp.precode(channels, 1, 0.25, "rzf"), numpy_scoring.start(2 * channels), rtol=1e-9)
