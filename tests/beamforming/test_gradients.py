import functools

import chex
import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import random_scene, slow

pytestmark = pytest.mark.filterwarnings("ignore:.*inside a pillar")

USERS = np.array([[4.0, 3.0], [12.0, 9.0], [20.0, 11.0], [27.0, 18.0]])
POSITIONS = np.array([5.0, 11.0, 19.0, 26.0])
CORNER = [29.5, 0.5, 0.1]
DEGENERATE = {
    "a user blocked from every antenna": (USERS, POSITIONS, [12.0, 9.0, 0.5]),
    "all users blocked": (USERS, POSITIONS, [15.0, 10.0, 40.0]),
    "two users at one spot": (USERS[[0, 0, 2, 3]], POSITIONS, CORNER),
    "an antenna above a user": (np.array([[5.0, 2.5], *USERS[1:]]), POSITIONS, CORNER),
    "an antenna inside a pillar": (USERS, POSITIONS, [5.0, 2.5, 0.3]),
    "a link through a pillar's centre": (np.array([[9.0, 2.5], *USERS[1:]]), POSITIONS, [7.0, 2.5, 0.3]),
}
BEAMFORMERS = ["wmmse", "zf", "rzf", "mrc", slow(jp.WMMSE(iterations=5, rule="printed"))]


def sum_rates(beamformer, positions, users, power_dbm, noise_dbm, pillars):
    drops = jp.Drops(users, jp.Cylinders(pillars[..., :2], pillars[..., 2]))
    return jp.batch_sumrate(jp.System(power_dbm=power_dbm, noise_dbm=noise_dbm), drops, positions, beamformer)


@functools.cache
def gradient_of(beamformer):
    return jax.jit(jax.value_and_grad(lambda *arguments: sum_rates(beamformer, *arguments).sum(), (0, 1, 2)))


@pytest.mark.parametrize("beamformer", BEAMFORMERS)
@pytest.mark.parametrize("noise_dbm", [-120.0, -60.0])
def test_values_and_gradients_are_finite_in_degenerate_drops(beamformer, noise_dbm):
    users, positions, pillars = map(np.array, zip(*DEGENERATE.values(), strict=True))
    arguments = (positions, users, 30.0, noise_dbm, pillars[:, None])
    rates = sum_rates(beamformer, *arguments)
    assert rates[1] == 0 and (np.delete(rates, 1) > 0).all()
    value, gradients = gradient_of(beamformer)(*arguments)
    assert value == pytest.approx(rates.sum().item())
    chex.assert_tree_all_finite(gradients)
    chex.assert_trees_all_equal_shapes(gradients[:2], arguments[:2])


@pytest.mark.parametrize("beamformer", BEAMFORMERS)
@pytest.mark.parametrize("noise_dbm", [-120.0, -60.0])
def test_gradients_agree_with_finite_differences(beamformer, noise_dbm):
    _, drops, positions = random_scene(5, len(DEGENERATE), layout=jp.RandomLayout(1, 2.0))
    pillars = np.concatenate([drops.obstacles.centers, drops.obstacles.radii[..., None]], -1)
    arguments = [positions, np.asarray(drops.users), 30.0, noise_dbm, pillars]
    _, gradients = gradient_of(beamformer)(*arguments)
    for index, step in enumerate([1e-8, 1e-8, 1e-5]):
        direction = np.random.default_rng(index).normal(size=np.shape(arguments[index]))

        def at(offset, index=index, direction=direction):
            moved = [*arguments[:index], arguments[index] + offset * direction, *arguments[index + 1 :]]
            return sum_rates(beamformer, *moved).sum().item()

        assert np.sum(gradients[index] * direction) == pytest.approx((at(step) - at(-step)) / (2 * step), rel=1e-3)


@pytest.mark.older_jax
@pytest.mark.slow
def test_the_fixed_points_derivative_is_that_of_a_tightly_converged_value():
    system, drops, positions = random_scene(6, 256, 2, 3)
    direction = np.random.default_rng(0).normal(size=positions.shape)

    def rates(positions, noise_dbm, target_rate, beamformer="wmmse"):
        changed = system.replace(noise_dbm=noise_dbm, target_rate=target_rate)
        each = jp.evaluate(changed, drops, positions, beamformer).rates
        return jax.numpy.stack([each.sum(1), each[:, 0]])

    forward = jax.jit(lambda *settings: jax.jvp(lambda x: rates(x, *settings), (positions,), (direction,))[1])
    for settings in [(-120.0, 0.5), (-90.0, 0.0), (-90.0, 2.0), (-70.0, 0.5), (-110.0, 1.0)]:
        tight = jp.WMMSE(tolerance=1e-13, max_iterations=3000)
        # One iteration more or less still moves a single rate by 1e-8, which would swamp a shorter step.
        ahead, behind = (np.asarray(rates(positions + step * direction, *settings, tight)) for step in (1e-5, -1e-5))
        slopes, differences = np.asarray(forward(*settings)), (ahead - behind) / 2e-5
        # Slopes are tens of bit/s/Hz a metre. A held user's is 0, and its differences are the iteration's noise.
        close = np.abs(slopes - differences) <= 0.02 * np.abs(differences) + 0.01
        assert np.isfinite(slopes).all() and close.mean(axis=1).min() >= 0.95
        assert close[0].mean() >= 0.98


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"beamformer": jp.WMMSE(iterations=3, qos=False)}], ids=str)
def test_second_derivatives_the_target_and_the_precoder_agree_with_differences(options):
    system, drops, positions = random_scene(7, 4, 2, 2, jp.RandomLayout(0))

    def total(numbers):
        solution = jp.evaluate(
            system.replace(noise_dbm=numbers[0], target_rate=numbers[1]), drops, positions, **options
        )
        return solution.value.sum() + (abs(solution.precoder[:, 0, 0]) ** 2).sum()

    numbers, steps = np.array([-65.0, 1.5]), 1e-3 * np.eye(2)
    # One program gives the value and the gradient, and the slope of both along a step.
    at = jax.jit(lambda numbers, step: jax.jvp(jax.value_and_grad(total), (numbers,), (step / 1e-3,)))
    for axis, step in enumerate(steps):
        (_, gradient), (_, curvature) = at(numbers, step)
        ahead, behind = at(numbers + step, step)[0], at(numbers - step, step)[0]
        np.testing.assert_allclose(gradient[axis], (ahead[0] - behind[0]) / 2e-3, rtol=0.02, atol=2e-3)
        np.testing.assert_allclose(curvature, (ahead[1] - behind[1]) / 2e-3, rtol=0.02, atol=2e-3)
