"""Programs on disk are reused, are never stale, and cost nothing when the disk fails."""

import functools
import logging
import os
import shutil
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch import cache_folder
from jaxpinch.engine import chunks, kept, programs, versions, waiting
from jaxpinch.engine.batching import map_drops
from jaxpinch.radio import rates
from tests.support import ROOT

SYSTEM, DROPS = jp.System(1), jp.Drops([[[6.0, 0.0]]])
# One antenna, 2.5 m above its user and 10 m to the side.
EXPECTED = np.log2(1 + 1e15 * (3e8 / 28e9 / (4 * np.pi)) ** 2 / (2.5**2 + 10**2))
# Zero forcing calls LAPACK, which a process that only loads its program must start too.
SCRIPT = """
import jax.monitoring, jaxpinch as jp
work = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, fun_name="", **__: work.append("_sum_rate" in fun_name))
print(jp.batch_sumrate(jp.System(1), jp.Drops([[[6.0, 0.0]]]), [6.0], "zf")[0], any(work))
"""


@pytest.fixture
def anew(tmp_path, monkeypatch):
    """Runs a call as a new process would, and gives its result and which of tracing and compiling it needed."""
    monkeypatch.setenv("JAXPINCH_CACHE", str(tmp_path))
    monkeypatch.setattr(versions, "_IMPORTED_AT", time.time())
    work, trace, compile_for = set(), programs.Program._traced, chunks.compile_for
    monkeypatch.setattr(programs.Program, "_traced", lambda *given: (work.add("traced"), trace(*given))[1])
    monkeypatch.setattr(chunks, "compile_for", lambda *given: (work.add("compiled"), compile_for(*given))[1])
    # The spies themselves are code that a signature would refuse.
    monkeypatch.setattr("jaxpinch.engine.signatures._NEVER_TRACED", {*_UNREAD, chunks.__name__, programs.__name__})

    def run(call=score):
        monkeypatch.setattr("jaxpinch.engine.batching.chunk_program", functools.cache(chunks.chunk_program.__wrapped__))
        kept._program.cache_clear()
        work.clear()
        return call(), set(work)

    return run


_UNREAD = {"jaxpinch.cache_folder", "jaxpinch.engine.versions", "jaxpinch.engine.batching"}
BOTH = {"traced", "compiled"}


def score(beamformer="mrc"):
    return float(jp.batch_sumrate(SYSTEM, DROPS, [6.0], beamformer)[0])


def test_a_second_run_neither_traces_nor_compiles_and_leaves_jax_as_it_was(anew):
    settings = dict(jax.config.values)
    assert anew() == (pytest.approx(EXPECTED), BOTH)
    assert anew() == (pytest.approx(EXPECTED), set())
    assert dict(jax.config.values) == settings


def test_a_loaded_programs_results_have_the_usual_type_and_can_be_differentiated(anew):
    def sum_rates():
        return jp.batch_sumrate(SYSTEM, DROPS, [6.0], "mrc")

    anew(sum_rates)
    loaded, work = anew(sum_rates)
    assert not work and jax.typeof(loaded) == jax.typeof(jnp.zeros(1))
    assert jax.jit(jax.grad(lambda rates: rates @ rates))(loaded) == pytest.approx(2 * EXPECTED)


def test_a_program_that_calls_an_unknown_library_is_traced_in_every_run(anew, monkeypatch):
    assert programs.outside_libraries("stablehlo.custom_call @cusolver_gesvd_ffi(%0)") == {"cusolver"}
    monkeypatch.setattr(programs, "outside_libraries", lambda _: frozenset({"cusolver"}))
    anew()
    assert anew() == (pytest.approx(EXPECTED), {"traced"})


@pytest.mark.slow
@pytest.mark.parametrize("change", ["jax", "processor", "flags", "precision"])
def test_another_compiler_gets_its_own_program(anew, monkeypatch, change):
    anew()
    if change == "jax":
        monkeypatch.setattr(jax, "__version__", "0.99")
    elif change == "processor":
        monkeypatch.setattr(versions, "processor", lambda: "one without AVX")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=false")
    with jax.enable_x64(change != "precision"):
        assert anew() == (pytest.approx(EXPECTED, rel=1e-5), BOTH)


@pytest.mark.slow
def test_a_constant_that_a_script_replaces_is_seen(anew, monkeypatch):
    anew(lambda: score("wmmse"))
    monkeypatch.setattr(rates, "USABLE_SNR", 1e30)
    assert anew(lambda: score("wmmse")) == (0, BOTH)


def test_own_code_is_traced_and_compiles_only_if_it_changed(anew):
    def with_amplitude(amplitude):
        return lambda: score(lambda channel, target_rate, key: amplitude * jnp.ones_like(channel))

    assert anew(with_amplitude(1.0)) == (pytest.approx(EXPECTED), BOTH)
    assert anew(with_amplitude(1.0)) == (pytest.approx(EXPECTED), {"traced"})
    assert anew(with_amplitude(0.5)) == (pytest.approx(EXPECTED - 2), BOTH)


