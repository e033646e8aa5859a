import jax
import numpy as np
import pytest
from scipy import stats

import jaxpinch as jp
from tests.support import KEY, random_scene


@pytest.mark.slow
def test_a_room_that_is_turned_and_shifted_with_its_waveguides_has_the_same_channels():
    system, drops, positions = random_scene(0, 50, 3, 2, attenuation_db_per_m=0.08)
    rack = jp.Boxes([[15, 9]], [[6, 1]], 20)
    angle = np.radians(37)

    def moved(points):
        return np.asarray(points) @ [[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]] + [-40, 7]

    ends = [moved(system.points_m(np.full(3, along_m))) for along_m in (0, 30)]
    turned = system.replace(waveguides=jp.Waveguides(*ends), origin_m=(-60, 0), length_m=60, width_m=60)
    obstacles = (
        drops.obstacles.replace(centers=moved(drops.obstacles.centers)),
        jp.Boxes(moved(rack.centers), rack.sizes, 57),
    )
    with pytest.warns(jp.InputWarning, match="inside"):
        before, after = drops.replace(obstacles=(drops.obstacles, rack)), jp.Drops(moved(drops.users), obstacles)
    np.testing.assert_allclose(jp.channel(turned, after, positions), jp.channel(system, before, positions), rtol=1e-9)
    np.testing.assert_allclose(turned.points_m(positions), moved(system.points_m(positions)), atol=1e-12)
    np.testing.assert_allclose(
        *(jp.solve(*scene, "closest", "mrc").positions for scene in ((turned, after), (system, before)))
    )


@pytest.mark.slow
@pytest.mark.parametrize("layout", [jp.RandomLayout(), jp.GridLayout()])
def test_an_origin_shifts_drops_waveguides_and_maps(layout):
    plain, shifted = jp.System(2), jp.System(2, origin_m=(-15, -10))
    before, after = (jp.sample_drops(KEY, system, 20, 2, layout) for system in (plain, shifted))
    np.testing.assert_allclose(after.users + np.array([15, 10]), before.users, atol=1e-12)
    np.testing.assert_allclose(jp.channel(shifted, after, [3, 30]), jp.channel(plain, before, [3, 30]), rtol=1e-9)
    assert shifted.points_m([3, 30]).tolist() == [[-12, -5], [15, 5]]
    assert jp.coverage(shifted, after, resolution=6).x_m[0] == -12.5


def test_waveguides_set_their_count_and_bound_each_position():
    two = jp.Waveguides([[0, 0], [3, 0]], [[0, 20], [6, 4]])
    system = jp.System(waveguides=two)
    assert system.num_waveguides == jp.System(7).replace(waveguides=two).num_waveguides == 2
    faults = {
        "num_waveguides is 4": lambda: jp.System(4, waveguides=two),
        "not both": lambda: jp.System(waveguides=two, waveguide_y_m=[1, 2]),
        r"waveguide\[0\] must be above 0": lambda: jp.Waveguides([[1, 1]], [[1, 1]]),
        r"positions\[1\]": lambda: jp.channel(system, jp.Drops([[[1, 1]]]), [19, 5.1]),
        "origin_m must be two": lambda: jp.System(origin_m=3),
        "one for each of the 3": lambda: jp.sample_drops(KEY, system, 1, 3, region=[jp.Disc((1, 1), 1)]),
        "region within it": lambda: jp.sample_drops(KEY, system, 1, 3, region=jp.Disc((-9, 1), 1)),
    }
    for cause, fault in faults.items():
        with pytest.raises(jp.InputError, match=cause):
            fault()


def test_a_waveguides_ends_have_a_derivative():
    def gain(end_y_m):
        system = jp.System(waveguides=jp.Waveguides([[0, 5]], [[30, end_y_m]]))
        return jp.batch_sumrate(system, jp.Drops([[[12, 14]]]), [10], "mrc")[0]

    assert jax.jit(jax.grad(gain))(8.0) == pytest.approx(float(gain(8.001) - gain(7.999)) / 0.002, rel=1e-5)


def test_each_user_follows_its_own_region():
    regions = [jp.Disc((10, 10), 4), jp.Rectangle((29, 5), (4, 2)), jp.Hotspots([[5, 10], [25, 10]], [0.5, 1], [3, 1])]
    drops = jp.sample_drops(KEY, jp.System(), 4000, 3, jp.Cylinders([[10, 10]], 2), region=regions)
    ring, strip, crowd = np.asarray(drops.users).transpose(1, 0, 2)
    is_left = crowd[:, 0] < 15
    samples = [
        (((ring - 10) ** 2).sum(1), stats.uniform(4, 12)),
        (np.arctan2(*(ring - 10).T), stats.uniform(-np.pi, 2 * np.pi)),
        (strip[:, 0], stats.uniform(27, 3)),
        (strip[:, 1], stats.uniform(4, 2)),
        (crowd[~is_left, 1], stats.norm(10, 1)),
    ]
    assert min(stats.kstest(values, law.cdf).pvalue for values, law in samples) > 0.001
    assert is_left.mean() == pytest.approx(0.75, abs=0.025)
