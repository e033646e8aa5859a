import chex
import jax
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.beamforming.table import scheme_for
from jaxpinch.beamforming.transmit import deliver, design
from jaxpinch.channels import Channel, Knowledge
from tests.support import KEY, delivered_rates, random_scene, rayleigh


def uncertain(system, **errors):
    return system.replace(uncertainty=jp.Uncertainty(**errors))


@pytest.mark.slow
def test_errors_of_zero_change_nothing():
    system, drops, _ = random_scene(0, 12, 2, 2)
    chex.assert_trees_all_equal(*(jp.solve(one, drops, "grid", "mrc") for one in (system, uncertain(system))))


@pytest.mark.slow
def test_an_antennas_error_has_its_spread_and_the_beamformer_sees_it():
    system, drops = uncertain(jp.System(1), antenna_m=2e-4), jp.Drops(np.tile([15.0, 3.0], (4000, 1, 1)), key=KEY)
    turned = jp.channel(system, drops, [15]) / jp.channel(jp.System(1), drops, [15])
    assert np.std(np.angle(turned)) * system.wavelength_m / (2 * np.pi * 1.4) == pytest.approx(2e-4, rel=0.04)
    system, drops, positions = random_scene(1, 12, 2, 2, uncertainty=jp.Uncertainty(antenna_m=0.01))
    expected = jp.precode(jp.channel(system, drops, positions), beamformer="rzf")
    np.testing.assert_allclose(jp.evaluate(system, drops, positions, "rzf").precoder, expected, atol=1e-6)


@pytest.mark.parametrize("variance", [None, np.ones((1, 2, 2))])
def test_a_design_is_delivered_on_another_channel_through_a_jit(variance):
    known, true = (Channel(jax.numpy.asarray(3 * rayleigh(seed, 1, 2, 2))) for seed in (0, 1))
    scheme, goal = scheme_for(jp.RZF(), None), jp.Goal(None, 0.0, 1.0)
    streams = jax.jit(design)(scheme, Knowledge(known, variance), goal, KEY)
    sent = jax.jit(deliver)(scheme, streams, true, goal)
    # Exact knowledge is trusted, so its rates are not worked out a second time.
    expected = delivered_rates((known if variance is None else true).gains, sent.precoder, 1)
    np.testing.assert_allclose(sent.rates, expected[0])


def test_a_channel_error_leaks_its_relative_power_through_a_null():
    system, drops, positions = random_scene(2, 3000, 2, 2, jp.RandomLayout(0))
    solution = jp.evaluate(uncertain(system, channel_db=-40), drops, positions, "zf")
    channel, precoder = np.asarray(jp.channel(system, drops, positions)), np.asarray(solution.precoder)
    np.testing.assert_allclose(solution.rates, delivered_rates(channel, precoder, 1e-15), atol=1e-8)
    terms = channel[:, :, 0] * precoder[:, :, 1]
    assert np.mean(np.abs(terms.sum(1)) ** 2 / (np.abs(terms) ** 2).sum(1)) == pytest.approx(1e-4, rel=0.06)


@pytest.mark.slow
def test_methods_observations_and_beams_follow_the_believed_users():
    system, drops = uncertain(jp.System(1), user_m=0.5), jp.Drops(np.tile([15.0, 3.0], (2000, 1, 1)), key=KEY)
    solution = jp.solve(system, drops, "closest", "mrc")
    assert np.std(solution.positions) == pytest.approx(0.5, rel=0.05)
    np.testing.assert_allclose(solution.sum_rate, jp.batch_sumrate(jp.System(1), drops, solution.positions, "mrc"))
    observation, _ = jp.Env(system, drops=drops[7], beamformer="mrc").reset(KEY)
    assert observation[0] == pytest.approx(solution.positions[7, 0])


@pytest.mark.slow
def test_a_method_cannot_see_the_true_error_or_report_its_belief():
    system, drops, _ = random_scene(3, 1, 2, 2, uncertainty=jp.Uncertainty(antenna_m=0.01))
    options = np.random.default_rng(0).uniform(0, 30, (20, 2))

    def best_of(problem, key):
        return jax.numpy.asarray(options)[jax.vmap(problem.merit)(options).argmax()]

    first, second = (jp.solve(system, drops.replace(key=jax.random.key(seed)), best_of, "mrc") for seed in (1, 2))
    assert (first.positions == second.positions).all() and first.sum_rate != second.sum_rate
    with pytest.raises(jp.InputError, match="own Solution"):
        jp.solve(system, drops, lambda problem, key: problem.evaluate(options[0]), "mrc")


@pytest.mark.slow
def test_the_search_that_knows_of_a_centimetre_beats_the_one_that_does_not(optimised):
    system, drops, _ = random_scene(4, 200)
    shaky = uncertain(system, antenna_m=0.01)
    gains = jp.solve(shaky, drops).sum_rate - jp.evaluate(shaky, drops, jp.solve(system, drops).positions).sum_rate
    assert gains.mean() > 3 * gains.std() / len(gains) ** 0.5
