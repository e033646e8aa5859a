"""Results of other groups' public codes, through the public interface. Each file names its source."""

import json

import numpy as np
import pytest

import jaxpinch as jp
from tests.support import DATA

NATS = np.log(2)


def cases(name):
    data = json.loads((DATA / "field" / f"{name}.json").read_text(encoding="utf-8"))
    return [(data["parameters"], c["inputs"], c["peer"] | c.get("numpy_only", {})) for c in data["cases"]]


def each_case(name):
    return pytest.mark.parametrize(("given", "inputs", "expected"), cases(name))


def system_of(given, feeds_m, ends_m, **settings):
    """A source's own amplitude at one metre goes into the noise."""
    friis = given["wavelength_m"] / (4 * np.pi)
    noise_w = given.get("noise_w", 1 / given.get("snr", 1e10)) * (friis / given.get("amplitude_at_1m", friis)) ** 2
    return jp.System(
        origin_m=(-200, -200),
        length_m=400,
        width_m=400,
        waveguides=jp.Waveguides(feeds_m, ends_m),
        height_m=given["height_m"],
        carrier_hz=28e9,
        speed_of_light_m_per_s=28e9 * given["wavelength_m"],
        refractive_index=given.get("n_eff", 1.4),
        attenuation_db_per_m=given.get("loss_db_per_m", 0),
        noise_dbm=30 + 10 * np.log10(noise_w),
        target_rate=np.log2(1 + given.get("target_sinr", 0)),
        **settings,
    )


def along_x(ys_m, low_m, high_m):
    return [[low_m, y_m] for y_m in ys_m], [[high_m, y_m] for y_m in ys_m]


def mask(rows, count):
    return np.array([np.isin(np.arange(count), row) for row in rows])


def close(value):
    return pytest.approx(np.asarray(value), rel=1e-6)


@each_case("power_radiation")
def test_coupled_radiation(given, inputs, expected):
    system = system_of(given, *along_x([0], 0, 20), antennas_per_waveguide=4, coupled_share=given["coupled_share"])
    channel = np.asarray(jp.channel(system, jp.Drops([inputs["users"]]), [inputs["x_m"]]))[0, 0]
    assert channel == close(np.array(expected["channel_re"]) + 1j * np.array(expected["channel_im"]))


@each_case("noma_downlink")
def test_noma_by_the_textbook_rule(given, inputs, expected):
    users = np.array(inputs["users"])
    system = system_of(given, *along_x([0], given["feed_x_m"], 200), antennas_per_waveguide=len(users))
    # The source decodes in the order of its list, which with five users is not that of their gains.
    noma = jp.NOMA(inputs["power_shares"], order=range(5) if len(users) == 5 else None)
    solution = jp.evaluate(system, jp.Drops([users]), [users[:, 0] - given["feed_x_m"]], noma)
    assert np.asarray(solution.rates[0]) == close(expected["rates_textbook_sic"])


@pytest.mark.slow
@each_case("noma_min_power")
def test_noma_with_the_least_power(given, inputs, expected):
    system, drops = system_of(given, *along_x([0], -20, 20)), jp.Drops([inputs["users"]])
    there = jp.evaluate(system, drops, [expected["x_m"] + 20], "noma", objective="min-power")
    assert np.abs(there.precoder[0, 0]) ** 2 == close(expected["powers_w"]) and there.feasible
    found = jp.solve(system, drops, "search", "noma", objective="min-power")
    assert found.value[0] <= sum(expected["powers_w"]) * (1 + 1e-8) and found.feasible


@pytest.mark.slow
@each_case("max_min_tdma")
def test_time_sharing_with_the_best_worst_rate(given, inputs, expected):
    system, users = system_of(given, *along_x([0], -20, 20)), np.array([inputs["users"]])
    there = jp.evaluate(system, jp.Drops(users), [users[0, :, 0].mean() + 20], "time-sharing", objective="max-min")
    found = jp.solve(system, jp.Drops(users), "search", "time-sharing", objective="max-min")
    assert NATS * np.array([there.value[0], found.value[0]]) == close([expected["rate_nats"]] * 2)


