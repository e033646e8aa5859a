"""This checkout beside an earlier one, each in a process of its own with no compilation cache, taking turns."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness import table

FIRST_RELEASE = "c2af491"
ROOT = Path(__file__).parent.parent
SERVER = """
import sys, time, jax, jaxpinch as jp
from benchmarks.harness import KEY, scene
twenty = jp.WMMSE(iterations=20, qos=False)
for line in sys.stdin:
    prepare, call = line.split("|")
    exec(prepare)
    code, cpu, wall = compile(call.strip(), "", "eval"), time.process_time(), time.perf_counter()
    result = jax.block_until_ready(eval(code))
    cpu, wall = time.process_time() - cpu, time.perf_counter() - wall
    print(wall, cpu, float(result.mean()), flush=True)
"""
EIGHT = "s = jp.System(antennas_per_waveguide=8); d = jp.sample_drops(KEY, s, 64, 4, jp.RandomLayout())"
GRADIENT = "s, d, x = scene(4096); g = jax.jit(jax.grad(lambda x: jp.batch_sumrate(s, d, x).sum()))"
# What to prepare, what to time, and how often after the first call. A first call has a process to itself.
WORK = {
    "`jit(grad)` of `batch_sumrate`, 4,096 drops": (GRADIENT, "g(x)", 1),
    "20 iterations, K = M = 6": ("s = scene(4096, 6)", "jp.batch_sumrate(*s, twenty)", 3),
    "20 iterations, K = M = 8": ("s = scene(4096, 8)", "jp.batch_sumrate(*s, twenty)", 3),
    "20 iterations, K = M = 16": ("s = scene(1024, 16)", "jp.batch_sumrate(*s, twenty)", 3),
    "First `batch_sumrate`, 1,000 drops": ("s = scene(1000)", "jp.batch_sumrate(*s)", 0),
    "First `search`, eight antennas a waveguide, 64 drops": (EIGHT, "jp.solve(s, d).sum_rate", 0),
    "`batch_sumrate`, 256 drops": ("s = scene(256)", "jp.batch_sumrate(*s)", 100),
    "`search`, one drop": ("s = scene(1)", "jp.solve(*s[:2]).sum_rate", 50),
    "20 iterations, 32,768 drops": ("s = scene(32_768)", "jp.batch_sumrate(*s, twenty)", 40),
    "The default, 32,768 drops, −120 dBm": ("s = scene(32_768)", "jp.batch_sumrate(*s)", 30),
    "The default, 32,768 drops, −90 dBm": ("s = scene(32_768, noise_dbm=-90)", "jp.batch_sumrate(*s)", 30),
}


@contextlib.contextmanager
def served_from(folder):
    """A function that has the code in `folder` time a call. It returns seconds, CPU seconds and the mean result."""
    environment = {name: x for name, x in os.environ.items() if name not in ("JAX_COMPILATION_CACHE_DIR", "PYTHONPATH")}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, env=environment, **pipes) as process:

        def ask(prepare, call):
            print(f"{prepare}|{call}", file=process.stdin, flush=True)
            return tuple(map(float, process.stdout.readline().split()))

        ask("", "jax.numpy.zeros(1)")  # It has started, and will not disturb the other.
        yield ask


def against_release(commit=FIRST_RELEASE, work=WORK):
    archive, rows = subprocess.check_output(["git", "archive", commit], cwd=ROOT), []
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        with served_from(folder) as old, served_from(ROOT) as new:
            for name, (prepare, call, rounds) in work.items():
                with contextlib.ExitStack() as fresh:
                    sides = (old, new) if rounds else [fresh.enter_context(served_from(f)) for f in (folder, ROOT)]
                    first = [ask(prepare, call) for ask in sides]
                    later = [[ask("", call) for ask in sides] for _ in range(rounds)]
                before, now = map(min, zip(*later or [first], strict=True))
                cells = [f"{1e3 * side[0]:,.1f}" for side in (before, now)] + [f"{before[0] / now[0]:.2f}"]
                cores = f"{before[1] / before[0]:.1f}, {now[1] / now[0]:.1f}"
                rows.append([name, *cells, cores, f"{before[2]:.2f}, {now[2]:.2f}"])
    table(f"Beside {commit}", ["Work", "Then (ms)", "Now (ms)", "Speed-up", "Cores used", "Mean results"], rows)
