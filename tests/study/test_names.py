"""Labels stay text, and every swept name can be selected."""

import csv

import pytest

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.cli.console import print_summary
from tests.support import LONE_STUDY


def test_labels_stay_text_in_headers_axes_and_cells(tmp_path, capsys):
    labels = ["$\\Re$ [fine]", "Mar-1", "march on"]
    methods = [{"name": "closest", "label": label} for label in labels]
    sweep = {f"methods.{label}.seed": [1, 2] for label in labels[:2]}
    scenario = jp.load_scenario(LONE_STUDY | {"methods": methods, "sweep": sweep})
    print_summary(jp.run_study(scenario, [tmp_path / "r.nc", tmp_path / "r.csv"]), scenario)
    assert "[fine]" in capsys.readouterr().out.splitlines()[0]
    with jp.load_results(tmp_path / "r.nc") as results:
        plots.save(plots.plot_curves(results), tmp_path / "r.png")
    rows = csv.DictReader((tmp_path / "r.csv").read_text(encoding="utf-8-sig").splitlines())
    assert {row["method"] for row in rows} == {f"'{labels[0]}", "'Mar-1", "march on"}


@pytest.mark.parametrize("method", ["tdma", {"name": "activation", "candidates_m": [0.5 * n for n in range(50)]}])
def test_the_limit_of_a_mat_file_counts_every_variable(method, tmp_path):
    scenario = {"drops": 10**6, "num_users": 16, "system": {"num_waveguides": 16}, "methods": [method]}
    with pytest.raises(jp.InputError, match="past the limit of 1 GiB"):
        jp.run_study(scenario, tmp_path / "big.mat", progress=lambda *_: pytest.fail("the study started"))


@pytest.mark.slow
def test_a_swept_tolerance_has_a_name_that_selects_and_keeps_its_old_one(tmp_path):
    sweep = {"beamformer": "wmmse", "sweep": {"beamformer.tolerance": [1e-2, 1e-5]}}
    summary = jp.run_study(LONE_STUDY | sweep, tmp_path / "r.nc")
    assert list(summary.beamformer_tolerance) == list(summary.tolerance) == [1e-2, 1e-5]
    with pytest.warns(UserWarning, match="select by beamformer_tolerance"):
        results = jp.load_results(tmp_path / "r.nc")
    with results:
        for picked in (results.sel(beamformer_tolerance=1e-5), results.sel({"tolerance": 1e-5})):
            assert picked.sum_rate.dims == ("method_name", "drop_index") and picked.tolerance == 1e-5
        assert list(jp.summarize(results).beamformer_tolerance) == [1e-2, 1e-5]
