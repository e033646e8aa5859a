"""Labels stay text, and every swept name can be selected."""

import csv

import pytest

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.cli.console import print_summary
from jaxpinch.study.sweeps import axes_of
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
def test_a_swept_tolerance_has_a_name_that_selects(tmp_path):
    sweep = {"beamformer": "wmmse", "sweep": {"beamformer.tolerance": [1e-2, 1e-5]}}
    summary = jp.run_study(LONE_STUDY | sweep, tmp_path / "r.nc")
    assert list(summary.beamformer_tolerance) == [1e-2, 1e-5]
    with pytest.warns(UserWarning, match="select by beamformer_tolerance"):
        results = jp.load_results(tmp_path / "r.nc")
    with results:
        for picked in (results.sel(beamformer_tolerance=1e-5), results.sel({"tolerance": 1e-5})):
            assert picked.sum_rate.dims == ("method_name", "drop_index") and picked.tolerance == 1e-5
        assert list(jp.summarize(results).beamformer_tolerance) == [1e-2, 1e-5]


def test_labels_with_underscores_and_dots_stay_as_typed(tmp_path):
    labels = ["_base", "base", "v1.2", "v1"]
    methods = [{"name": "closest", "label": label} for label in labels]
    scenario = LONE_STUDY | {"methods": methods, "sweep": {"methods.v1.2.seed": [1, 2]}}
    jp.run_study(scenario, [tmp_path / "r.nc", tmp_path / "r.csv"])
    with jp.load_results(tmp_path / "r.nc") as results:
        legend, rows = plots.plot_curves(results).axes[0].get_legend(), plots.plot_curves(results.sel(seed=1)).axes[0]
    assert [text.get_text() for text in legend.texts] == [text.get_text() for text in rows.get_yticklabels()] == labels
    table = csv.DictReader((tmp_path / "r.csv").read_text(encoding="utf-8-sig").splitlines())
    assert [row["method"] for row in table] == labels * 2


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("num_obstacles", "layout.count"),
        ("effort", "methods.search.effort"),
        ("k_factor_db", "system.fading.k_factor_db"),
        ("region_radius_m", "region.radius_m"),
        ("layout_radius_m", "layout.radius_m"),
    ],
)
def test_a_sweep_takes_the_names_that_results_have(name, key):
    room = {"region": {"name": "disc", "center_m": [9, 9], "radius_m": 3}}
    for scenario in (
        jp.load_scenario(room | {"sweep": {name: [1, 2]}}),
        jp.load_scenario(room, {f"sweep.{name}": [1, 2]}),
    ):
        assert [axis.path for axis in axes_of(scenario)] == [key]
    with pytest.raises(jp.InputError, match=r"layout\.radius_m or region\.radius_m"):
        jp.load_scenario(room | {"sweep": {"radius_m": [1, 2]}})
