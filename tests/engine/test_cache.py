"""JAX's cache is set up at import, is never stale, and costs nothing when the disk fails."""

import logging
import os
import subprocess
import sys
import time

import numpy as np
import pytest

from jaxpinch.engine import programs, settings
from tests.support import run_command

# One antenna, 2.5 m above its user and 10 m to the side.
SNR = 1e15 * (3e8 / 28e9 / (4 * np.pi)) ** 2 / (2.5**2 + 10**2)
# The table is too large for a program's text, and zero forcing calls LAPACK, which a loaded program needs too.
SCRIPT = """
import sys, jax, numpy as np, jaxpinch as jp
table, hits = np.full(500, float(sys.argv[1])), []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event.endswith("cache_hits")))

class Measured(jp.Propagation):
    def gains(self, links):
        return jp.LineOfSight().gains(links) * jax.numpy.interp(links.length_m, np.arange(500.0), table)

system, drops = jp.System(1, propagation=Measured()), jp.Drops([[[6.0, 0.0]]])
print(np.asarray(jp.batch_sumrate(system, drops, [6.0], "zf"))[0], any(hits))
"""


def without_cache_settings():
    return {name: value for name, value in os.environ.items() if "CACHE" not in name}


def is_loaded(folder, gain=1.0, **environment):
    """Whether a new process found code in the cache. It must give the right rate, and say nothing else."""
    environment = without_cache_settings() | {"JAXPINCH_CACHE": str(folder)} | environment
    done = subprocess.run([sys.executable, "-c", SCRIPT, str(gain)], env=environment, capture_output=True, text=True)
    assert not done.stderr.replace("jaxpinch: compiling for these sizes ...\n", "")
    assert float(done.stdout.split()[0]) == pytest.approx(np.log2(1 + gain**2 * SNR))
    return done.stdout.split()[1] == "True"


@pytest.mark.older_jax
@pytest.mark.slow
def test_a_second_process_loads_its_program_but_not_another_tables(tmp_path):
    assert [is_loaded(tmp_path), is_loaded(tmp_path)] == [False, True]
    is_loaded(tmp_path, gain=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["cut", "no time of use"])
def test_a_damaged_entry_is_replaced(tmp_path, fault):
    is_loaded(tmp_path)
    for entry in tmp_path.glob("jax/*-cache"):
        entry.write_bytes(entry.read_bytes()[:50]) if fault == "cut" else entry.rename(entry.with_stem("jit_x-1-cache"))
    assert not is_loaded(tmp_path)
    is_loaded(tmp_path)
    assert is_loaded(tmp_path)


@pytest.mark.slow
def test_the_folder_stays_within_its_limit_and_the_users_own_setting_wins(tmp_path):
    is_loaded(tmp_path / "whole")
    limit = 1.5 * sum(entry.stat().st_size for entry in tmp_path.glob("whole/jax/*-cache"))
    for gain in (1.0, 0.5, 0.25):
        is_loaded(tmp_path / "small", gain, JAXPINCH_CACHE_MB=str(limit / 1e6))
    assert 0 < sum(entry.stat().st_size for entry in tmp_path.glob("small/jax/*-cache")) <= limit
    is_loaded(tmp_path / "ours", JAX_COMPILATION_CACHE_DIR=str(tmp_path / "theirs"))
    assert not (tmp_path / "ours").exists()


@pytest.mark.parametrize("setting", ["off", "under-a-file/cache", "open-to-all", "read-only"])
def test_a_folder_that_is_unusable_or_unsafe_is_not_used(tmp_path, monkeypatch, setting):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXPINCH_CACHE", "fine")
    assert settings._cache_folder() == tmp_path / "fine" / "jax"
    (tmp_path / "under-a-file").touch()
    (tmp_path / "open-to-all" / "jax").mkdir(parents=True)
    (tmp_path / "open-to-all" / "jax").chmod(0o777)
    monkeypatch.setattr(os, "access", lambda path, _: "read-only" not in path.parts)  # Root may write anywhere.
    monkeypatch.setenv("JAXPINCH_CACHE", setting)
    assert settings._cache_folder() is None


@pytest.mark.slow
def test_a_limit_that_is_no_number_is_refused_in_one_line():
    done = run_command("run", status=2, env=os.environ | {"JAXPINCH_CACHE_MB": "1 GB"})
    assert done.stderr.startswith("error: JAXPINCH_CACHE_MB must be a number")


def test_only_a_long_wait_is_announced_and_only_once(monkeypatch, caplog):
    monkeypatch.setattr(programs, "GAP_S", 0.0)
    with programs.compiling():
        pass
    assert not caplog.records
    monkeypatch.setattr(programs, "PATIENCE_S", 0.0)
    for gap_s in (0.0, 60.0):
        monkeypatch.setattr(programs, "GAP_S", gap_s)
        with programs.compiling():
            time.sleep(0.3)
    assert [(record.levelno, "compiling" in record.message) for record in caplog.records] == [(logging.WARNING, True)]
