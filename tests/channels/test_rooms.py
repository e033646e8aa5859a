import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity

import jaxpinch as jp
from benchmarks.numpy_scoring import WAVELENGTH_M
from tests.support import KEY, random_scene

ETA = (WAVELENGTH_M / (4 * np.pi)) ** 2


def furnished(seed, **fields):
    """A scene with five boxes and two pillars, and their footprints in shapely."""
    rng = np.random.default_rng(seed)
    centers, sizes, angles = rng.uniform(0, [30, 20], (7, 2)), rng.uniform(0.1, 7, (5, 2)), rng.uniform(-400, 400, 5)
    first, last = ({name: values[part] for name, values in fields.items()} for part in (slice(5), slice(5, 7)))
    obstacles = (jp.Boxes(centers[:5], sizes, angles, **first), jp.Cylinders(centers[5:], 1.5, **last))
    boxes = [
        affinity.rotate(shapely.box(*(c - s / 2), *(c + s / 2)), a)
        for c, s, a in zip(centers, sizes, angles, strict=False)
    ]
    footprints = boxes + [shapely.Point(center).buffer(1.5, 2000) for center in centers[5:]]
    system, drops, positions = random_scene(seed, 10, layout=obstacles)
    antennas = np.stack(np.broadcast_arrays(positions, np.asarray(system.y_m)), -1)
    ends = np.stack(np.broadcast_arrays(antennas[:, :, None], np.asarray(drops.users)[:, None]), -2)
    return system, drops, positions, ends, np.array(footprints)


@given(st.integers(0, 2**31))
def test_boxes_agree_with_shapely(seed):
    system, drops, positions, ends, footprints = furnished(seed)
    hits = shapely.intersects(shapely.linestrings(ends)[..., None], footprints)
    np.testing.assert_array_equal(jp.line_of_sight(system, drops, positions), ~hits.any(-1))
    assert not shapely.intersects(shapely.points(np.asarray(drops.users))[..., None], footprints).any()


@pytest.mark.slow
@given(st.integers(0, 2**31))
def test_heights_agree_with_dense_sampling_along_the_link(seed):
    rng = np.random.default_rng(seed)
    heights, user_heights = rng.uniform(0, 3, 7), rng.uniform(0, 1.8, (10, 4))
    system, drops, positions, ends, footprints = furnished(seed, heights=heights)
    t = np.linspace(0, 1, 1500)
    points = ends[..., :1, :] + t[:, None] * np.diff(ends, axis=-2)
    z = 2.5 + t * (user_heights[:, None, :, None] - 2.5)

    def sampled(margin):
        inside = [shapely.contains_xy(shape.buffer(margin), points[..., 0], points[..., 1]) for shape in footprints]
        return (np.array(inside) & (z <= heights[:, None, None, None, None] + margin)).any((0, -1))

    blocked = ~np.asarray(jp.line_of_sight(system, drops.replace(user_heights=user_heights), positions))
    # Samples are up to 2.4 cm apart, so they can miss a corner that is cut by less.
    assert (sampled(0) <= blocked).all() and (blocked <= sampled(0.025)).all()


def test_each_obstacle_on_a_link_takes_its_own_loss():
    losses = np.array([3, 6, 10, 20, np.inf, 1, 15])
    system, drops, positions, ends, footprints = furnished(0, loss_db=losses)
    hits = shapely.intersects(shapely.linestrings(ends)[..., None], footprints)
    assert hits.sum(-1).max() > 1
    free = jp.channel(system, jp.Drops(drops.users), positions)
    np.testing.assert_allclose(
        jp.channel(system, drops, positions), free * 10 ** (-np.where(hits, losses, 0).sum(-1) / 20)
    )


@pytest.mark.slow
def test_the_smooth_model_covers_boxes_and_heights():
    system, drops, positions, *_ = furnished(1, heights=np.linspace(0.5, 3, 7))
    sharp = jp.channel(system.replace(sharpness_per_m=1e7), drops, positions)
    np.testing.assert_allclose(sharp, jp.channel(system, drops, positions), atol=1e-15)

    def gain(turn_deg):
        boxes = drops.obstacles[0]
        turned = jp.Drops(drops.users, boxes.replace(angles_deg=boxes.angles_deg + turn_deg))
        return 1e4 * abs(jp.channel(system.replace(sharpness_per_m=2.0), turned, positions)).sum()

    assert jax.grad(gain)(0.0).item() == pytest.approx((gain(1e-5) - gain(-1e-5)).item() / 2e-5, rel=1e-5)


def test_attenuation_is_a_power_loss_from_the_feed():
    system, drops, positions = random_scene(0)
    lossy = jp.channel(system.replace(attenuation_db_per_m=0.08), drops, positions)
    np.testing.assert_allclose(lossy, jp.channel(system, drops, positions) * 10 ** (-0.08 * positions[..., None] / 20))


