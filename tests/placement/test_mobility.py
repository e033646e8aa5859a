import jax
import numpy as np
import pytest
import shapely
from PIL import Image

import jaxpinch as jp
from jaxpinch import plots
from tests.support import KEY, random_scene


@pytest.mark.slow
@pytest.mark.parametrize(("method", "beamformer"), [("closest", "zf"), ("search", "zf"), ("bcd-ao", "wmmse")])
def test_standing_users_and_no_speed_limit_give_the_static_result(method, beamformer):
    system, drops, _ = random_scene(0, 8, 2, 2)
    walk = jp.rollout(system, drops, method, beamformer, motion=jp.Motion(jp.RandomWaypoint(0), steps=3), key=KEY)
    static = jp.solve(system, drops, method, beamformer, key=KEY)
    for step in range(3):
        np.testing.assert_allclose(walk.solution.positions[:, step], static.positions, rtol=1e-12)
        np.testing.assert_allclose(walk.solution.rates[:, step], static.rates, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("antennas", [1, 3])
def test_users_walk_around_obstacles_and_antennas_keep_to_their_speed(antennas, tmp_path):
    wall = jp.Boxes([[15, 10]], [[0.05, 14]])
    system, drops, _ = random_scene(1, 20, 2, 2, wall, antennas_per_waveguide=antennas, min_spacing_m=0.5)
    motion = jp.Motion(jp.RandomWaypoint(1.5), steps=80, step_s=1.0, antenna_speed_m_per_s=0.5)
    walk = jax.device_get(jp.rollout(system, drops, "closest", "zf", motion=motion, key=KEY))
    strides = np.linalg.norm(np.diff(walk.users, axis=1), axis=-1)
    assert strides.max() == pytest.approx(1.5) and strides.mean() > 1.2
    paths = shapely.linestrings(walk.users.transpose(0, 2, 1, 3))
    assert not shapely.intersects(paths, shapely.box(14.975, 3, 15.025, 17)).any()
    assert (np.ptp(np.sign(walk.users[..., 0] - 15), axis=1) == 2).mean() > 0.3
    assert abs(np.diff(walk.solution.positions, axis=1)).max() == pytest.approx(0.5)
    last = jp.evaluate(system, drops.replace(users=walk.users[:, -1]), walk.solution.positions[:, -1], "zf")
    np.testing.assert_allclose(walk.solution.rates[:, -1], last.rates, atol=1e-6)
    np.testing.assert_allclose(walk.outage[:, -1], (last.rates < 0.5).mean(1))

    plots.save_animation(system, drops, jax.tree.map(lambda leaf: leaf[:, :3], walk), tmp_path / "walk.gif")
    assert Image.open(tmp_path / "walk.gif").n_frames == 3


def test_users_follow_a_given_track_and_stay_at_its_end():
    system, drops, _ = random_scene(2, 3, 2, 2)
    tracks = np.random.default_rng(0).uniform(0, 20, (3, 2, 2, 2))
    for track, expected in ((tracks, tracks), (tracks[0], tracks[[0, 0, 0]])):
        walk = jp.rollout(system, drops, "closest", "mrc", motion=jp.Motion(jp.Track(track), steps=4))
        np.testing.assert_array_equal(walk.users, expected[:, [0, 1, 1, 1]])
        np.testing.assert_array_equal(np.sort(walk.solution.positions), np.sort(walk.users[..., 0]))


LONG_WAY = jp.Track([[[28.0, 10.0]], [[3.0, 10.0]]])


def test_a_methods_own_solution_keeps_to_the_speed_and_counts_once_it_has_arrived():
    def halved(problem, key):
        solution = problem.evaluate(problem.drop.users[:, 0])
        return solution.replace(sum_rate=solution.sum_rate / 2)

    system, drops = jp.System(1), jp.Drops([[[1.0, 10.0]]])
    walk = jp.rollout(system, drops, halved, "mrc", motion=jp.Motion(LONG_WAY, 4, 1.0, antenna_speed_m_per_s=10))
    np.testing.assert_allclose(walk.solution.positions.ravel(), [28, 18, 8, 3])
    there = jp.batch_sumrate(system, jp.Drops(walk.users[0]), walk.solution.positions[0], "mrc")
    np.testing.assert_allclose(walk.solution.sum_rate[0], there * np.array([0.5, 1, 1, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize("speed", [np.inf, 10])
def test_antennas_that_have_arrived_have_the_random_draws_that_were_planned_on(speed):
    def first_above_user(problem, key):
        return jax.numpy.array([[problem.drop.users[0, 0], 15.0]])

    system = jp.System(1, antennas_per_waveguide=2, fading=jp.Rician(0))
    drops, motion = jp.sample_drops(KEY, system, 8, 1), jp.Motion(LONG_WAY, 3, 1.0, speed)
    walk = jp.rollout(system, drops, first_above_user, "mrc", motion=motion)
    planned = jp.solve(system, drops.replace(users=walk.users[:, -1]), first_above_user, "mrc")
    np.testing.assert_allclose(walk.solution.rates[:, -1], planned.rates)
    assert abs(np.diff(np.sort(walk.solution.positions), axis=1)).max() == min(speed, 13)
