"""The new seams in scenario files, sweeps, results, plots and the command line."""

import numpy as np
import pytest
import scipy.io

import jaxpinch as jp
from jaxpinch import plots
from tests.support import DATA, KEY, LONE_STUDY, run_command

SCENARIO = """
drops = 6
num_users = 2
objective = "min-power"
beamformer = "zf"
methods = ["closest", { name = "activation", candidates_m = [2, 6, 10] }]
region = { name = "disc", center_m = [0, 0], radius_m = 8 }

[system]
origin_m = [-15, -10]
waveguides = { feeds_m = [[-12, 8], [10, -9]], ends_m = [[4, -4], [10, 3]] }

[sweep]
"uncertainty.antenna_m" = [0.001, 0.01]
"""


@pytest.mark.slow
def test_a_scenario_gives_what_solve_gives_and_plots(tmp_path):
    (tmp_path / "s.toml").write_text(SCENARIO)
    assert "power (W)" in run_command("run", "s.toml", "--out", "r.nc", "--out", "r.mat", cwd=tmp_path).stdout
    run_command("plot", "r.nc", cwd=tmp_path)
    waveguides = jp.Waveguides([[-12, 8], [10, -9]], [[4, -4], [10, 3]])
    system = jp.System(origin_m=(-15, -10), waveguides=waveguides, uncertainty=jp.Uncertainty(0.01))
    drops = jp.sample_drops(KEY, system, 6, 2, jp.RandomLayout(), region=jp.Disc((0, 0), 8))
    expected = jp.solve(system, drops, jp.Activation([2, 6, 10]), "zf", objective="min-power")
    with jp.load_results(tmp_path / "r.nc") as results:
        stored = results.sel(method_name="activation", antenna_m=0.01)
        np.testing.assert_allclose(stored["value"], expected.value)
        np.testing.assert_array_equal(stored["active"], expected.active)
        assert jp.summarize(results)["value"].iloc[-1] == pytest.approx(expected.value.mean())
        assert plots.plot_curves(results, "value").axes[0].get_ylabel() == "Power (W), in feasible drops"
        with pytest.raises(jp.InputError, match="0 W"):
            jp.summarize(results, infeasible="zero")
    assert scipy.io.loadmat(tmp_path / "r.mat")["power_w"].shape == (2, 2, 6)


@pytest.mark.slow
def test_objectives_can_be_swept_and_walked(tmp_path):
    scenario = LONE_STUDY | {"motion": {"steps": 2}, "sweep": {"objective": ["max-min", "min-power"]}}
    fair, frugal = jp.run_study(scenario, tmp_path / "r.nc").itertuples()
    assert fair.value == pytest.approx(fair.sum_rate) and frugal.value == pytest.approx(frugal.power_w)
    assert (
        frugal.sum_rate == pytest.approx(0.5) and jp.load_results(tmp_path / "r.nc")["value_over_time"].shape[-1] == 2
    )


def test_results_of_format_1_gain_the_new_variables_and_keep_their_fingerprint():
    with jp.load_results(DATA / "format1" / "results.nc") as results:
        assert results["value"].equals(results["sum_rate"]) and results["power_w"].isnull().all()
        assert jp.load_scenario(DATA / "format1" / "results.nc").fingerprint == results.attrs["scenario_id"]
        assert jp.load_scenario(DATA / "format1" / "scenario.toml").fingerprint == results.attrs["scenario_id"]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"objective": "fair"}, "unknown objective"),
        ({"objective": "min-power", "infeasible": "zero"}, "0 W"),
        ({"region": {"name": "disc", "radius_m": 1}}, "center_m is missing"),
        ({"methods": ["activation"]}, "candidates_m is missing"),
        ({"regions": ["disc"], "num_users": 2}, "one for each user"),
        ({"system": {"uncertainty": {"antena_m": 1}}}, "Did you mean 'antenna_m'"),
    ],
)
def test_a_fault_is_named(settings, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.load_scenario(settings)
