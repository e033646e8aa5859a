"""The paper's other readings, and how its claims are judged."""

import re

import jax
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jaxpinch as jp
from benchmarks import numpy_discrete
from jaxpinch import plots
from jaxpinch.paper import claims, experiments
from jaxpinch.paper.experiments import DISCRETE, READINGS
from jaxpinch.study.statistics import mean_and_half_width
from tests.support import KEY, LONE_STUDY, ROOT, load_reference, random_scene, run_command

PRINTED = jp.BCDAO(start="feasible", rule="printed")
LONE, USERS = jp.System(1), jp.Drops([[[6.0, 9.0]], [[22.0, 12.0]]])
PARTLY_FEASIBLE = LONE_STUDY | {"drops": 50, "system": {"num_waveguides": 1, "target_rate": 24}}


@pytest.mark.slow
@pytest.mark.parametrize("target_rate", [0.5, 3.0, 40.0])
def test_a_feasible_start_is_found_where_there_is_one_and_reported_where_not(target_rate):
    system, drops, _ = random_scene(2, 10, 3, 3, jp.GridLayout(2.0), target_rate=target_rate)
    possible = jp.solve(system, drops, jp.Exhaustive(candidates=6)).feasible
    solution = jp.solve(system, drops, PRINTED.replace(candidates=6), key=KEY, chunk_size=10)
    np.testing.assert_array_equal(solution.feasible, possible)
    np.testing.assert_array_equal(solution.converged, possible)
    assert (np.diff(solution.history) >= 0).all()


@pytest.mark.slow
def test_the_printed_rule_works_from_a_feasible_start_that_is_itself_poor():
    data, drops = load_reference("discrete_r2")
    solution = jax.device_get(jp.solve(jp.System(6), drops[np.arange(1024) % 64], PRINTED, key=KEY))
    assert solution.sum_rate.mean() >= 46 and solution.feasible.mean() >= 0.88
    assert solution.history[:, 0].mean() < 0.5 * solution.sum_rate.mean()
    tables = numpy_discrete.power_tables(data["users"][0], data["obstacles"][0, :, :2], data["obstacles"][0, :, 2])
    gains = tables[np.arange(6), :, np.rint(solution.positions[0] / 0.3).astype(int) - 1]
    assert numpy_discrete.rates(gains, np.argsort(solution.assignment[0])).min() >= 0.5


@pytest.mark.slow
def test_the_solver_learns_each_scene_apart():
    def misses_m(learning_rate):
        solver = jp.DDPGSolver(200, (32, 32), learning_rate, first_noise=0.05, last_noise=0.05, envs=8)
        return abs(jp.solve(LONE, USERS, solver, "mrc", key=KEY, chunk_size=2).positions[:, 0] - USERS.users[:, 0, 0])

    # The noise alone does not reach either user from the middle of the waveguide.
    assert misses_m(3e-3).max() < 0.3 and misses_m(1e-12).min() > 3


@pytest.mark.slow
def test_the_solver_beats_grid_search(general, optimised):
    solver, grid = (jp.solve(jp.System(), general[1][:32], name, key=KEY) for name in ("ddpg-solver", "grid"))
    assert solver.sum_rate.mean() > grid.sum_rate.mean() and solver.feasible.all()


@pytest.mark.slow
@pytest.mark.parametrize("evaluations", [1, 257])
def test_random_search_misses_by_what_its_number_of_tries_predicts(evaluations):
    drops = jp.Drops(np.full((1000, 1, 2), 15.0))
    positions = jp.solve(LONE, drops, jp.RandomSearch(evaluations), "mrc", key=KEY).positions
    assert abs(positions - 15).mean() == pytest.approx(15 / (evaluations + 1), rel=0.1)


