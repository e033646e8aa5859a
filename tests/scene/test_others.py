"""Receivers that are not users."""

import jax
import numpy as np
import pytest

import jaxpinch as jp

SYSTEM, KEY, PILLARS = jp.System(), jax.random.key(3), jp.RandomLayout()


def drawn(others, **options):
    return jp.sample_drops(KEY, SYSTEM, 40, 4, PILLARS, others=others, **options)


@pytest.mark.slow
def test_a_group_changes_neither_the_users_nor_another_group():
    plain, one, two = drawn(None), drawn({"targets": 2}), drawn({"eavesdroppers": 2, "targets": 2})
    assert two.replace(others=None) == plain
    np.testing.assert_array_equal(one.others["targets"], two.others["targets"])
    assert not np.isin(two.others["targets"], [two.others["eavesdroppers"], two.users[:, :2]]).any()
    np.testing.assert_array_equal(drawn({"targets": 2}, first_drop=5)[:3].others["targets"], one[5:8].others["targets"])
    away_m = np.linalg.norm(one.others["targets"][:, :, None] - one.obstacles.centers[:, None], axis=-1)
    assert away_m.min() > 1


def test_a_group_has_its_own_region_noise_and_height():
    drops = drawn({"a": jp.Receivers(3, jp.Disc((5, 5), 3), noise_dbm=-70, height_m=1), "b": [(0.1, 0.2)]})
    assert np.linalg.norm(drops.others["a"] - 5, axis=-1).max() <= 3
    np.testing.assert_array_equal(drops[7, :2].others["b"], [[[0.1, 0.2]]])
    assert drops.other_noise_dbm.keys() == {"a"} and (drops.other_noise_dbm["a"] == -70).all()
    as_users = jp.Drops(drops.others["a"], drops.obstacles, 1.0)
    np.testing.assert_array_equal(*(jp.channel(SYSTEM, one, [3.0] * 4) for one in (drops.of_group("a"), as_users)))


def test_a_group_fades_apart_from_users_in_the_same_place():
    drops = jp.Drops(np.ones((3, 1, 2)), others={"a": [(1, 1)]}, key=KEY)
    assert not np.isin(drops.of_group("a").key, drops.key).any()


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"others": np.ones((2, 1, 2))}, "dict by the groups' names"),
        ({"others": {"a": np.ones((3, 1, 2))}}, r"must have shape \(2, R, 2\)"),
        ({"others": {"a": [1, 2]}}, "must have shape"),
        ({"others": {"users": [(1, 2)]}}, "named 'users'"),
        ({"others": {"targets": [(1, 2)]}, "other_noise_dbm": {"target": -80}}, "Did you mean 'targets'"),
        ({"others": {"a": [(1, 2)]}, "other_heights": {"a": [1, 2, 3]}}, "must be one number"),
    ],
)
def test_bad_groups_are_refused(settings, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.Drops(np.ones((2, 1, 2)), **settings)


def test_a_group_is_read_from_a_table(tmp_path):
    (tmp_path / "users.csv").write_text("drop,x,y\n1,1,2\n2,3,4\n")
    (tmp_path / "targets.csv").write_text("x (cm);y (cm);height\n150;250;0,5\n")
    drops = jp.load_drops(tmp_path / "users.csv", others={"targets": tmp_path / "targets.csv"})
    np.testing.assert_allclose(drops.others["targets"], [[[1.5, 2.5]]] * 2)
    np.testing.assert_allclose(drops.other_heights["targets"], 0.5)
