"""Each antenna's share of the power, against the references and closed forms."""

import itertools

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.mechanisms import complex_of, reference
from tests.support import KEY


def test_given_shares_have_the_references_channel_rate_and_couplings():
    system, drops, positions, given, expected = reference("antenna_shares.1")
    shares, order = np.array(expected["best_shares"]), [3, 0, 4, 2, 1]
    channel = (np.sqrt(shares)[..., None] * complex_of(given["antenna_gains"])).sum(1)
    np.testing.assert_allclose(jp.channel(system, drops, positions, shares=shares)[0], channel, rtol=1e-8)
    solution = jp.evaluate(system, drops, positions[:, order], "mrc", shares=shares[:, order])
    assert solution.sum_rate[0] == pytest.approx(expected["best_rate"], rel=1e-9)
    np.testing.assert_allclose(solution.couplings[0], np.array(expected["best_couplings"])[:, order], atol=1e-9)


def test_the_gradient_in_the_shares_has_its_closed_form_and_too_many_are_infeasible_under_jit():
    system, drops, positions, given, _ = reference("antenna_shares.1")
    shares, gains = np.random.default_rng(0).uniform(0.02, 0.2, (2, 5)), complex_of(given["antenna_gains"])[..., 0]
    h = (np.sqrt(shares) * gains).sum(1, keepdims=True)
    expected = (h.conj() * gains).real / np.sqrt(shares) / (1e-9 + (abs(h) ** 2).sum()) / np.log(2)
    slope = jax.grad(lambda shares: jp.batch_sumrate(system, drops, positions, "mrc", shares=shares)[0])(shares)
    np.testing.assert_allclose(slope, expected, rtol=1e-6, atol=1e-12)
    feasible = jax.jit(lambda shares: jp.evaluate(system, drops, positions, "mrc", shares=shares).feasible[0])
    assert feasible(shares) and not feasible(shares + 0.2)


@pytest.mark.slow
def test_the_best_shares_for_one_user_are_the_best_eigenvector_without_a_negative_entry(optimised):
    system = jp.System(3, noise_dbm=-90, power_dbm=-5, antennas_per_waveguide=6)
    drops = jp.sample_drops(KEY, system, 24, 1, jp.RandomLayout())
    positions = np.random.default_rng(0).uniform(0, 30, (3, 6))
    found = jp.solve(system, drops, jp.Shares(jp.Fixed(positions)), "mrc")
    gains = np.stack([jp.channel(system, drops, positions, shares=[row] * 3)[..., 0] for row in np.eye(6)], -1)
    best = np.zeros((24, 3))
    for members in itertools.product((0, 1), repeat=6):
        part = gains * members
        values, vectors = np.linalg.eigh((part[..., None] * part.conj()[..., None, :]).real)
        best = np.maximum(
            best, values[..., -1] * (abs(vectors[..., -1].sum(-1)) > abs(vectors[..., -1]).sum(-1) - 1e-9)
        )
    np.testing.assert_allclose(found.sum_rate, np.log2(1 + best.sum(1) * system.transmit_snr), rtol=2e-3, atol=1e-9)
    np.testing.assert_allclose(jp.batch_sumrate(system, drops, positions, "mrc", shares=found.shares), found.sum_rate)
    assert (found.positions == positions).all()


@pytest.mark.slow
def test_two_users_reach_the_references_at_fixed_positions_and_together_with_them(optimised):
    system, drops, positions, _, expected = reference("antenna_shares.2", 4)
    least = jp.solve(system, drops, jp.Shares(jp.Fixed(positions)), "noma", objective="min-power")
    np.testing.assert_allclose(least.value, expected["noma_min_power_w"], rtol=2e-3)
    fixed, joint = (jp.solve(system, drops, jp.Shares(one), "multicast") for one in (jp.Fixed(positions), "search"))
    np.testing.assert_allclose(fixed.rates, expected["multicast_rate"], rtol=2e-3)
    assert (joint.rates >= 0.99 * expected["joint_multicast_rate"]).all()
