"""This checkout beside an earlier one, each in a process of its own, taking turns."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness import table

LAST_RELEASE = "7925e17"
ROOT = Path(__file__).parent.parent
SERVER = """
import sys, time, jax, jaxpinch as jp
from benchmarks.harness import KEY, scene
twenty = jp.WMMSE(iterations=20, qos=False)
def gradient(*s):
    return jax.jit(jax.grad(lambda x: jp.batch_sumrate(*s[:2], x, twenty).sum()))
def rough(*s):
    with jax.enable_x64(False):
        return jp.batch_sumrate(*s)
def own(channel, target_rate, key):
    return channel.conj() / jax.numpy.sqrt((abs(channel) ** 2).sum() + 1e-30)
for line in sys.stdin:
    prepare, call = line.split("|")
    exec(prepare)
    code, started = compile(call.strip(), "", "eval"), time.perf_counter()
    result = jax.block_until_ready(eval(code))
    print(time.perf_counter() - started, float(result.mean()), flush=True)
"""
SCORE, SEARCH = "jp.batch_sumrate(*s)", "jp.solve(*s[:2]).sum_rate"
TWENTY, EFFICIENCY = "jp.batch_sumrate(*s, twenty)", "jp.solve(*s[:2], objective='energy-efficiency').value"
# What to prepare, and what to time.
FIRST_CALLS = {
    "`batch_sumrate`, 1,000 drops": ("s = scene(1000)", SCORE),
    "`search`, 128 drops": ("s = scene(128)", SEARCH),
    "`search` for energy efficiency, 128 drops": ("s = scene(128)", EFFICIENCY),
    "gradient, 4,096 drops": ("s = scene(4096); g = gradient(*s)", "g(s[2])"),
}
# The same, and how often after the first call.
COMPILED = {
    "The default, 256 drops": ("s = scene(256)", SCORE, 100),
    "The default, 32,768 drops": ("s = scene(32_768)", SCORE, 20),
    "The default, K = M = 8": ("s = scene(4096, 8)", SCORE, 8),
    "The default, K = M = 16": ("s = scene(1024, 16)", SCORE, 4),
    "The default, K = M = 32": ("s = scene(256, 32)", SCORE, 2),
    "20 iterations, 256 drops": ("s = scene(256)", TWENTY, 100),
    "20 iterations, 32,768 drops": ("s = scene(32_768)", TWENTY, 20),
    "20 iterations, K = M = 8": ("s = scene(4096, 8)", TWENTY, 8),
    "20 iterations, K = M = 16": ("s = scene(1024, 16)", TWENTY, 5),
    "20 iterations, K = M = 32": ("s = scene(256, 32)", TWENTY, 5),
    "Their gradient under `jit`, 4,096 drops": ("s = scene(4096); g = gradient(*s)", "g(s[2])", 20),
    "The default in float32, 32,768 drops": ("s = scene(32_768)", "rough(*s)", 10),
    "20 iterations in float32, 32,768 drops": ("s = scene(32_768)", "rough(*s, twenty)", 10),
    "20 iterations in float32, K = M = 8": ("s = scene(4096, 8)", "rough(*s, twenty)", 5),
    "A beamformer of your own, 32,768 drops": ("s = scene(32_768)", "jp.batch_sumrate(*s, own)", 20),
    "Multipath, 1,024 drops": ("s = scene(1024, propagation=jp.Multipath(2))", "abs(jp.channel(*s))", 5),
    "`bcd-ao`, 2,048 drops": ("s = scene(2048)", "jp.solve(*s[:2], 'bcd-ao').sum_rate", 10),
    "`search`, one drop": ("s = scene(1)", SEARCH, 50),
    "`search`, 256 drops": ("s = scene(256)", SEARCH, 8),
    "`search` for energy efficiency, 128 drops": ("s = scene(128)", EFFICIENCY, 3),
    "`search` with the targets 0.5, 2 and 4, 32 drops": ("s = scene(32, 3, target_rate=[0.5, 2, 4])", SEARCH, 3),
    "`closest`, 2,048 drops": ("s = scene(2048)", "jp.solve(*s[:2], 'closest').sum_rate", 50),
    "A policy, 2,048 drops": ("s = scene(2048); p = jp.load_policy('default')", "jp.solve(*s[:2], p).sum_rate", 20),
    "`grid`, 256 drops": ("s = scene(256)", "jp.solve(*s[:2], 'grid').sum_rate", 8),
    "`gradient`, 256 drops": ("s = scene(256)", "jp.solve(*s[:2], 'gradient').sum_rate", 4),
}


@contextlib.contextmanager
def served_from(folder, cache):
    """A function that has the code in `folder` time a call. It returns seconds and the mean result."""
    environment = {name: x for name, x in os.environ.items() if name not in ("JAX_COMPILATION_CACHE_DIR", "PYTHONPATH")}
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": folder}
    with subprocess.Popen(
        [sys.executable, "-c", SERVER], env=environment | {"JAXPINCH_CACHE": cache}, **options
    ) as run:

        def ask(prepare, call):
            print(f"{prepare}|{call}", file=run.stdin, flush=True)
            return tuple(map(float, run.stdout.readline().split()))

        ask("", "jax.numpy.zeros(1)")  # It has started, and will not disturb the other.
        yield ask


def first_call(folder, cache, prepare, call):
    with served_from(folder, cache) as ask:
        return ask(prepare, call)


def row(name, before, now):
    milliseconds = (f"{1e3 * seconds:,.1f}" for seconds, _ in (before, now))
    return [name, *milliseconds, f"{before[0] / now[0]:.2f}", f"{before[1]:.2f}, {now[1]:.2f}"]


def against_release(commit=LAST_RELEASE, first_calls=FIRST_CALLS, compiled=COMPILED):
    archive, rows = subprocess.check_output(["git", "archive", commit], cwd=ROOT), []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        for index, (name, work) in enumerate(first_calls.items()):
            for state in ("empty cache", "second process"):
                times = (first_call(code, f"{folder}/cache{index}{code == ROOT}", *work) for code in (folder, ROOT))
                rows.append(row(f"First {name}, {state}", *times))
        with served_from(folder, "off") as old, served_from(ROOT, "off") as new:
            for name, (prepare, call, rounds) in compiled.items():
                turns = [[ask("" if turn else prepare, call) for ask in (old, new)] for turn in range(1 + rounds)]
                rows.append(row(name, *map(min, zip(*turns[1:], strict=True))))
    table(f"Beside {commit}", ["Work", "Then (ms)", "Now (ms)", "Speed-up", "Mean results"], rows)