@pytest.mark.slow
@pytest.mark.parametrize("exponent", [1, 2])
def test_outage_under_stochastic_blockage(exponent):
    system = jp.System(
        1, width_m=5, height_m=3, noise_dbm=-70, target_rate=5, blockage=jp.StochasticBlockage(0.1, exponent)
    )
    solution = jp.solve(system, jp.sample_drops(KEY, system, 200_000, 1), "closest", "mrc")
    # The closed form for φr², and the mean of 1 − exp(−φr) across the strip.
    expected = 0.664354 if exponent == 2 else 1 - np.exp(-0.1 * np.hypot(np.linspace(-2.5, 2.5, 10_001), 3)).mean()
    assert 1 - solution.feasible.mean().item() == pytest.approx(expected, abs=3.3 * 0.5 / 200_000**0.5)


def test_feasibility_and_outage_turn_exactly_at_the_target():
    drops, standing = jp.Drops([[[6.0, 10.0]]]), jp.Motion(jp.RandomWaypoint(0), steps=2)
    rate = np.log2(1 + 1e15 * ETA / 2.5**2)
    for margin in (-1e-6, 1e-6):
        walk = jp.rollout(jp.System(1, target_rate=rate + margin), drops, "closest", "mrc", motion=standing)
        assert (walk.solution.feasible == (margin < 0)).all() and (walk.outage == (margin > 0)).all()


def test_scattered_power_and_the_k_factor_match_their_definitions():
    users = np.tile([[10.0, 14.0], [10.0, 6.0]], (50_000, 1, 1))
    drops = jp.Drops(users, jp.Cylinders([[7, 8]], [0.5]), key=KEY)
    channel = np.asarray(jp.channel(jp.System(1, fading=jp.Rician(6.0)), drops, [4.0]))[:, 0]
    power, k_factor = ETA / (36 + 16 + 2.5**2), 10**0.6
    clear, blocked = channel.T
    assert np.mean(abs(clear) ** 2) == pytest.approx(power, rel=0.02)
    assert abs(clear.mean()) ** 2 / clear.var() == pytest.approx(k_factor, rel=0.02)
    assert np.mean(abs(blocked) ** 2) == pytest.approx(power / (k_factor + 1), rel=0.02)
    assert abs(np.corrcoef(clear, blocked)[0, 1]) < 0.02
    with pytest.raises(jp.InputError, match="needs drops with a key"):
        jp.channel(jp.System(1, fading=jp.Rician()), jp.Drops(users), [4.0])


def test_the_scattered_part_carries_the_phase_of_the_waveguide():
    drops = jp.Drops([[[10.0, 14.0], [10.0, 6.0]]], jp.Cylinders([[7, 8]], [0.5]), key=KEY)
    here, there = (jp.channel(jp.System(1, fading=jp.Rician(6.0)), drops, [x_m])[0, 0, 1] for x_m in (4.0, 4.001))
    assert np.angle(there / here) == pytest.approx(-2 * np.pi * 1.4 * 0.001 / WAVELENGTH_M)


@pytest.mark.slow
def test_four_antennas_near_the_array_gain_bound_and_never_pass_it():
    system = jp.System(1, width_m=10, height_m=3, noise_dbm=-70, antennas_per_waveguide=4)
    drops = jp.sample_drops(KEY, system, 100, 1)
    bound = 4 * ETA * 1e10 / ((drops.users[:, 0, 1] - 5) ** 2 + 9)
    share = (2 ** jp.solve(system, drops, "search", key=KEY).sum_rate - 1) / bound
    assert 0.95 < share.min() <= share.max() <= 1


def test_antennas_on_a_waveguide_add_with_equal_shares_of_power():
    system, drops, positions = random_scene(1)
    pair = jp.channel(system.replace(antennas_per_waveguide=2), drops, np.stack([positions, 30 - positions], -1))
    np.testing.assert_allclose(
        pair, (jp.channel(system, drops, positions) + jp.channel(system, drops, 30 - positions)) / 2**0.5
    )
    with pytest.raises(jp.InputError, match="min_spacing_m"):
        jp.channel(system.replace(antennas_per_waveguide=2), drops, np.ones((4, 2)))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fixed", "random", "closest", "grid", "gradient", "search"])
def test_methods_keep_several_antennas_apart_and_on_the_waveguide(method):
    system, drops, _ = random_scene(2, 16, 2, 2, antennas_per_waveguide=3, min_spacing_m=2.0)
    solution = jp.solve(system, drops, method, "rzf", key=KEY)
    assert 0 <= solution.positions.min() <= solution.positions.max() <= 30
    assert np.diff(np.sort(solution.positions)).min() >= 2 - 1e-12
    if method in ("grid", "gradient", "search"):
        assert solution.sum_rate.mean() > jp.solve(system, drops, "closest", "rzf").sum_rate.mean()


def test_the_coverage_map_is_the_lone_users_rate():
    system, drops = jp.System(1), jp.Drops([[[1.0, 1.0]]], jp.Boxes([[15, 15]], [[30, 0.2]]))
    found = jp.coverage(system, drops, resolution=30)
    expected = np.log2(1 + 1e15 * ETA / ((found.y_m - 10) ** 2 + 2.5**2)) * (found.y_m < 15)
    np.testing.assert_allclose(found.rate, np.tile(expected[:, None], 30), atol=2e-3)
    np.testing.assert_array_equal(found.visible[:, 0], found.y_m < 15)
