"""Optima at fixed positions, from semidefinite programs and closed forms. Each shape compiles anew."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from tests.receivers import assert_is_delivered, cases, complex_of, dbm, heard_w, scene_of

TOLERANCE = 1e-3


def each(name, kind=None, quick=()):
    marked = [
        pytest.param(case, id=str(i), marks=() if i in quick else pytest.mark.slow)
        for i, case in enumerate(cases(name, kind))
    ]
    return pytest.mark.parametrize("case", marked)


def solved(case, objective, beamformer="wmmse"):
    system, drops, positions = scene_of(case)
    solution = jax.device_get(jp.evaluate(system, drops, positions, beamformer, objective=objective))
    assert solution.feasible[0] == case.get("feasible", True)
    assert solution.converged[0] or not solution.feasible[0]
    if beamformer == "wmmse":
        assert_is_delivered(system, drops, solution)
    return solution


@each("isac_illumination", quick=[2])
def test_illumination(case):
    solution = solved(case, jp.Illumination())
    if case["feasible"]:
        assert solution.value[0] == pytest.approx(case["least_illumination_w"], rel=TOLERANCE, abs=0)
        assert heard_w(*scene_of(case)[:2], solution, "targets").sum(-1).min() == pytest.approx(
            solution.value[0], abs=0, rel=1e-9
        )


@each("swipt_optimum")
def test_harvest(case):
    logistic = jp.Harvest(logistic=jp.LogisticHarvester(**case["harvester"]), least=True)
    for objective, name in ((jp.Harvest(), "most_total_harvest_w"), (logistic, "its_logistic_harvest_w")):
        assert solved(case, objective).value[0] == pytest.approx(case[name], rel=TOLERANCE, abs=0)
    alone = solved(case | {"sinr": 0}, jp.Harvest())
    assert alone.value[0] == pytest.approx(case["total_harvest_without_users_w"], rel=TOLERANCE, abs=0)


@each("isac_crb")
def test_localisation(case):
    receivers_m = np.column_stack([case["receive_positions_m"], case["receive_y_m"]])
    bound = jp.Localisation(receivers_m, complex_of(case["reflection"]), case["snapshots"], dbm(case["echo_noise_w"]))
    assert solved(case, bound).value[0] == pytest.approx(case["least_crb_m2"], rel=TOLERANCE, abs=0)


def radar_limit(case):
    needed_w = case["radar_snr"] * case["echo_noise_w"] / case["receive_gain"]
    return jp.SubjectTo("sum-rate", jp.AtLeast(jp.Illumination(), needed_w))


@each("isac_one_user", "fixed positions")
def test_rate_under_a_radar_snr(case):
    solution = solved(case, radar_limit(case))
    if case["feasible"]:
        assert solution.value[0] == pytest.approx(case["rate"], rel=TOLERANCE)


@each("secrecy", "capacity")
def test_secrecy(case):
    assert solved(case, jp.Secrecy(pooled=True)).value[0] == pytest.approx(case["pooled_capacity"], rel=TOLERANCE)
    if "alone_with_jamming" in case:
        assert solved(case, jp.Secrecy(jamming=True)).value[0] == pytest.approx(
            case["alone_with_jamming"], rel=TOLERANCE
        )


@each("multicast")
def test_multicast(case):
    solution = solved(case, None, "multicast")
    assert [solution.sum_rate[0], solution.value[0]] == pytest.approx([case["capacity"]] * 2, rel=TOLERANCE)
    snr = heard_w(*scene_of(case)[:2], solution).sum(-1).min() / case["noise_w"]
    np.testing.assert_allclose(solution.rates, np.log2(1 + snr), rtol=1e-9)


@each("noma_beams")
def test_noma_with_beams(case):
    solution = solved(case, "min-power", "noma")
    assert solution.value[0] == pytest.approx(case["least_power_w"], rel=TOLERANCE, abs=0)
    heard = heard_w(*scene_of(case)[:2], solution)[0] / case["noise_w"]
    sinr = [(heard[m:, m] / (1 + heard[m:, m + 1 :].sum(axis=1))).min() for m in range(len(heard))]
    np.testing.assert_allclose(solution.rates[0], np.log2(1 + np.array(sinr)), rtol=1e-9)


@pytest.mark.parametrize("case", cases("secrecy", "given precoder"))
def test_the_leak_of_a_given_precoder(case):
    system, drops, positions = scene_of(case)
    precoder, (levels, directions) = (
        complex_of(case["precoder"]),
        np.linalg.eigh(complex_of(case["jamming_covariance"])),
    )
    sent = Given(precoder / case["power_w"] ** 0.5, directions * np.sqrt(levels.clip(0) / case["power_w"]))
    for name in ("alone", "pooled"):
        solution = jp.evaluate(system, drops, positions, sent, objective=jp.Secrecy(pooled=name == "pooled"))
        np.testing.assert_allclose(solution.value, sum(case[name]), rtol=1e-8)


class Given(jp.Scheme):
    precoder: jax.Array
    extra_streams: jax.Array

    def serve(self, channel, known, goal, key):
        heard = abs(channel.T @ jnp.hstack([self.precoder, self.extra_streams])) ** 2
        disturbance = 1 + (heard * (1 - jnp.eye(*heard.shape))).sum(axis=1)
        rates = jnp.log2(1 + jnp.diagonal(heard) / disturbance)
        return jp.Transmission(self.precoder, rates, 1.0, extra_streams=self.extra_streams)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["isac_one_user", "secrecy"])
def test_search_reaches_the_best_known_placements(name):
    for case in cases(name, "placement"):
        objective = jp.Secrecy(pooled=True) if name == "secrecy" else radar_limit(case)
        solution = jp.solve(*scene_of(case)[:2], objective=objective)
        assert solution.feasible[0] and case["best_known"] - 0.05 <= solution.value[0] <= case["ceiling"] + 1e-4


@pytest.mark.slow
def test_search_reaches_the_published_curve_of_rate_against_power(optimised):
    (case,) = cases("swipt_peer", "placement")
    for needed_w, published in zip(case["least_received_w"], case["mean_sum_rate"], strict=True):
        objective = jp.SubjectTo("sum-rate", jp.AtLeast(jp.Harvest(efficiency=1), needed_w))
        solution = jp.solve(*scene_of(case)[:2], objective=objective)
        assert (solution.sum_rate * solution.feasible).mean() >= published
