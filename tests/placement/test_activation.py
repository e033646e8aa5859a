import itertools

import jax
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.placement.search.activation import best_subset
from tests.support import KEY, random_scene, rayleigh


def patterns(*shape):
    return np.array(list(itertools.product((False, True), repeat=np.prod(shape)))[1:]).reshape(-1, *shape)


def test_one_users_subset_is_the_best_of_all_even_with_blocked_equal_and_collinear_gains():
    gains = rayleigh(0, 400, 10) + np.linspace(0, 2, 400)[:, None]
    gains[::2, :3], gains[::3, 4], gains[::5] = 0, gains[::3, 5], gains[::5].real
    every, found = patterns(10), np.asarray(jax.jit(jax.vmap(best_subset))(gains))
    best = (np.abs(gains @ every.T) ** 2 / every.sum(1)).max(1)
    np.testing.assert_allclose(np.abs((gains * found).sum(1)) ** 2 / found.sum(1), best, rtol=1e-12)


@pytest.mark.parametrize("coupled_share", [None, 0.4])
def test_only_active_antennas_take_power(coupled_share):
    system, drops, _ = random_scene(0, 5, 1, 2, coupled_share=coupled_share)
    switched = jp.channel(system, drops, [20, 3, 9, 12], active=[[True, False, True, True]])
    np.testing.assert_allclose(switched, jp.channel(system.replace(antennas_per_waveguide=3), drops, [[20, 9, 12]]))


@pytest.mark.slow
@pytest.mark.parametrize("objective", [None, "max-min"])
def test_several_users_are_held_to_enumeration(objective):
    system, drops, _ = random_scene(1, 8, 2, 2, noise_dbm=-80, target_rate=0)
    candidates_m, every = np.linspace(2, 28, 6), patterns(2, 6)
    tiled = drops[np.repeat(np.arange(8), len(every))]
    values = jp.evaluate(
        system, tiled, candidates_m, "rzf", objective=objective, active=np.tile(every, (8, 1, 1))
    ).value
    best = np.asarray(values).reshape(8, -1).max(1)
    listed, annealed = (
        jp.solve(system, drops, jp.Activation(candidates_m, effort), "rzf", objective=objective, chunk_size=8)
        for effort in (1, 0.125)
    )
    np.testing.assert_allclose(listed.value, best, rtol=1e-9)
    assert annealed.value.mean() > 0.995 * best.mean() and (annealed.placement_iterations == 1024).all()


@pytest.mark.slow
def test_switches_work_in_a_rollout_an_environment_and_a_picture():
    system, drops, _ = random_scene(2, 3, 2, 2)
    method = jp.Activation([5, 15, 25])
    solution = jp.solve(system, drops, method, "mrc")
    walk = jp.rollout(system, drops, method, "mrc", motion=jp.Motion(steps=3))
    np.testing.assert_array_equal(walk.solution.active[:, 0], solution.active)
    env = jp.ActivationEnv(system, drops=drops[0], beamformer="mrc", candidates_m=[5, 15, 25])
    assert env.step(KEY, env.reset(KEY)[1], solution.active[0]).info["sum_rate"] == pytest.approx(solution.sum_rate[0])
    lines = {line.get_label(): line for line in plots.plot_drop(system, drops, solution).axes[0].lines}
    assert len(lines["Antenna"].get_xdata()) == solution.active[0].sum() == 6 - len(lines["Antenna, off"].get_xdata())