def test_programs_that_read_different_arguments_stay_apart(anew):
    rows = (np.ones(2), np.zeros(2))
    for index in (0, 1):
        found, _ = anew(lambda i=index: map_drops(lambda _, row: row[i] + 1, (), rows, bytes_per_drop=8))
        np.testing.assert_array_equal(found, rows[index] + 1)


def test_a_call_back_into_python_is_not_kept(anew):
    def through_python(shift):
        one = lambda _, x: jax.pure_callback(lambda x: x + shift, x, x, vmap_method="sequential")  # noqa: E731
        return lambda: map_drops(one, (), np.zeros(1), bytes_per_drop=8)[0]

    assert [anew(through_python(shift)) for shift in (1, 2)] == [(1, BOTH), (2, BOTH)]


@pytest.mark.parametrize("fault", ["cut", "flipped", "code gone", "writable by others"])
def test_an_entry_that_cannot_be_trusted_is_replaced(anew, tmp_path, fault):
    anew()
    for entry in (tmp_path / "programs").iterdir():
        content = entry.read_bytes()
        if fault == "cut":
            entry.write_bytes(content[:50])
        elif fault == "flipped":
            entry.write_bytes(content[:-9] + bytes([content[-9] ^ 1]) + content[-8:])
        elif fault == "writable by others":
            entry.chmod(0o666)
        elif entry.suffix == ".program":
            entry.unlink()
    assert anew() == (pytest.approx(EXPECTED), BOTH)
    assert anew() == (pytest.approx(EXPECTED), set())


@pytest.mark.parametrize("setting", ["off", "under-a-file/cache"])
def test_without_a_usable_folder_it_compiles_and_writes_nothing(anew, tmp_path, monkeypatch, setting):
    (tmp_path / "under-a-file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPINCH_CACHE", setting)
    assert anew() == anew() == (pytest.approx(EXPECTED), BOTH)
    assert [path.name for path in tmp_path.iterdir()] == ["under-a-file"]


def test_the_folder_keeps_what_was_used_last_within_its_limit(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXPINCH_CACHE", str(tmp_path))
    monkeypatch.setenv("JAXPINCH_CACHE_MB", "0.35")
    for name in ("compiled/old-cache", "programs/notes.txt"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_bytes(bytes(100_000))
    for name in "abcd":
        time.sleep(0.02)
        cache_folder.read_entry("a.program")
        cache_folder.write_entry(f"{name}.program", os.urandom(100_000))
    assert {path.name for path in tmp_path.glob("*/*")} == {"a.program", "c.program", "d.program", "notes.txt"}
    monkeypatch.setenv("JAXPINCH_CACHE_MB", "1 GB")
    with pytest.raises(jp.InputError, match="JAXPINCH_CACHE_MB"):
        cache_folder.trim()


@pytest.mark.slow
def test_training_is_kept_too(anew):
    def train():
        agent = jp.DDPG(steps=2, hidden=(4,), envs=2, batch_size=2, buffer_size=4)
        return jp.train(jp.Env(SYSTEM, 1, None, "mrc"), agent, jax.random.key(0)).metrics["reward"].tolist()

    rewards, work = anew(train)
    assert "traced" in work and anew(train) == (rewards, set())


def test_only_a_long_wait_is_announced_and_only_once(monkeypatch, caplog):
    monkeypatch.setattr(waiting, "GAP_S", 0.0)
    with waiting.compiling():
        pass
    assert not caplog.records
    monkeypatch.setattr(waiting, "PATIENCE_S", 0.0)
    for gap_s in (0.0, 60.0):
        monkeypatch.setattr(waiting, "GAP_S", gap_s)
        with waiting.compiling():
            time.sleep(0.3)
    assert [(record.levelno, "compiling" in record.message) for record in caplog.records] == [(logging.WARNING, True)]


@pytest.mark.slow
def test_real_processes_share_programs_until_the_source_changes(tmp_path):
    shutil.copytree(ROOT / "jaxpinch", tmp_path / "jaxpinch", ignore=shutil.ignore_patterns("__pycache__"))
    environment = os.environ | {"JAXPINCH_CACHE": str(tmp_path / "cache"), "PYTHONPATH": str(tmp_path)}

    def run(count=1):
        options = {"cwd": tmp_path, "env": environment, "stdout": subprocess.PIPE, "text": True}
        processes = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(count)]
        return [(float(rate), worked == "True") for rate, worked in (p.communicate()[0].split() for p in processes)]

    assert [rate for rate, _ in run(3)] == pytest.approx([EXPECTED] * 3)
    assert run() == [(pytest.approx(EXPECTED), False)]
    source = tmp_path / "jaxpinch/objectives/rates.py"
    source.write_text(source.read_text().replace("return short_sum(rates)", "return 2 * short_sum(rates)"))
    assert run() == [(pytest.approx(2 * EXPECTED), True)]
