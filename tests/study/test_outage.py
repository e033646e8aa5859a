"""Outage, paired differences and drops that cannot be served, in summaries, files, plots and the table."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from scipy import stats

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.cli.console import print_summary
from jaxpinch.study.statistics import Moments, percent, with_interval
from tests.support import LONE_STUDY, run_command

STUDY = {"drops": 200, "chunk_drops": 100, "beamformer": "mrc", "methods": ["closest", "random"]}
SWEEP = {"sweep": {"layout.radius_m": [0.5, 2.0]}}


@pytest.mark.parametrize("events", [0, 1, 7, 999, 1000])
def test_with_one_user_the_interval_is_clopper_and_pearsons(events):
    exact = stats.binomtest(events, 1000).proportion_ci(method="exact")
    assert Moments().add(np.arange(1000) < events).interval_of_share() == pytest.approx(exact, abs=1e-9)


@pytest.mark.parametrize(("alone", "together"), [(4e-4, 0), (0, 4e-4), (2e-3, 1e-3), (0.1, 0), (0.1, 0.1), (0, 0.02)])
def test_the_interval_holds_its_level_however_the_users_are_correlated(alone, together):
    rng = np.random.default_rng(0)
    shares = np.maximum(rng.binomial(4, alone, (1000, 500)) / 4, rng.random((1000, 500)) < together)
    low, high = np.transpose([Moments().add(study).interval_of_share() for study in shares])
    truth = together + (1 - together) * alone
    assert ((low <= truth) & (truth <= high)).mean() >= 0.94
    if alone == 0.1:
        assert (high - low).mean() < 1.15 * 2 * 1.96 * shares.mean(axis=1).std()


def test_no_rare_event_is_rounded_away():
    assert list(map(percent, (0.9997, 4e-6, 0.25, 1, 0))) == ["99.970%", "0.00040%", "25.0%", "100.0%", "0.0%"]
    assert [with_interval(0.02, half) for half in (0.003, 2.0, 3e-9)] == [
        "+0.0200 ± 0.0030",
        "+0.0 ± 2.0",
        "+0.02 ± 3e-09",
    ]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    paths = [tmp_path_factory.mktemp("outage") / f"r.{suffix}" for suffix in ("nc", "csv", "mat")]
    return jp.run_study(STUDY | SWEEP | {"outage_rate": 1.0}, paths, baseline="random"), paths


def test_the_threshold_and_the_intervals_reach_every_output(study, capsys):
    summary, (nc, csv, mat) = study
    with jp.load_results(nc) as results:
        np.testing.assert_allclose(results.outage, (results.rates < 1).mean("user"))
        pd.testing.assert_frame_equal(jp.summarize(results, baseline="random"), summary.drop(columns="drops_per_s"))
        lower = jp.summarize(results, outage_rate=0.2).outage
        np.testing.assert_allclose(lower, (results.rates < 0.2).mean(("user", "drop_index")).values.T.ravel())
        for ends in (
            pd.read_csv(csv).outage_high,
            scipy.io.loadmat(mat)["outage_high"].T,
        ):
            np.testing.assert_allclose(np.ravel(ends), summary.outage_high)
    print_summary(summary, jp.load_scenario(STUDY | SWEEP))
    assert f"({percent(summary.outage_low[0])} to {percent(summary.outage_high[0])})" in capsys.readouterr().out


def test_differences_are_those_of_a_paired_t_test(study):
    summary, (nc, *_) = study
    with jp.load_results(nc) as results:
        ours, theirs = results.sum_rate.sel(radius_m=2.0).values
        low, high = stats.ttest_rel(ours, theirs).confidence_interval()
        assert (summary.difference[2], summary.difference_ci95[2]) == pytest.approx(
            ((low + high) / 2, (high - low) / 2)
        )
        assert summary.outage_difference[2] == pytest.approx(summary.outage[2] - summary.outage[3])
        (ax,) = plots.plot_curves(results, x="layout.radius_m", baseline="random").axes
        np.testing.assert_allclose(ax.lines[0].get_ydata(), summary.difference[::2])
        with pytest.raises(jp.InputError, match="unknown baseline 'grid'"):
            jp.summarize(results, baseline="grid")


def test_a_cdf_has_every_step_of_its_tails_and_outage_a_log_axis(study):
    with jp.load_results(study[1][0]) as results:
        one = results.sel(method_name="closest", radius_m=0.5).isel(drop_index=np.arange(5000) % 200)
        one = one.assign(rates=one.rates + np.random.default_rng(0).random(one.rates.shape))
        (ax,) = plots.plot_cdf(one, log=True).axes
        rates, shares = ax.lines[0].get_data()
        np.testing.assert_allclose(shares[1:], np.searchsorted(np.sort(one.rates, None), rates[1:], "right") / 20_000)
        np.testing.assert_allclose(20_000 * np.diff(shares)[[*range(400), *range(-400, 0)]], 1)
        assert ax.get_yscale() == plots.plot_curves(results, "outage", log=True).axes[0].get_yscale() == "log"


def test_with_no_target_a_blocked_user_is_in_outage():
    wall = {"obstacles": [{"vertices": [[0, 15], [30, 15]]}], "system": {"num_waveguides": 1, "target_rate": 0}}
    row = jp.run_study({key: x for key, x in LONE_STUDY.items() if key != "layout"} | wall | {"drops": 400}).iloc[0]
    assert row.feasible == 1 and row.outage_low < 0.25 < row.outage_high < 0.35


def test_a_study_can_stop_on_the_outage():
    for watched, half_width in (("outage", 0.02), ("relative-outage", 0.1)):
        summary = jp.run_study(STUDY | {"drops": 5000, "ci_half_width": half_width, "ci_of": watched, "outage_rate": 1})
        widths = np.maximum(summary.outage_high - summary.outage, summary.outage - summary.outage_low)
        assert 100 < summary.drops[0] < 5000
        assert 0.7 * half_width < (widths / (1 if watched == "outage" else summary.outage)).max() <= half_width


def test_the_mean_power_is_of_the_drops_that_can_be_served(tmp_path):
    scenario = LONE_STUDY | {"drops": 200, "layout": {"radius_m": 2.0}, "objective": "min-power"}
    row = jp.run_study(scenario, tmp_path / "r.nc").iloc[0]
    with jp.load_results(tmp_path / "r.nc") as results:
        served = results.value.values[results.feasible.values]
        assert 0.5 < row.feasible < 1 and row.value == pytest.approx(served.mean()) and row.value < 1e-6
        assert jp.summarize(results).value[0] == pytest.approx(row.value)
        assert jp.summarize(results, infeasible="real").value[0] == pytest.approx(1 - row.feasible)
        assert plots.plot_curves(results, "value").axes[0].lines[0].get_xdata() == pytest.approx([row.value])


@pytest.mark.slow
def test_the_commands_take_the_same_names_and_options(tmp_path):
    run = "run --method closest --method random --beamformer mrc --drops 200 --no-picture --out r.nc --baseline random"
    table = run_command(*run.split(), "--sweep", "radius_m=0.5,2", "--outage-rate", 1, cwd=tmp_path).stdout
    assert "difference" in table and "outage (95% interval)" in table
    plot = "plot r.nc --kind outage --kind cdf --log --x layout.radius_m --select layout.radius_m=0.5,2 --outage-rate 2"
    assert not run_command(*plot.split(), cwd=tmp_path).stderr and (tmp_path / "r-outage.png").exists()