@pytest.mark.slow
@each_case("multicell_min_power")
def test_two_cells_with_the_least_power(given, inputs, expected):
    system, users = system_of(given, [[-40, 0], [0, 0]], [[0, 0], [40, 0]]), np.array([inputs["users"]])
    options = {"beamformer": "waveguide-division", "objective": "min-power"}
    for name, x_m in {"centres_w": [-20, 20], "above_users_w": users[0, :, 0], "at_x_w": inputs["x_m"]}.items():
        assert jp.evaluate(system, jp.Drops(users), np.add(x_m, [40, 0]), **options).value[0] == close(expected[name])
    assert jp.solve(system, jp.Drops(users), **options).value[0] <= expected["at_x_w"] * (1 + 1e-8)


@each_case("segmented")
def test_segments(given, inputs, expected):
    drops, left_m = jp.Drops([[inputs["user"]]]), np.arange(6.0)
    whole = system_of(given, *along_x([0], 0, 6))
    segments = system_of(given, np.c_[left_m, 0 * left_m], np.c_[left_m + 1, 0 * left_m])
    positions = inputs["multiplexing_x_m"] - left_m
    assert jp.batch_sumrate(whole, drops, inputs["user"][:1], "uplink-mmse")[0] == close(expected["one_guide"])
    assert jp.batch_sumrate(segments, drops, positions, "uplink-mmse")[0] == close(expected["multiplexing"])
    assert np.asarray(jp.solve(segments, drops, "closest", "uplink-mmse").positions[0]) == pytest.approx(positions)
    # By reciprocity, one user's downlink from one segment is its uplink to it.
    own = jp.WaveguideDivision([int(inputs["user"][0])])
    assert jp.batch_sumrate(segments, drops, positions, own, objective="max-min")[0] == close(expected["selection"])


@each_case("uplink")
def test_the_uplinks_sum_capacity(given, inputs, expected):
    system, drops = system_of(given, *along_x(given["waveguide_y_m"], 0, 30)), jp.Drops([inputs["users"]])
    assert jp.batch_sumrate(system, drops, expected["best_x_m"], "uplink-sic")[0] == close(expected["best_sum_rate"])
    array = jp.solve(system, drops, jp.ConventionalArray(15, 0, angle_deg=90), "uplink-sic")
    assert array.sum_rate[0] == close(expected["fixed_array_sum_rate"])


@pytest.mark.slow
@each_case("uplink")
def test_the_uplinks_optimum_on_a_grid_is_passed(given, inputs, expected):
    system, drops = system_of(given, *along_x(given["waveguide_y_m"], 0, 30)), jp.Drops([inputs["users"]])
    assert jp.solve(system, drops, "search", "uplink-sic").sum_rate[0] >= expected["best_sum_rate"]


@pytest.mark.filterwarnings("ignore:refractive_index")
@each_case("activation_rate")
def test_activation_of_a_hundred_antennas(given, inputs, expected):
    system, candidates_m = system_of(given, *along_x([0], -25, 25)), np.arange(100) / 2
    drops = jp.Drops([[inputs["user"][:2]]], user_heights=inputs["user"][2])
    there = jp.batch_sumrate(system, drops, candidates_m, "mrc", active=mask([inputs["active"]], 100))
    found = jp.solve(system, drops, jp.Activation(candidates_m), "mrc")
    assert np.array([there[0], found.sum_rate[0]]) == close([expected["rate"], expected["optimal_rate"]])


@pytest.mark.slow
@each_case("activation_min_power")
def test_activation_with_the_least_power(given, inputs, expected):
    system, drops = system_of(given, *along_x(given["waveguide_y_m"], 0, 15)), jp.Drops([[inputs["user"]]])
    candidates_m = given["candidates_x_m"]
    there = jp.evaluate(system, drops, candidates_m, objective="min-power", active=mask(inputs["active"], 12))
    found = jp.solve(system, drops, jp.Activation(candidates_m), objective="min-power")
    powers_dbm = 30 + 10 * np.log10([there.value[0], found.value[0]])
    assert powers_dbm == close([expected["power_dbm"], expected["optimal_power_dbm"]])
