import jax
import numpy as np
import pytest
import shapely
from PIL import Image

import jaxpinch as jp
from jaxpinch import plots
from tests.support import KEY, random_scene


@pytest.mark.parametrize("method", ["closest", "search", "bcd-ao"])
def test_standing_users_and_no_speed_limit_give_the_static_result(method):
    system, drops, _ = random_scene(0, 8, 2, 2)
    walk = jp.rollout(system, drops, method, "zf", motion=jp.Motion(jp.RandomWaypoint(0), steps=3), key=KEY)
    static = jp.solve(system, drops, method, "zf", key=KEY)
    for step in range(3):
        np.testing.assert_allclose(walk.solution.positions[:, step], static.positions, rtol=1e-12)
        np.testing.assert_allclose(walk.solution.rates[:, step], static.rates, atol=1e-7)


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
