"""What every method must do, in a problem that differs from the paper's at every seam."""

import itertools

import chex
import jax
import numpy as np
import pytest

import jaxpinch as jp
from benchmarks import numpy_discrete
from benchmarks.harness import as_numpy
from jaxpinch.placement.methods import resolve_method
from tests.support import KEY, METHODS, SMALL_METHODS, among_twelve_pillars, random_scene, slow

SYSTEM = jp.System(
    origin_m=(-15, -10),
    waveguides=jp.Waveguides([[-12, 8], [10, -9]], [[4, -4], [10, 3]]),
    noise_dbm=-90,
    coupled_share=0.8,
    fading=jp.Rician(20),
)
QUICK = ("closest", "random-closest")
UNCERTAIN = ("closest", "search", "ddpg", "tdma", "conventional-array", "activation", "bcd-ao")
"""One for each way of meeting errors: by the believed users, by `Problem.merit`, by training or by a `rescore`."""


def method_and_options(name):
    method = SMALL_METHODS.get(name, name)
    beamformer = "zf" if resolve_method(method).uses_beamformer else "wmmse"
    return method, {"beamformer": beamformer, "objective": None if name == "bcd-ao" else "max-min", "key": KEY}


@pytest.mark.parametrize(
    ("name", "is_certain"),
    [
        *((name, True) for name in QUICK),
        *(slow(name, True) for name in METHODS if name not in QUICK + UNCERTAIN),
        *(slow(name, False) for name in UNCERTAIN),
        slow("search", True),
    ],
)
def test_a_method_stays_on_the_waveguides_and_reports_the_truth(name, is_certain):
    system = SYSTEM if is_certain else SYSTEM.replace(uncertainty=jp.Uncertainty(0.01, 0.001, -30))
    drops = jp.sample_drops(KEY, system, 4, 2, jp.RandomLayout(), region=jp.Disc((0, 0), 9))
    method, options = method_and_options(name)
    solution = jax.device_get(jp.solve(system, drops, method, **options))
    chex.assert_shape([solution.value, solution.power_w, solution.sum_rate, solution.converged], (4,))
    chex.assert_tree_all_finite(solution)
    assert solution.value == pytest.approx(solution.sum_rate if name == "bcd-ao" else solution.rates.min(1))
    assert (solution.value > 0).all() and solution.power_w.max() <= 1 + 1e-9
    if name == "conventional-array":
        return
    by_waveguide = solution.positions.swapaxes(1, 2) if name == "activation" else solution.positions
    assert (by_waveguide >= 0).all() and (by_waveguide <= [20, 12]).all()
    if name != "tdma":
        channel = np.asarray(jp.channel(system, drops, solution.positions, active=solution.active))
        received = np.abs(channel.mT @ solution.precoder) ** 2
        own = received.diagonal(0, 1, 2)
        assert solution.rates == pytest.approx(np.log2(1 + own / (received[:, [0, 1], [1, 0]] + 1e-12)), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "objective",
    [
        "max-min",
        "min-power",
        jp.EnergyEfficiency(0.1),
        lambda rates, _: rates[0] + (rates**0.5).sum(),
    ],
)
def test_search_on_an_objective_beats_search_on_the_sum_rate(objective):
    system, drops = among_twelve_pillars(3, radius_m=0.4, noise_dbm=-80)
    own = jp.solve(system, drops, objective=objective)
    other = jp.evaluate(system, drops, jp.solve(system, drops).positions, objective=objective)
    gains = np.asarray(own.value / other.value) ** (-1 if objective == "min-power" else 1) - 1
    assert own.feasible.all() and gains.min() > -1e-9 and gains.mean() > 1e-4


@pytest.mark.slow
def test_the_discrete_searches_rank_by_the_objective():
    system, drops, _ = random_scene(4, 24, 3, 3, jp.GridLayout())
    best, found = (
        jp.solve(system, drops, kind(12), objective="max-min") for kind in (jp.Exhaustive, jp.DiscreteSearch)
    )
    slots, waveguides = np.array(list(itertools.product(range(12), repeat=3))), np.arange(3)
    for value, *drop in zip(best.value, *as_numpy(drops), strict=True):
        gains = numpy_discrete.power_tables(*drop, candidates=12)[waveguides, :, slots]
        lowest = [numpy_discrete.rates(gains, list(order)).min(axis=1) for order in itertools.permutations(range(3))]
        assert value == pytest.approx(np.max(lowest), rel=1e-9)
    assert found.value.mean() > 0.98 * best.value.mean()


@pytest.mark.parametrize(
    ("arguments", "objective", "cause"),
    [
        (("closest", jp.NOMA([0.5, 0.3, 0.2])), None, "power_shares are for one waveguide"),
        (("closest", "waveguide-division"), None, "too few for 3 users"),
        (("closest", jp.UplinkSIC(order=[0, 1])), None, "each of the 3 users once"),
        (("closest", jp.WMMSE(qos=False)), "min-power", "qos=False"),
        (("closest",), jp.SumRate([1, 2]), "one for each user"),
        (("closest",), "maxmin", "Did you mean 'max-min'"),
        (("closest", jp.TimeSharing()), lambda rates, _: rates, "one number"),
        (("tdma", "uplink-sic"), None, "own transmission"),
        (("activation",), None, "candidates_m"),
        ((jp.Activation([1, 31]),), None, "on the waveguide"),
        ((jp.Activation([1, 1.001]),), None, "min_spacing_m"),
        ((jp.Activation(np.ones((3, 2))),), None, r"\(2, C\)"),
    ],
)
def test_a_combination_that_makes_no_sense_is_refused_by_name(arguments, objective, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.solve(jp.System(2), jp.Drops(np.ones((1, 3, 2))), *arguments, objective=objective)


@pytest.mark.parametrize(
    ("method", "objective", "target_rate", "cause"),
    [
        ("bcd-ao", "max-min", 1, "BCDAO"),
        ("exhaustive", "min-power", 1, "fixed powers"),
        ("grid", "min-power", 0, "target"),
    ],
)
def test_an_objective_that_a_method_cannot_serve_is_refused(method, objective, target_rate, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.solve(jp.System(2, target_rate=target_rate), jp.Drops(np.ones((1, 2, 2))), method, objective=objective)
