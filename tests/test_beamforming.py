import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxpinch as jp
from benchmarks import numpy_scoring
from jaxpinch.beamforming.linear_algebra import pseudo_inverse, solve_with_noise
from jaxpinch.beamforming.plain_beams import plain_beams
from jaxpinch.beamforming.unrolled_beams import conjugate_by_user, unrolled_beams
from jaxpinch.engine.unrolled import reroll, unroll
from tests.support import delivered_rates, random_scene

pytestmark = pytest.mark.usefixtures("optimised")

NOISE_LEVELS = list(enumerate([-120, -90, -60]))
TWENTY = jp.WMMSE(iterations=20, qos=False)


def rayleigh(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


@pytest.mark.parametrize("name", ["mrc", "zf"])
@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_linear_beamformers_match_the_reference(general, name, level, noise_dbm):
    data, drops = general
    rates = jp.batch_sumrate(jp.System(noise_dbm=noise_dbm), drops, data["positions"], name)
    np.testing.assert_allclose(rates, data[name][level], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_wmmse_reaches_the_reference(general, level, noise_dbm):
    data, drops = general
    solution = jp.evaluate(jp.System(noise_dbm=noise_dbm, target_rate=0), drops, data["positions"])
    assert solution.sum_rate.mean() > data["wmmse"][level].mean() - 0.1
    assert solution.iterations.min() < 20 < solution.iterations.max() <= 200
    assert solution.converged[solution.iterations < 200].all()


@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_wmmse_meets_the_target_where_it_can_be_met(general, level, noise_dbm):
    data, drops = general
    system = jp.System(noise_dbm=noise_dbm)
    solution = jp.evaluate(system, drops, data["positions"])
    possible = data["least_power"][level] <= 1
    assert solution.feasible[possible].mean() >= 0.99
    assert not solution.feasible[~possible].any()
    free = jp.evaluate(system.replace(target_rate=0), drops, data["positions"])
    np.testing.assert_allclose(solution.rates[~possible], free.rates[~possible])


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


def test_rayleigh_channels_give_what_a_bisection_wmmse_does():
    channels = rayleigh(1, 1000, 4, 4)
    rates = delivered_rates(channels, jp.precode(channels, power_w=10.0, noise_w=1.0), 1.0).sum(1)
    assert rates.mean() == pytest.approx(9.8, abs=0.15)
    assert rates[:40].mean() == pytest.approx(np.mean([bisection_wmmse(h * 10**0.5) for h in channels[:40]]), abs=0.05)


@pytest.mark.parametrize(("num_waveguides", "num_users"), [(4, 4), (2, 3), (3, 1), (8, 7)])
def test_twenty_iterations_equal_the_numpy_version_on_every_drop(num_waveguides, num_users):
    system, drops, positions = random_scene(2, 1000, num_waveguides, num_users)
    expected = numpy_scoring.wmmse_rates(np.asarray(jp.channel(system, drops, positions)) * 1e15**0.5)
    solution = jp.evaluate(system, drops, positions, TWENTY)
    np.testing.assert_allclose(solution.sum_rate, expected.sum(1), rtol=0, atol=1e-3)
    assert (solution.iterations == 20).all()


def assert_same_with_derivatives(ours, theirs, h):
    """In forward and reverse mode, under vmap."""
    h, change = jax.numpy.asarray(h), jax.numpy.asarray(rayleigh(5, *h.shape))

    def outputs(function):
        value, forward = jax.jvp(jax.vmap(function), (h,), (change,))
        return value, forward, *jax.vjp(jax.vmap(function), h)[1](rayleigh(6, *value.shape))

    for got, expected in zip(*(jax.jit(outputs, static_argnums=0)(f) for f in (ours, theirs)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("shape", [(3, 5), (9, 2)])
def test_the_solves_equal_lapacks(shape):
    h, eye = rayleigh(3, 2, *shape), np.eye(shape[0])
    assert_same_with_derivatives(
        lambda h: solve_with_noise(h @ h.T.conj(), h), lambda h: jax.numpy.linalg.solve(eye + h @ h.T.conj(), h), h
    )
    h[0, 0] = 0
    assert_same_with_derivatives(pseudo_inverse, jax.numpy.linalg.pinv, h)


@pytest.mark.parametrize("shape", [(4, 4), (2, 5), (5, 2), (1, 1)])
def test_unrolled_beams_equal_the_plain_form(shape):
    h, (uplink, weights) = jax.numpy.asarray(rayleigh(3, *shape)), np.random.default_rng(3).random((2, shape[1]))
    plain, tuned = plain_beams(h, uplink), unrolled_beams(conjugate_by_user(h), unroll(uplink))
    np.testing.assert_allclose(tuned.matrix, plain.matrix, rtol=1e-12)
    got = reroll([tuned.inverse_norms, tuned.own, tuned.leakage(unroll(weights))])
    np.testing.assert_allclose(got, [plain.inverse_norms, plain.own, plain.leakage(weights)], rtol=1e-12)


@pytest.mark.parametrize("beamformer", ["wmmse", "zf", "rzf", "mrc", "random", jp.WMMSE(rule="printed")])
@given(seed=st.integers(0, 2**31), power_dbm=st.floats(-10, 50), noise_dbm=st.floats(-140, -50))
def test_the_budget_holds_and_rates_are_what_the_precoder_delivers(beamformer, seed, power_dbm, noise_dbm):
    system, drops, positions = random_scene(seed, power_dbm=power_dbm, noise_dbm=noise_dbm)
    solution = jp.evaluate(system, drops, positions, beamformer)
    assert (np.sum(np.abs(solution.precoder) ** 2, (1, 2)) <= 10 ** (power_dbm / 10 - 3) * (1 + 1e-12)).all()
    delivered = delivered_rates(jp.channel(system, drops, positions), solution.precoder, 10 ** (noise_dbm / 10 - 3))
    np.testing.assert_allclose(solution.rates, delivered, rtol=0, atol=1e-6)
    np.testing.assert_array_equal(solution.feasible, (delivered >= 0.5).all(1))


@given(seed=st.integers(0, 2**31), noise_dbm=st.floats(-130, -40))
def test_wmmse_without_a_target_never_falls_below_its_start(seed, noise_dbm):
    system, drops, positions = random_scene(seed, noise_dbm=noise_dbm, target_rate=0)
    start, end = (jp.evaluate(system, drops, positions, name).sum_rate for name in ("rzf", "wmmse"))
    assert (end >= start - 1e-7).all()


@pytest.mark.parametrize(("level", "noise_dbm"), NOISE_LEVELS)
def test_the_printed_rule_converges_to_the_same_rates(general, level, noise_dbm):
    data, drops = general
    system = jp.System(noise_dbm=noise_dbm, target_rate=0)
    solution = jp.evaluate(system, drops, data["positions"], jp.WMMSE(rule="printed"))
    assert solution.sum_rate.mean() == pytest.approx(data["wmmse"][level].mean(), abs=0.1)


def test_precode_keeps_any_batch_shape():
    channels = rayleigh(4, 2, 3, 4, 4)
    np.testing.assert_allclose(jp.precode(channels, 1, 0.1)[1, 2], jp.precode(channels[1, 2], 1, 0.1))
