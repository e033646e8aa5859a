"""Random draws belong to places, not to entries of a list."""

import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, slow

MANY = jp.Drops(np.tile([15.0, 16.0], (8000, 1, 1)), key=KEY)


class Steep(jp.Propagation):
    def gains(self, links):
        return jp.LineOfSight().gains(links) / links.length_m


@pytest.mark.parametrize("propagation", [Steep(), slow(jp.Multipath(1))])
def test_fading_keeps_its_k_factor_and_the_mean_power(propagation):
    system = jp.System(1, propagation=propagation)
    plain = jp.channel(system, MANY, [5.0])[0].item()
    faded = np.ravel(jp.channel(system.replace(fading=jp.Rician(6)), MANY, [5.0]))
    assert abs(faded.mean()) ** 2 / faded.var() == pytest.approx(10**0.6, rel=0.05)
    assert np.mean(abs(faded) ** 2) == pytest.approx(abs(plain) ** 2, rel=0.03)


def test_behind_an_obstacle_the_scattered_part_is_that_of_the_clear_link():
    system, hidden = jp.System(1, propagation=Steep()), MANY.replace(obstacles=jp.Cylinders([[10, 13]], 1.0))
    faded = jp.channel(system.replace(fading=jp.Rician(6)), hidden, [5.0])
    clear = abs(jp.channel(system, MANY, [5.0])[0].item()) ** 2
    assert np.mean(abs(np.asarray(faded)) ** 2) == pytest.approx(clear / (1 + 10**0.6), rel=0.05)


def test_the_order_of_the_list_does_not_matter():
    chance = {"fading": jp.Rician(0), "blockage": jp.StochasticBlockage(0.05), "uncertainty": jp.Uncertainty(0.01)}
    system, positions = jp.System(2, antennas_per_waveguide=3, **chance), np.array([[5, 5.1, 20], [3, 14, 27]])
    listed, shuffled = (jp.channel(system, MANY[:16], one) for one in (positions, positions[:, [2, 0, 1]]))
    np.testing.assert_allclose(listed, shuffled, rtol=1e-9)


def test_antennas_close_together_are_blocked_together_and_others_alone():
    def share_lost(positions, **settings):
        system = jp.System(**{"blockage": jp.StochasticBlockage(0.1)} | settings)
        lost = ~np.asarray(jp.line_of_sight(system, MANY, positions)).reshape(len(MANY), -1).any(1)
        lengths_m = np.hypot(np.linalg.norm(system.points_m(positions) - np.array([15, 16]), axis=-1), 2.5)
        return lost.mean(), 1 - np.exp(-0.1 * lengths_m.ravel())

    row, segments = {"num_waveguides": 1, "antennas_per_waveguide": 2}, [[0, 10], [15, 10]]
    for positions, settings in [
        ([[14.98, 15.04]], row),
        ([14.95, 0.05], {"waveguides": jp.Waveguides(segments, np.add(segments, [15, 0]))}),
    ]:
        found, each = share_lost(positions, **settings)
        assert found == pytest.approx(each.min(), abs=0.02)
    for positions, together_m in [([[12.0, 18.0]], 0.3), ([[14.98, 15.04]], 0.0)]:
        found, each = share_lost(positions, blockage=jp.StochasticBlockage(0.1, together_m=together_m), **row)
        assert found == pytest.approx(each.prod(), abs=0.02)


@pytest.mark.slow
def test_under_multipath_receivers_with_no_height_stand_at_one_metre():
    class Wrapped(jp.Propagation):
        def gains(self, links):
            return jp.Multipath(1).gains(links)

    system, drops = jp.System(1, propagation=jp.Multipath(1)), jp.Drops([[[15, 16]]], others={"targets": [[15, 16]]})
    expected = jp.channel(system, drops.replace(user_heights=1.0), [5.0])
    for one, receivers in [
        (system, drops),
        (system, drops.of_group("targets")),
        (system.replace(propagation=Wrapped()), drops),
    ]:
        np.testing.assert_allclose(jp.channel(one, receivers, [5.0]), expected, rtol=1e-9)
