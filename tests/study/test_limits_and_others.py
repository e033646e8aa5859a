"""Scenarios with other receivers and limits."""

import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.cli.console import print_summary
from jaxpinch.study.setups import first_setup

SCENARIO = """
drops = 4
num_users = 2
layout = "none"
methods = ["closest"]
system = { num_waveguides = 2, noise_dbm = -90, target_rate = [1, 0.5] }
others = { targets = "targets.csv", guests = { count = 2, region = { center_m = [5, 5], radius_m = 1 } } }
limits.illumination.at_least = 1e-9
sweep."limits.illumination.at_least" = [1e-10, 1e-3]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "targets.csv").write_text("x,y\n10,10\n")
    (tmp_path / "study.toml").write_text(SCENARIO)
    return jp.load_scenario(tmp_path / "study.toml")


def test_a_scenario_holds_its_tables_of_others(scenario, tmp_path):
    (tmp_path / "targets.csv").unlink()
    setup = first_setup(jp.load_scenario(scenario))
    drops = setup.drops(0, 4)
    np.testing.assert_array_equal(drops.others["targets"], np.full((4, 1, 2), 10))
    assert np.linalg.norm(drops.others["guests"] - 5, axis=-1).max() <= 1
    assert setup.objective == jp.SubjectTo("sum-rate", jp.AtLeast(jp.Illumination(), 1e-10))


@pytest.mark.slow
def test_metrics_reach_results_summaries_and_plots(scenario, tmp_path, capsys):
    table = jp.run_study(scenario, [tmp_path / "results.nc", tmp_path / "results.mat"])
    results = jp.load_results(tmp_path / "results.nc")
    assert list(table.feasible) == [1, 0] and results.illumination_w.attrs["units"] == "W"
    for summary in (table, jp.summarize(results)):
        np.testing.assert_allclose(summary.illumination_w, results.illumination_w.mean("drop_index")[0])
    assert plots.plot_curves(results, "illumination_w").axes[0].get_ylabel() == "Illumination (W)"
    print_summary(table, scenario)
    header = capsys.readouterr().out.splitlines()[0]
    assert header.count("sum rate") == header.count("illumination_w") == 1


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"limits": {"harvest": {"efficiency": 0.3}}}, "needs at_least or at_most"),
        ({"limits": {"harvst": {"at_least": 1}}}, "Did you mean 'harvest'"),
        ({"others": {"targets": {"cont": 1}}}, "Did you mean 'count'"),
        ({"objective": {"name": "localisation", "receivers_m": [[1, 1]]}, "infeasible": "zero"}, "best result of all"),
    ],
)
def test_faults_are_named(settings, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.load_scenario(settings)
