"""`python -m benchmarks gpu` keeps to its time and survives its jobs."""

import sys
import time

import pytest

from benchmarks import gpu

WORKER = """
import json, os, sys, time
say, name = lambda **fields: print(json.dumps(fields), flush=True), sys.argv[1]
if name == "card":
    say(hardware="a card", is_gpu=True, memory_gb=80, bytes_per_s=1e9, flops_per_s_64=1e6, flops_per_s_32=1e6)
if name == "crashes":
    os._exit(9)
time.sleep(600 * (name == "hangs"))
say(pause=True)
input()
facts = dict(flops=100, bytes=8, bits=64, peak_gb=8, first_s=3, check="", peer="4 64")
say(work=name, n=1000, seconds=4 if name == "PyTorch" else 0.5, **facts)
say(pause=True)
"""


@pytest.mark.slow
def test_a_job_that_crashes_or_hangs_costs_only_its_own_rows(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "WORKER", [sys.executable, "-c", WORKER])
    monkeypatch.setattr("os.cpu_count", lambda: 2)
    started = time.monotonic()
    assert not gpu.main(["PyTorch", "crashes", "hangs", "ours"], budget_s=8)
    printed = capsys.readouterr().out
    assert "| crashes |  | FAILED: its process ended with status 9" in printed and "FAILED: out of time" in printed
    assert "| ours | 1,000 | 2,000 | 8.0 | 20.00% | 8.00 (10%) |" in printed and time.monotonic() - started < 60


@pytest.mark.slow
def test_without_a_gpu_a_real_job_runs_and_says_so(capsys):
    assert gpu.main(["bcd-ao"])
    printed = capsys.readouterr().out
    assert "JAX found no GPU" in printed and "| `bcd-ao` | 128 |" in printed and "agrees" in printed
