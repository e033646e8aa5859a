import os
import signal
import subprocess

import pytest
import xarray as xr
from distributed import LocalCluster

import jaxpinch as jp
from jaxpinch.paper import experiments
from tests.support import COMMAND, command_after, kill_once, run_command, run_python, wait_until

STUDY = [
    "run",
    "--method",
    "closest",
    "--beamformer",
    "mrc",
    "--drops",
    "20000",
    "--set",
    "chunk_drops=100",
    "--no-picture",
]


def chunks_in(folder):
    return list(folder.glob("*.chunks/*/[0-9]*.npz"))


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "results.nc"
    run_command(*STUDY, "--out", path)
    return xr.load_dataset(path)


@pytest.mark.slow
def test_a_run_that_is_interrupted_killed_and_out_of_disk_resumes_to_the_same_numbers(plain, tmp_path):
    command = [*STUDY, "--out", tmp_path / "results.nc"]
    message = kill_once(command, lambda: len(chunks_in(tmp_path)) >= 5, signal.SIGINT)
    assert "Finished work is kept" in message and "Traceback" not in message
    kill_once(command, lambda: len(chunks_in(tmp_path)) >= 60)
    kept = {path: path.stat().st_mtime_ns for path in chunks_in(tmp_path)}
    assert len(kept) < 200

    room_for_chunks_only = command_after("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, [500_000] * 2)")
    assert "Finished work is kept" in run_command(*command, status=1, command=room_for_chunks_only).stderr
    assert {path: path.stat().st_mtime_ns for path in kept} == kept
    assert [path.name for path in tmp_path.iterdir()] == ["results.nc.chunks"]
    run_command(*command)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), plain)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_plain_runs_numbers(plain, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, cluster.get_client() as client:
        victim, _ = client.run(os.getpid).values()
        arguments = [*STUDY, "--out", str(tmp_path / "results.nc"), "--scheduler", cluster.scheduler_address]
        with subprocess.Popen([*COMMAND, *arguments]) as process:
            wait_until(lambda: len(chunks_in(tmp_path)) >= 20, process)
            os.kill(victim, signal.SIGKILL)
            assert process.wait(300) == 0
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), plain)


@pytest.mark.slow
def test_local_workers_give_the_plain_runs_numbers(plain, tmp_path):
    run_command(*STUDY, "--drops", 300, "--workers", 1, "--out", tmp_path / "results.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "results.nc"), plain.isel(drop_index=slice(300)))


@pytest.mark.slow
def test_init_run_and_plot_with_compiled_code_reused(tmp_path):
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    options = {"cwd": tmp_path, "env": environment | {"XDG_CACHE_HOME": str(tmp_path / "cache")}}
    run_command("init", **options)
    assert len(jp.load_scenario(tmp_path / "scenario.toml").methods) == 3
    command = [
        "run",
        "scenario.toml",
        "--method",
        "fixed",
        "--beamformer",
        "mrc",
        "--drops",
        "50",
        "--out",
        "results.nc",
    ]
    table = run_command(*command, **options).stdout
    assert f"{jp.summarize(jp.load_results(tmp_path / 'results.nc')).sum_rate[0]:.2f}" in table and "drops/s" in table
    assert (tmp_path / "jaxpinch-drop.png").read_bytes().startswith(b"\x89PNG")
    compiled = set((tmp_path / "cache").rglob("jit_score_indexed-*-cache"))
    run_command(*command, "--power-dbm", 3, "--overwrite", **options)
    assert compiled and set((tmp_path / "cache").rglob("jit_score_indexed-*-cache")) == compiled
    run_command("plot", "results.nc", "--format", "pdf", cwd=tmp_path)
    assert len(list(tmp_path.glob("results-*.pdf"))) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run --method serch", "Did you mean 'search'?"),
        ("run --layout grid --radius-m 30", "no free floor"),
        ("run --power-dbm nan", "power_dbm must be finite"),
        ("plot missing.nc", "missing.nc: no such file"),
    ],
)
def test_bad_input_gives_one_line(arguments, message, tmp_path):
    (line,) = run_command(*arguments.split(), status=2, cwd=tmp_path).stderr.splitlines()
    assert message in line


def test_help_does_not_load_jax():
    code = "import sys; sys.argv = ['jaxpinch']; import jaxpinch.cli.main; print('jax' in sys.modules)"
    assert run_python(code) == "False"


@pytest.mark.parametrize("name", [*experiments.LAYOUTS, *experiments.SWEEPS, experiments.TRAINING])
def test_the_papers_scenarios_load_and_are_copied_for_the_user(name, tmp_path):
    quick = experiments.paper_scenario(name, tmp_path, quick=True)
    assert quick.num_drops <= experiments.QUICK_DROPS
    assert jp.load_scenario(tmp_path / "scenarios" / f"{name}.toml").title == quick.title != ""