@pytest.mark.parametrize("motion", [None, {"steps": 4, "step_s": 2.0}], ids=["standing", "walking"])
def test_infeasible_drops_count_as_zero_only_on_request(motion, tmp_path):
    scenario = PARTLY_FEASIBLE | {"motion": motion, "sweep": {"power_dbm": [30, 31]}}
    real = jp.run_study(scenario, tmp_path / "real.nc")
    zero = jp.run_study(scenario | {"infeasible": "zero"}, tmp_path / "zero.nc")
    of_real, of_zero = (jp.load_results(tmp_path / name) for name in ("real.nc", "zero.nc"))
    rates = of_real["sum_rate_over_time" if motion else "sum_rate"].values.reshape(2, -1)
    expected = np.where(rates >= 24, rates, 0).mean(axis=1)
    assert (expected > 0).all() and (expected < real.sum_rate - 1).all()
    xr.testing.assert_equal(of_real, of_zero)
    for means in (
        zero.sum_rate,
        jp.summarize(of_zero).sum_rate,
        jp.summarize(of_real, infeasible="zero").sum_rate,
        plots.plot_curves(of_zero).axes[0].lines[0].get_ydata(),
    ):
        np.testing.assert_allclose(means, expected)
    np.testing.assert_allclose(jp.summarize(of_zero, infeasible="real").sum_rate, real.sum_rate)
    (ax,) = plots.plot_cdf(of_real, infeasible="zero").axes
    assert ax.lines[0].get_xdata()[0] == 0 and "0 if infeasible" in ax.get_xlabel()
    with pytest.raises(jp.InputError, match="Did you mean 'zero'"):
        jp.summarize(of_real, infeasible="zeros")


def test_a_methods_own_seeds_join_into_one_curve_whose_interval_has_their_spread(tmp_path):
    methods = ["closest", *({"name": "random", "label": f"random #{seed}", "seed": seed} for seed in range(3))]
    jp.run_study(LONE_STUDY | {"methods": methods, "sweep": {"power_dbm": [0, 30]}}, tmp_path / "a.nc")
    results = jp.load_results(tmp_path / "a.nc")
    curves = claims.Curves(experiments.with_seeds_joined(results))
    leads = (results.sum_rate[0, 0] - results.sum_rate[1:, 0]).values
    halves = [stats.t.ppf(0.975, len(means) - 1) * stats.sem(means) for means in (leads.mean(0), leads.mean(1))]
    assert min(halves) > 0.1
    assert curves.lead("closest", "random") == pytest.approx((leads.mean(), np.hypot(*halves)), abs=1e-3)
    assert curves.trend("closest").holds and not curves.trend("closest", sign=-1).holds
    assert not curves.lead("closest", "closest").holds
    assert mean_and_half_width(leads.mean(1))[1] == pytest.approx(halves[1])


def test_a_verdict_names_the_readings_under_which_a_claim_holds():
    holds, unsure = claims.Difference(2, 1), claims.Difference(1, 2)
    assert claims.verdict({"As stated": holds, "Solver": unsure}) == "holds as stated"
    assert claims.verdict({"As stated": unsure, "Solver": holds}) == "holds under: Solver"
    assert claims.verdict({"As stated": unsure, "Solver": unsure}) == "holds under none tested"


@pytest.mark.slow
def test_a_quick_reproduction_has_every_claim_and_reading_and_resumes(tmp_path):
    # Each beamformer would compile every method anew, so the user's copies of the scenarios name a single one.
    for name in (*experiments.SWEEPS, experiments.TRAINING):
        experiments.paper_scenario(name, tmp_path, quick=True)
        if name.partition("-")[0] not in DISCRETE:
            path = tmp_path / "scenarios" / f"{name}.toml"
            path.write_text('beamformer = "mrc"\n' + re.sub(r', beamformer = "\w+"', "", path.read_text()))
    run_command("reproduce", "--quick", "--out", tmp_path)
    table, written = (tmp_path / "claims.md").read_text("utf-8"), (tmp_path / "power.nc").stat().st_mtime_ns
    assert all(name in table for name in (*claims.CLAIMS, *(reading.name for reading in READINGS)))
    assert len(list(tmp_path.glob("*.png"))) == 8
    (tmp_path / "users.nc").unlink()
    run_command("reproduce", "--quick", "--out", tmp_path)
    assert (tmp_path / "claims.md").read_text("utf-8") == table
    assert (tmp_path / "power.nc").stat().st_mtime_ns == written


def test_the_count_of_claims_is_that_of_the_table():
    page, readme = ((ROOT / name).read_text(encoding="utf-8") for name in ("docs/reproduction.md", "README.md"))
    rows = [line.split(" | ") for line in page.splitlines() if " | holds " in line and "`search`" not in line]
    counts = [
        sum(row[1].startswith(start) for row in rows) for start in ("holds as", "holds under:", "holds under none")
    ]
    words = (
        "no one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen".split()
    )
    sentence = (
        "paper's {} claims about rates, {} .?hold as stated.*?, {} under a stated interpretation.*?, and {} under none"
    )
    for text in (page, readme):
        assert re.search(sentence.format(*(words[count] for count in (len(rows), *counts))), " ".join(text.split()))
