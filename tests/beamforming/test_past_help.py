"""A user who cannot reach the target costs the others nothing, and does not make a drop look good."""

import numpy as np
import pytest

import jaxpinch as jp
from tests.support import slow

SYSTEM, POSITIONS = jp.System(2, noise_dbm=-70, target_rate=0.8), [5.0, 7.0]
NEAR = [[6, 5], [7, 5.5]]
"""So close together that only the target keeps the sum rate from leaving one out."""
WALL = jp.Walls([[20, 0]], [[20, 20]], loss_db=[[np.inf], [25.0], [np.inf]])
DROPS = jp.Drops([[*NEAR, [25, 5]], [*NEAR, [25, 5]], [[26, 5], [28, 15], [25, 5]]], WALL)
"""The last user is blocked in the first drop and faint in the second. In the third, all are blocked."""


@pytest.mark.parametrize(
    ("beamformer", "objective", "target_rate"),
    [
        ("wmmse", None, 0.8),
        ("wmmse", "max-min", 0.8),
        ("wmmse", "min-power", 0.8),
        slow("wmmse", "energy-efficiency", 0.8),
        slow("mrc", jp.SumRate([9, 1, 1]), 0.8),
        slow("uplink-sic", "max-min", 0.8),
        slow("time-sharing", "min-power", 0.8),
        slow("wmmse", "min-power", [0.8, 0.9, 0.7]),
        slow("mrc", "max-min", [0.8, 0.9, 0.7]),
    ],
)
def test_the_others_keep_their_target(beamformer, objective, target_rate):
    system = SYSTEM.replace(target_rate=target_rate)
    solution = jp.evaluate(system, DROPS, POSITIONS, beamformer, objective=objective)
    assert not solution.feasible.any() and (solution.rates >= np.asarray(target_rate))[:2, :2].all()
    if objective == "min-power":
        np.testing.assert_allclose(solution.value, 1 / 3 if beamformer == "time-sharing" else 1)


def test_with_one_waveguide_the_rates_are_the_closed_form():
    system = SYSTEM.replace(num_waveguides=1)
    snr = np.asarray(abs(jp.channel(system, DROPS, [5.0])[:2, 0, :2]) ** 2) * 1e10
    least = (1 - 2**-0.8) * (1 + 1 / snr.min(1))
    best = np.log2(1 + (1 - least) / (least + 1 / snr.max(1)))
    np.testing.assert_allclose(jp.batch_sumrate(system, DROPS, [5.0])[:2], 0.8 + best, rtol=1e-4)
    noma = jp.evaluate(system, DROPS, [5.0], "noma").rates[:2, :2]
    np.testing.assert_allclose(np.sort(noma), np.c_[[0.8, 0.8], np.log2(1 + (1 - least) * snr.max(1))], rtol=1e-5)


def test_time_sharing_reports_and_minimises_the_mean_power():
    drops = DROPS[:1, :2]
    gains = np.asarray(abs(jp.channel(SYSTEM, drops, POSITIONS)[0]) ** 2).sum(0)
    for budget, spent_w in (("sum", 0.5), ("mean", 1.0)):
        assert jp.evaluate(SYSTEM, drops, POSITIONS, jp.TimeSharing(budget)).power_w.item() == pytest.approx(spent_w)
        least = jp.evaluate(SYSTEM, drops, POSITIONS, jp.TimeSharing(budget), objective="min-power")
        assert least.value.item() == pytest.approx(np.mean((2**1.6 - 1) * 1e-10 / gains))


@pytest.mark.slow
def test_a_target_that_nothing_reaches_is_not_located():
    wall = jp.Walls([[20, 0]], [[20, 20]])
    drops = jp.Drops([[[6, 5]]] * 2, wall, others={"targets": [[[10, 12]], [[25, 12]]]})
    solution = jp.evaluate(SYSTEM, drops, POSITIONS, objective=jp.Localisation([[0, 0], [15, 20]], noise_dbm=-90))
    assert solution.feasible.tolist() == [True, False] and (solution.rates >= 0.8).all()
