import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxpinch as jp
from tests.support import KEY, random_scene


def test_channel_matches_the_reference(general):
    data, drops = general
    np.testing.assert_allclose(jp.channel(jp.System(), drops, data["positions"]), data["channel"], rtol=1e-8)


@given(st.integers(0, 2**31), st.sampled_from([1, 4, 19]), st.floats(0.1, 2.5))
def test_line_of_sight_agrees_with_shapely(seed, count, radius_m):
    system, drops, positions = random_scene(seed, 20, 3, 5, jp.RandomLayout(count, radius_m))
    antennas = np.stack(np.broadcast_arrays(positions, np.asarray(system.y_m)), -1)
    ends = np.broadcast_arrays(antennas[:, :, None], np.asarray(drops.users)[:, None])
    links = shapely.linestrings(np.stack(ends, -2))
    centers = shapely.points(np.asarray(drops.obstacles.centers))
    expected = (shapely.distance(links[..., None], centers[:, None, None]) > radius_m).all(-1)
    np.testing.assert_array_equal(jp.line_of_sight(system, drops, positions), expected)


@pytest.mark.parametrize(
    ("center", "radius", "clear"),
    [((5, 11), 1.0, False), ((5, 11), 0.999, True), ((-0.5, 10), 1.0, False), ((12, 10), 1.0, True)],
    ids=["tangent", "just clear", "antenna inside", "beyond the user"],
)
def test_edge_cases_of_blockage(center, radius, clear):
    drops = jp.Drops([[[10, 10]]], jp.Cylinders([center], [radius]))
    assert jp.line_of_sight(jp.System(1), drops, [0.0]).item() is clear


def test_mean_rate_over_a_strip_matches_the_closed_form():
    system = jp.System(1, width_m=10, height_m=3, noise_dbm=-70)
    y = (np.arange(4000) + 0.5) / 400
    drops = jp.Drops(np.stack([np.full_like(y, 7), y], -1)[:, None])
    assert jp.solve(system, drops, "closest").sum_rate.mean() == pytest.approx(8.845187, abs=1e-6)


def test_fixed_layouts_are_where_the_manual_says():
    def centers(layout):
        return np.asarray(jp.sample_drops(KEY, jp.System(), 1, 1, layout).obstacles.centers[0])

    np.testing.assert_allclose(centers(jp.DiamondLayout()), [[7.5, 10], [22.5, 10], [15, 5], [15, 15]])
    np.testing.assert_allclose(centers(jp.GridLayout()), [[x, y] for x in (7.5, 15, 22.5) for y in (20 / 3, 40 / 3)])


def test_users_are_uniform_over_the_free_floor():
    users = np.asarray(jp.sample_drops(KEY, jp.System(), 5000, 4, jp.Cylinders([[7.5, 10]], [7.0])).users)
    assert np.linalg.norm(users - [7.5, 10], axis=-1).min() > 7
    right = users[users[..., 0] > 15]
    assert len(right) / 20000 == pytest.approx(300 / (600 - 49 * np.pi), abs=0.01)
    assert stats.kstest(right[:, 1], "uniform", (0, 20)).pvalue > 0.01


def test_a_nearly_full_room_still_gets_its_users():
    users = jp.sample_drops(KEY, jp.System(), 50, 4, jp.Boxes([[14.7, 10]], [[29.4, 20]])).users
    assert (users[..., 0] > 29.4).all()


def test_random_pillars_fill_the_room_but_stay_inside():
    centers = np.asarray(random_scene(0, 1000, layout=jp.RandomLayout(4, 3.0))[1].obstacles.centers)
    np.testing.assert_allclose([centers.min((0, 1)), centers.max((0, 1))], [[3, 3], [27, 17]], atol=0.05)
    assert (centers >= 3).all() and (centers <= [27, 17]).all()


def test_a_drop_depends_only_on_the_key_and_its_index():
    def draw(count, **options):
        return jp.sample_drops(KEY, jp.System(), count, 4, jp.RandomLayout(), **options)

    assert draw(3000)[2500:2510] == draw(10, first_drop=2500)
    np.testing.assert_allclose(jax.jit(lambda: draw(7))().users, draw(3000).users[:7], rtol=1e-14)


def test_shared_and_per_drop_obstacles_mix():
    system, drops, positions = random_scene(1, 2)
    centers = drops.obstacles.centers[0]
    shared = jp.Drops(drops.users, jp.Cylinders(centers, [[1] * 4, [3] * 4]))
    spelled_out = jp.Drops(drops.users, jp.Cylinders([centers, centers], [[1] * 4, [3] * 4]))
    np.testing.assert_array_equal(jp.channel(system, shared, positions), jp.channel(system, spelled_out, positions))
    assert shared[1].obstacles.radii.tolist() == [[3] * 4]


@pytest.mark.parametrize("obstacles", [None, jp.Cylinders(np.zeros((0, 2)), np.zeros(0)), jp.Cylinders([], [])])
def test_an_empty_room_blocks_nothing(obstacles):
    assert jp.line_of_sight(jp.System(), jp.sample_drops(KEY, jp.System(), 5, 3, obstacles), np.ones(4)).all()
