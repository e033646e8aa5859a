import re

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr
from scipy import stats

import jaxpinch as jp
from jaxpinch import plots
from tests.support import counting_compiles

BASE = {"seed": 3, "drops": 200, "chunk_drops": 100, "beamformer": "mrc", "methods": ["closest", "random"]}
SWEPT = BASE | {"sweep": {"power_dbm": [-40, 30], "num_users": [2, 4]}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    jp.run_study(SWEPT, [folder / f"results.{suffix}" for suffix in ("nc", "csv", "mat")])
    return folder


def test_results_are_what_solve_gives_on_the_same_drops(folder):
    results, key, system = xr.load_dataset(folder / "results.nc"), jax.random.key(3), jp.System(power_dbm=-40)
    drops = jp.sample_drops(key, system, 200, 2, jp.RandomLayout())
    for method in ("closest", "random"):
        saved, solution = (
            results.sel(method_name=method, power_dbm=-40, num_users=2),
            jp.solve(system, drops, method, "mrc", key=key),
        )
        for name in ("sum_rate", "feasible", "positions"):
            np.testing.assert_array_equal(saved[name], getattr(solution, name), strict=True)
        np.testing.assert_array_equal(saved.rates[:, :2], solution.rates)
        assert saved.rates[:, 2:].isnull().all()
    assert sorted(path.name for path in folder.iterdir()) == ["results.csv", "results.mat", "results.nc"]


def test_the_summary_and_the_matlab_file_agree_with_the_results(folder):
    results, table = jp.load_results(folder / "results.nc"), pd.read_csv(folder / "results.csv")
    pd.testing.assert_frame_equal(table.drop(columns="scenario_id"), jp.summarize(results))
    values = results.sum_rate.sel(method_name="closest", power_dbm=-40, num_users=2).values
    low, high = stats.t.interval(0.95, 199, values.mean(), stats.sem(values))
    assert (table.sum_rate[0], table.ci95[0]) == pytest.approx((values.mean(), (high - low) / 2))
    matlab = scipy.io.loadmat(folder / "results.mat", simplify_cells=True)
    np.testing.assert_array_equal(matlab["rates"], results.rates)
    assert list(matlab["method_name"]) == ["closest", "random"]
    assert tuple(matlab["dimensions"]["rates"]) == results.rates.dims


@pytest.mark.slow
def test_the_results_file_alone_reruns_a_study_of_a_users_own_files(tmp_path):
    (tmp_path / "room.csv").write_text("x,y,radius\n9,9,2")
    (tmp_path / "users.csv").write_text("x,y\n1,1\n20,5\n3,18\n9,12")
    jp.load_policy("default").save(tmp_path / "mine.npz")
    (tmp_path / "study.toml").write_text(
        'obstacles = "room.csv"\nusers = "users.csv"\nbeamformer = "mrc"\n'
        'methods = [{name = "policy", path = "mine.npz"}]'
    )
    jp.run_study(tmp_path / "study.toml", tmp_path / "first.nc")
    for name in ("room.csv", "users.csv", "mine.npz", "study.toml"):
        (tmp_path / name).unlink()
    jp.run_study(tmp_path / "first.nc", tmp_path / "second.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "first.nc"), xr.load_dataset(tmp_path / "second.nc"))


@pytest.mark.parametrize("suffix", ["nc", "csv", "mat"])
def test_other_results_are_never_silently_replaced(suffix, tmp_path):
    path = tmp_path / f"results.{suffix}"
    jp.run_study(BASE, path)
    jp.run_study(BASE, path)
    before = path.read_bytes()
    with pytest.raises(jp.InputError, match="holds other results"):
        jp.run_study(BASE | {"seed": 4}, path)
    assert path.read_bytes() == before
    jp.run_study(BASE | {"seed": 4}, path, overwrite=True)
    assert path.read_bytes() != before


def test_finished_chunks_are_reused_unless_damaged_or_of_another_scenario(tmp_path, monkeypatch):
    def interrupt(done, _total):
        if done >= 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jp.run_study(BASE, tmp_path / "results.nc", progress=interrupt)
    next(tmp_path.glob("*.chunks/*/*.npz")).write_bytes(b"cut short")
    solved = []
    monkeypatch.setattr("jaxpinch.study.setups.solve", lambda *a, **k: solved.append(1) or jp.solve(*a, **k))
    jp.run_study(BASE | {"system": {"power_dbm": 0}}, tmp_path / "results.nc")
    assert len(solved) == 4
    resumed = jp.run_study(BASE, tmp_path / "results.nc", overwrite=True)
    assert len(solved) == 4 + 2
    assert resumed.sum_rate.tolist() == jp.run_study(BASE).sum_rate.tolist()


def test_a_study_stops_at_the_requested_interval():
    summary = jp.run_study(BASE | {"drops": 100_000, "ci_half_width": 0.4})
    (drops,) = set(summary.drops)
    assert summary.ci95.max() <= 0.4 < jp.run_study(BASE | {"drops": drops - 100}).ci95.max()


def test_sweeping_numbers_compiles_nothing_new(folder):
    with counting_compiles() as compiles:
        summary = jp.run_study(BASE | {"sweep": {"noise_dbm": [-90, -60.5], "layout.radius_m": [0.5, 2]}})
    assert not compiles and summary.sum_rate.nunique() == 8


def test_labels_stay_text_in_a_spreadsheet(tmp_path):
    jp.run_study(
        BASE | {"methods": [{"name": "closest", "label": label} for label in ("=1+1", "1-2", "Größe")]},
        tmp_path / "a.csv",
    )
    assert pd.read_csv(tmp_path / "a.csv").method.tolist() == ["'=1+1", "'1-2", "Größe"]


@pytest.mark.slow
def test_every_room_feature_is_reachable_from_a_scenario(tmp_path):
    scenario = {
        "drops": 4,
        "num_users": 2,
        "user_height_m": 1,
        "beamformer": "mrc",
        "obstacles": [{"x": 9, "y": 9, "length": 4, "width": 1, "height": 2, "loss": 10}],
        "system": {
            "num_waveguides": 2,
            "antennas_per_waveguide": 2,
            "fading": {"k_factor_db": 9},
            "blockage": {"phi": 0.01},
        },
        "methods": ["closest", "tdma", "conventional-array"],
        "motion": {"steps": 3},
    }
    jp.run_study(scenario, tmp_path / "a.nc")
    results = xr.load_dataset(tmp_path / "a.nc")
    np.testing.assert_allclose(results.sum_rate_over_time.mean("step"), results.sum_rate)
    assert results.turn_positions.sel(method_name="tdma").notnull().all() and results.positions[0].shape == (4, 2, 2)
    assert results.element_points.sel(method_name="conventional-array").notnull().all()
    assert results.positions.sel(method_name="conventional-array").isnull().all()
    np.testing.assert_allclose(plots.plot_over_time(results).axes[0].lines[0].get_xdata(), [0, 0.2, 0.4])


def test_overrides_win_over_the_source_and_its_sweep():
    source = SWEPT | {"layout": {"name": "random", "count": 2}}
    scenario = jp.load_scenario(source, {"power_dbm": 5, "layout": "grid", "methods.closest.label": "near"})
    assert (scenario.system["power_dbm"], scenario.layout, list(scenario.sweep)) == (5, {"name": "grid"}, ["num_users"])
    assert scenario.methods[0] == {"name": "closest", "label": "near"}


def test_a_methods_setting_is_swept_from_the_command_line():
    scenario = jp.load_scenario({"methods": ["grid"]}, {"sweep.methods.grid.points": [5, 9]})
    assert scenario.sweep == {"methods": {"grid": {"points": [5, 9]}}}


FAULTS = {
    "unknown key 'drop'. Did you mean 'drops'?": "drop = 3",
    "in system: unknown key 'power_dBm'. Did you mean 'power_dbm'?": "[system]\npower_dBm = 3",
    "in motion: unknown key 'step'. Did you mean 'steps'?": "[motion]\nstep = 3",
    "in method 'search': unknown key 'efort'. Did you mean 'effort'?": '[[methods]]\nname = "search"\nefort = 2',
    "Did you mean 'power_dbm'?": "[sweep]\npower_db = [1, 2]",
    "Did you mean 'radius_m'?": "[sweep]\nlayout.radius = [1, 2]",
    "length_m must be above 0, got -1": "[sweep]\nlength_m = [1, -1]",
    "drops: input should be a valid integer, got '10'": 'drops = "10"',
    "less than or equal to 1000000000": "drops = 1_000_000_001",
    "the limit is 10,000": f"[sweep]\npower_dbm = {list(range(101))}\nnoise_dbm = {list(range(101))}",
    "two methods are called 'grid'": 'methods = ["grid", "grid"]',
    "is not valid TOML": "drops = ",
    "is empty": "\n",
    "up to format 1, got 2": "format_version = 2",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_in_a_scenario_is_named(message, tmp_path):
    (tmp_path / "study.toml").write_text(FAULTS[message])
    with pytest.raises(jp.InputError, match=r"study\.toml.*" + re.escape(message)):
        jp.load_scenario(tmp_path / "study.toml")


def test_curves_show_the_means_with_units(folder):
    results = jp.load_results(folder / "results.nc")
    (ax,) = plots.plot_curves(results).axes
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Transmit power (dBm)", "Sum rate (bit/s/Hz)")
    np.testing.assert_allclose(
        [line.get_ydata() for line in ax.lines], results.sum_rate.mean("drop_index").values.mT.reshape(4, 2)
    )
    assert len({(line.get_marker(), line.get_linestyle()) for line in ax.lines}) == 4
    one = results.sel(method_name="closest", power_dbm=30, num_users=2)
    rates, shares = plots.plot_cdf(one).axes[0].lines[0].get_data()
    assert rates[shares == 0.5] == np.nanquantile(one.rates, 0.5, method="inverted_cdf")
