"""The conventional array is a fair baseline."""

import numpy as np
import pytest
import shapely

import jaxpinch as jp
from benchmarks.numpy_scoring import WAVELENGTH_M
from tests.support import KEY, delivered_rates, random_scene


def free_space(points_m, users_m):
    """From elements, (n, E, 2), to users: (n, E, M)."""
    r = np.sqrt(((np.asarray(users_m)[:, None] - np.asarray(points_m)[:, :, None]) ** 2).sum(-1) + 2.5**2)
    return WAVELENGTH_M / (4 * np.pi * r) * np.exp(-2j * np.pi * r / WAVELENGTH_M)


def centres_of(solution):
    return np.asarray(solution.positions).mean(axis=(1, 2))


def test_it_is_a_half_wavelength_line_at_its_point():
    system, drops, _ = random_scene(6, 10, layout=jp.RandomLayout(0), attenuation_db_per_m=1.0)
    solution = jp.solve(system, drops, jp.ConventionalArray(x_m=4, y_m=7), "zf")
    elements = np.tile([[4 + (k - 1.5) * WAVELENGTH_M / 2, 7] for k in range(4)], (10, 1, 1))
    np.testing.assert_allclose(solution.positions[:, :, 0], elements)
    np.testing.assert_allclose(
        solution.rates, delivered_rates(free_space(elements, drops.users), solution.precoder, 1e-15), atol=1e-6
    )
    with pytest.raises(jp.InputError, match="conventional array is not on the waveguides"):
        jp.evaluate(system, drops, solution.positions)


def test_it_hangs_at_the_nearest_free_place():
    system, drops, _ = random_scene(1, 200, layout=jp.RandomLayout(8, 2.0))
    middle = shapely.Point(15, 10)
    found = shapely.points(centres_of(jp.solve(system, drops, "conventional-array", "mrc")))
    for point, centers in zip(found, np.asarray(drops.obstacles.centers), strict=True):
        pillars = shapely.MultiPoint(centers).buffer(2, 64)
        assert not pillars.intersects(point)
        if pillars.distance(middle) > 0.01:
            assert point.distance(middle) < 1e-9
        else:
            assert point.distance(middle) < 1.05 * pillars.buffer(0.26).boundary.distance(middle) + 0.15
    assert (shapely.distance(found, middle) > 1).sum() > 5


@pytest.mark.slow
def test_it_hangs_indoors_where_the_rooms_centre_is_not():
    corners = np.array([[0, 0], [30, 0], [30, 6], [8, 6], [8, 20], [0, 20]])
    walls, system = jp.Walls(corners, np.roll(corners, -1, axis=0)), jp.System(2)
    drops = jp.sample_drops(KEY, system, 8, 2, walls, region=corners)
    np.testing.assert_allclose(
        centres_of(jp.solve(system, drops, "conventional-array", "mrc")), [[15, 5.7]] * 8, atol=0.1
    )
    wing = jp.ConventionalArray(indoors=jp.Area([[0, 6], [8, 6], [8, 20], [0, 20]]))
    np.testing.assert_allclose(centres_of(jp.solve(system, drops, wing, "mrc")), [[7.65, 10]] * 8, atol=0.4)
    everywhere = jp.sample_drops(KEY, system, 8, 2, walls)
    np.testing.assert_allclose(centres_of(jp.solve(system, everywhere, "conventional-array", "mrc")), [[15, 10]] * 8)


@pytest.mark.slow
def test_behind_phase_shifters_it_comes_close_to_a_chain_for_every_element():
    system, drops, _ = random_scene(2, 64, 2, 2, jp.RandomLayout(0), antennas_per_waveguide=8, noise_dbm=-90)
    hybrid, few = (jp.solve(system, drops, jp.ConventionalArray(phase_shifters=one), "zf") for one in (True, False))
    channel = free_space(np.reshape(hybrid.positions, (64, 16, 2)), drops.users)
    inverse = np.linalg.pinv(channel.mT)
    digital = delivered_rates(channel, inverse / np.linalg.norm(inverse, axis=1, keepdims=True) / 2**0.5, 1e-12).sum(1)
    assert (hybrid.sum_rate <= digital + 1e-9).all() and np.median(digital - hybrid.sum_rate) < 0.01
    single = jp.solve(system.replace(antennas_per_waveguide=1), drops, "conventional-array", "zf")
    np.testing.assert_allclose(few.rates, single.rates, rtol=1e-6)


@pytest.mark.slow
def test_with_more_users_than_chains_and_errors_more_elements_still_help():
    errors = jp.Uncertainty(antenna_m=0.01, user_m=1e-4)
    system, drops, _ = random_scene(3, 64, 2, 3, antennas_per_waveguide=8, noise_dbm=-70, uncertainty=errors)
    hybrid, few = (
        jp.solve(system, drops, jp.ConventionalArray(phase_shifters=one), "mrc", objective="max-min")
        for one in (True, False)
    )
    assert hybrid.value.mean() > few.value.mean()
