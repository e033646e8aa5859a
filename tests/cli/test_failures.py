"""A failure gives one line with its cause and remedy, and loses nothing."""

import os
import subprocess
import types
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from distributed import LocalCluster

import jaxpinch as jp
from jaxpinch.cli import main
from jaxpinch.files.safe_writes import atomic_path
from jaxpinch.study import chunks, cluster
from tests.support import COMMAND, LONE_STUDY, counting_compiles, run_command, wait_until

TINY = "run --drops 2 --num-users 1 --waveguides 1 --layout none --beamformer mrc --no-picture".split()


def test_a_killed_write_is_cleared_away_and_a_living_one_is_waited_for(tmp_path):
    path = tmp_path / "results[1].csv"
    (tmp_path / ".results[1].partial.csv").write_text("half")
    (tmp_path / ".results[1].notes.partial.csv").write_text("mine")

    def write_later():
        with atomic_path(path) as scratch:
            scratch.write_text(f"{path.read_text()}, and the second's")

    with ThreadPoolExecutor(1) as second, atomic_path(path) as scratch:
        waiting = second.submit(write_later)
        assert not wait([waiting], timeout=0.2).done
        scratch.write_text("the first writer's")
    assert path.read_text() == "the first writer's, and the second's"
    assert sorted(path.name for path in tmp_path.iterdir()) == [".results[1].notes.partial.csv", "results[1].csv"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "heavy", [{"layout": {"count": 100, "radius_m": 0.01}}, {"motion": {"steps": 50}, "chunk_drops": 1000}], ids=str
)
def test_heavy_drops_come_in_small_blocks_with_the_same_numbers(heavy, monkeypatch):
    expected, done = jp.run_study(LONE_STUDY | heavy).sum_rate[0], []
    monkeypatch.setattr(chunks, "BLOCK_BYTES", 10_000)
    summary = jp.run_study(LONE_STUDY | heavy, progress=lambda count, _: done.append(count))
    assert 0 < done[1] <= 4 and summary.sum_rate[0] == pytest.approx(expected)


def test_a_study_leaves_the_gpu_to_its_workers_and_counts_what_it_already_holds(monkeypatch):
    monkeypatch.delenv(cluster.PREALLOCATE, raising=False)
    seen, card = [], types.SimpleNamespace(memory_stats=lambda: {"pool_bytes": 60, "bytes_limit": 60})
    monkeypatch.setattr("jax.local_devices", lambda: seen.append(os.environ.get(cluster.PREALLOCATE)) or [card])
    with pytest.raises(jp.InputError):
        jp.run_study("missing.toml", workers=2)
    assert seen == ["false"] and cluster.PREALLOCATE not in os.environ
    assert float(cluster._sharing_a_gpu(3)["XLA_PYTHON_CLIENT_MEM_FRACTION"]) == 0.05


def test_listed_users_past_the_limit_are_refused_before_any_compiling():
    with counting_compiles() as compiles, pytest.raises(jp.InputError, match="listed users must be at most 256"):
        jp.run_study({"users": {"drops": [[[1.0, 1.0]] * 257]}})
    assert not compiles


def test_local_workers_share_a_gpus_memory_unless_told_otherwise(monkeypatch):
    for name in ("XLA_PYTHON_CLIENT_PREALLOCATE", "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION"):
        monkeypatch.delenv(name, raising=False)
    settings = []

    def start(**options):
        settings.append(options["env"])
        raise KeyboardInterrupt

    monkeypatch.setattr("distributed.LocalCluster", start)
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt), cluster.dask_compute(jp.load_scenario(), None, 3):
            pass
        monkeypatch.setenv("XLA_PYTHON_CLIENT_MEM_FRACTION", "0.1")
    assert [float(env["XLA_PYTHON_CLIENT_MEM_FRACTION"]) for env in settings] == [0.25, 0.1]
    assert settings[0]["XLA_PYTHON_CLIENT_PREALLOCATE"] == "false"


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: Out of memory")], ids=repr)
def test_running_out_of_memory_gives_one_line(error, monkeypatch, capsys):
    def fail(**_):
        raise error

    monkeypatch.setattr(main, "app", fail)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    with pytest.raises(SystemExit):
        main.main()
    (line,) = capsys.readouterr().err.splitlines()
    assert "out of memory" in line and "chunk_drops" in line


@pytest.mark.slow
def test_the_version_is_printed():
    assert run_command("--version").stdout == f"jaxpinch {jp.__version__}\n"


@pytest.mark.slow
def test_output_and_warnings_survive_a_legacy_code_page(tmp_path):
    label = 'methods=[{name="closest", label="α−ü"}]'
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    done = run_command(*TINY, "--set", label, "--carrier-hz", 28, "--out", "β.csv", **options)
    assert "\\u03b1\\u2212ü" in done.stdout and "α−ü" in (tmp_path / "β.csv").read_text("utf-8")
    (warning,) = [line for line in done.stderr.splitlines() if not line.startswith("Solving")]
    assert warning.startswith("warning: carrier_hz = 28 ")


@pytest.mark.slow
def test_a_damaged_cache_of_compiled_code_heals(tmp_path):
    options = {"env": os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}}
    run_command(*TINY, "--method", "fixed", **options)
    entries = list(tmp_path.glob("*-cache"))
    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:100])
    assert "warning" not in run_command(*TINY, "--method", "fixed", **options).stderr.lower()
    run_command(*TINY, "--method", "fixed", **options)
    assert entries and all(entry.stat().st_size > 100 for entry in entries)


@pytest.mark.slow
def test_a_cluster_without_workers_says_so_and_a_lost_scheduler_says_how_to_resume(tmp_path):
    log, options = tmp_path / "log", {"n_workers": 0, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as empty, log.open("w") as file:
        arguments = [*TINY, "--method", "fixed", "--out", "results.nc"]
        with subprocess.Popen(
            [*COMMAND, *arguments, "--scheduler", empty.scheduler_address], stderr=file, cwd=tmp_path
        ) as run:
            try:
                wait_until(lambda: "waiting for workers" in log.read_text(), run)
                empty.close()
                assert run.wait(120) == 1
            finally:
                run.kill()
    _, _, last = log.read_text().splitlines()
    assert "lost the Dask scheduler" in last and "Finished work is kept" in last
    run_command(*arguments, cwd=tmp_path)
