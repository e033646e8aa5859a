"""Each tuned form against its plain form, or against LAPACK."""

import chex
import jax
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.beamforming.kernels.beams import fastest_beams
from jaxpinch.beamforming.kernels.linear_algebra import pseudo_inverse, solve_with_noise
from jaxpinch.beamforming.kernels.planes import compressed
from jaxpinch.beamforming.plain_beams import plain_beams
from jaxpinch.beamforming.wmmse import algorithm_3
from jaxpinch.channels.rates import rate, sinr
from tests.support import delivered_rates, rayleigh, slow


def assert_same_with_derivatives(ours, theirs, h):
    """In forward and reverse mode, under vmap."""
    h, change = jax.numpy.asarray(h), jax.numpy.asarray(rayleigh(5, *h.shape))

    def outputs(function):
        value, forward = jax.jvp(jax.vmap(function), (h,), (change,))
        return value, forward, *jax.vjp(jax.vmap(function), h)[1](rayleigh(6, *value.shape))

    for got, expected in zip(*(jax.jit(outputs, static_argnums=0)(f) for f in (ours, theirs)), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("shape", [(3, 5), slow((9, 2))])
def test_the_solves_equal_lapacks(shape):
    h, eye = rayleigh(3, 2, *shape), np.eye(shape[0])
    assert_same_with_derivatives(
        lambda h: solve_with_noise(h @ h.T.conj(), h), lambda h: jax.numpy.linalg.solve(eye + h @ h.T.conj(), h), h
    )
    h[0, 0] = 0
    assert_same_with_derivatives(pseudo_inverse, jax.numpy.linalg.pinv, h)


@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.parametrize("shape", [(2, 5), (7, 2), (1, 1), slow((12, 12)), slow((21, 23))])
def test_beams_in_planes_equal_numpys_even_when_compressed(shape, x64):
    h, uplink = rayleigh(3, *shape), np.random.default_rng(3).random(shape[1])
    h[:, -1] = h[:, 0]
    beams = np.linalg.solve(np.eye(shape[0]) + (h.conj() * uplink) @ h.T, h.conj())
    received = np.abs(h.T @ beams) ** 2
    expected = (1 / (np.abs(beams) ** 2).sum(0), received.diagonal(), received - np.diag(received.diagonal()))
    for form in (lambda planes: planes, compressed):
        with jax.enable_x64(x64):
            got = jax.jit(lambda h, q, form=form: fastest_beams(form((h.real, -h.imag)), q))(
                h[..., None], uplink[:, None]
            )
        overlaps = (got.received[0] + 1j * got.received[1], h.T @ beams)
        for part, reference in (*zip(got[:3], expected, strict=True), overlaps):
            np.testing.assert_allclose(np.asarray(part)[..., 0], reference, rtol=1e-10 if x64 else 2e-3)


@pytest.mark.parametrize(
    "shape",
    [(2, 2), slow((4, 4)), slow((2, 5)), slow((6, 6)), slow((9, 4)), slow((16, 16)), slow((32, 30)), slow((35, 35))],
)
def test_the_tuned_wmmse_takes_the_steps_of_algorithm_3(shape):
    h = rayleigh(7, 6, *shape) * np.geomspace(0.3, 1e3, 6)[:, None, None]
    h[0, :, 0] = 0
    plain = np.asarray(jax.jit(jax.vmap(lambda h: algorithm_3(h, 5)))(h))
    np.testing.assert_allclose(jp.precode(h, 1, 1, jp.WMMSE(iterations=5, qos=False)), plain, atol=1e-7)


class TestPlainMaths(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_rates_are_numpys(self):
        channel, precoder = rayleigh(0, 2, 3, 2)
        rates = self.variant(lambda h, p: rate(sinr(h, p)))(channel, precoder)
        chex.assert_shape(rates, (2,))
        chex.assert_trees_all_close(rates, delivered_rates(channel[None], precoder[None], 1.0)[0], rtol=1e-12)

    @chex.variants(with_jit=True, without_jit=True)
    def test_beams_are_numpys(self):
        h, uplink = rayleigh(1, 3, 2), np.array([0.3, 0.7])
        beams = self.variant(plain_beams)(h, uplink)
        chex.assert_shape([beams.own, beams.inverse_norms], (2,))
        expected = np.linalg.solve(np.eye(3) + (h.conj() * uplink) @ h.T, h.conj())
        chex.assert_trees_all_close(beams.matrix, expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "iterations"), [((4, 4), 20), ((1, 1), 2), ((2, 5), 0), ((9, 3), 4), ((7, 6), 0)])
def test_the_tuned_reverse_mode_is_that_of_algorithm_3(shape, iterations):
    channels, weights = 30 * rayleigh(0, 20, *shape), rayleigh(1, *shape)
    channels[0, :, 0], channels[1] = 0, 0

    def slopes(precoder_and_sinr):
        def total(channel):
            precoder, ratios = precoder_and_sinr(channel)
            return (precoder * weights).real.sum() + jax.numpy.log1p(ratios) @ np.arange(1, shape[1] + 1)

        return jax.jit(jax.vmap(jax.grad(total)))(channels)

    tuned = slopes(lambda channel: jp.WMMSE(iterations, qos=False)(channel, 0.0, None)[::3])
    plain = slopes(lambda channel: (precoder := algorithm_3(channel, iterations), sinr(channel, precoder)))
    assert np.isfinite(tuned).all()
    np.testing.assert_allclose(tuned[2:], plain[2:], rtol=1e-6, atol=1e-10)
    np.testing.assert_allclose(tuned[0, :, 1:], plain[0, :, 1:], rtol=1e-6, atol=1e-10)


@pytest.mark.slow
def test_the_tuned_reverse_mode_holds_where_the_rank_is_lost(optimised):
    # The last two waveguides reach one user alone. Moving along the zeros keeps it so.
    reaches = np.array([[1, 1, 1, 1], [1, 1, 1, 1], [0, 0, 1, 0], [0, 0, 1, 0]])
    channels, ways = 1e4 * reaches * rayleigh(0, 2, 20, 4, 4)

    def total(step, channel, way):
        return jax.numpy.log1p(jp.WMMSE(20, qos=False)(channel + step * way, 0.0, None).sinr).sum()

    at = jax.jit(jax.vmap(jax.value_and_grad(total), (None, 0, 0)))
    (above, _), (below, _), (_, slopes) = (at(step, channels, ways) for step in (1e-5, -1e-5, 0.0))
    np.testing.assert_allclose(slopes, (above - below) / 2e-5, rtol=1e-3, atol=1e-3)
