"""What programs and stored files rely on. Add to the pinned data; never change what is there."""

import ast
import shutil

import numpy as np
import pytest
import xarray

import jaxpinch as jp
from jaxpinch.study.learning import train_in
from tests.support import DATA, KEY, ROOT, delivered_rates

FOLDERS = [
    "errors",
    "engine",
    "solvers",
    "scene",
    "files",
    "plans",
    "channels",
    "objectives",
    "beamforming",
    "placement",
    "design",
    "rl",
    "study",
    "paper",
    "plots",
    "explore",
    "cli",
]
STORED = DATA / "format1"
STORED_ENV = jp.Env(jp.System(1), 1, None, "mrc")
STORED_AGENT = jp.DDPG(steps=4, hidden=(4,), envs=2, batch_size=2, buffer_size=4)


def test_folders_import_only_from_those_before_them():
    for path in (ROOT / "jaxpinch").glob("*/**/*.py"):
        folder = path.relative_to(ROOT).parts[1]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for package, *inner in ((prefix + alias.name).split(".") for alias in node.names):
                    if package == "jaxpinch" and inner:
                        assert FOLDERS.index(inner[0]) <= FOLDERS.index(folder), path
                    assert package not in ("matplotlib", "bokeh", "typer", "rich") or folder in FOLDERS[-3:], path


@pytest.mark.older_jax
def test_stored_results_open_whole_and_rerun_with_their_policy():
    stored = jp.summarize(jp.load_results(STORED / "results.nc"))
    assert len(stored) == 4
    for source in ("results.nc", "scenario.toml"):
        np.testing.assert_allclose(jp.run_study(STORED / source).sum_rate, stored.sum_rate, rtol=1e-5)


@pytest.mark.slow
def test_stored_results_of_format_2_rerun_with_their_policy():
    columns = ["value", "sum_rate", "power_w", "share_of_bound"]
    stored = jp.summarize(jp.load_results(DATA / "format2" / "results.nc"))[columns]
    for source in ("results.nc", "scenario.toml"):
        np.testing.assert_allclose(jp.run_study(DATA / "format2" / source)[columns], stored, rtol=1e-4)


def test_files_of_format_2_open_whole():
    results = jp.load_results(DATA / "format2" / "results.nc")
    assert results.attrs["format_version"] == 2 and results.value.attrs["units"] == "W"
    assert (results.value == results.power_w).all() and (results.sum_rate <= results.upper_bound).all()
    assert jp.load_scenario(DATA / "format2" / "scenario.toml").fingerprint == results.attrs["scenario_id"]
    assert "1 Polygons of [3] vertices" in jp.load_policy(DATA / "format2" / "policy.npz").actor.obstacles


def test_files_with_multipath_a_band_and_other_receivers_open_whole():
    results = jp.load_results(DATA / "release-0.3.0" / "results.nc")
    assert results.illumination_w.attrs["units"] == "W" and (results.illumination_w >= 1e-9).all()
    for source in ("results.nc", "scenario.toml"):
        assert jp.load_scenario(DATA / "release-0.3.0" / source).fingerprint == results.attrs["scenario_id"]


@pytest.mark.slow
def test_stored_results_with_multipath_a_band_and_other_receivers_rerun():
    stored = jp.summarize(jp.load_results(path := DATA / "release-0.3.0" / "results.nc"))
    np.testing.assert_allclose(jp.run_study(path).sum_rate, stored.sum_rate, rtol=1e-4)


@pytest.mark.older_jax
def test_a_stored_checkpoint_resumes_to_the_stored_policy(tmp_path):
    shutil.copy(STORED / "checkpoint.npz", tmp_path)
    reported = []
    policy, metrics = jp.train_with_checkpoints(
        STORED_ENV,
        STORED_AGENT,
        KEY,
        tmp_path / "checkpoint.npz",
        every=2,
        report=lambda done, _: reported.append(done),
    )
    assert reported == [4] and len(metrics["reward"]) == 4
    for name, weights in jp.load_policy(STORED / "policy.npz").weights.items():
        assert policy.weights[name] == pytest.approx(np.asarray(weights), abs=1e-6)


@pytest.mark.slow
def test_a_stored_checkpoint_of_a_walk_in_a_plan_resumes(tmp_path):
    stored, reported = shutil.copytree(DATA / "walk_in_a_plan", tmp_path / "run"), []
    scenario, agent = jp.load_scenario(stored / "scenario.toml"), jp.PPO(2, 2, 3, (4,), 1)
    train_in(scenario, agent, stored / "checkpoint.npz", 1, lambda done, _: reported.append(done))
    assert reported == [0, 2]


MECHANISMS = DATA / "release-0.4.0"


@pytest.mark.parametrize(("scenario", "results"), [("scenario.toml", "results.nc"), ("pooled.toml", "pooled.nc")])
def test_scenarios_with_the_four_mechanisms_are_those_of_their_results(scenario, results):
    stored_id = jp.load_results(MECHANISMS / results).attrs["scenario_id"]
    assert all(jp.load_scenario(MECHANISMS / source).fingerprint == stored_id for source in (scenario, results))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variables"),
    [("results.nc", ["rates", "shares", "couplings", "users", "channel"]), ("pooled.nc", ["rates"])],
)
def test_stored_results_with_the_four_mechanisms_rerun(name, variables, tmp_path):
    jp.run_study(MECHANISMS / name, tmp_path / name)
    again, stored = (jp.load_results(folder / name)[variables] for folder in (tmp_path, MECHANISMS))
    xarray.testing.assert_allclose(again, stored, rtol=1e-3, atol=1e-7)


def test_a_stored_data_set_has_the_rates_of_its_channels_and_precoders():
    stored = xarray.load_dataset(MECHANISMS / "dataset.nc")
    channel, precoder = (stored[name].values @ [1, 1j] for name in ("channel", "precoder"))
    np.testing.assert_allclose(delivered_rates(channel, precoder, 1e-15), stored.rates, atol=1e-9)


@pytest.mark.slow
@pytest.mark.older_jax
@pytest.mark.parametrize(
    ("task", "env"), [("placement", jp.Env(jp.System(2), 2, jp.RandomLayout(2), "mrc")), ("queues", jp.QueueEnv())]
)
def test_a_stored_checkpoint_of_an_observer_resumes_to_the_stored_policy(task, env, tmp_path):
    agent, reported = jp.ActorCritic(steps=4, episodes=4, width=4), []
    path = shutil.copy(MECHANISMS / f"{task}-checkpoint.npz", tmp_path)
    policy, _ = jp.train_with_checkpoints(env, agent, KEY, path, every=2, report=lambda done, _: reported.append(done))
    stored, observation = jp.load_policy(MECHANISMS / f"{task}-policy.npz"), env.reset(KEY)[0]
    assert reported == [4]
    # A bias that adds to every score has only rounding for its gradient, so it moves otherwise on another JAX.
    assert sum((abs(policy.weights[name] - weights) > 1e-4).sum() for name, weights in stored.weights.items()) <= 1
    np.testing.assert_allclose(stored.act(observation), policy.act(observation), atol=1e-3)
