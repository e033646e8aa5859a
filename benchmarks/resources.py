"""Memory and start-up time, each in a fresh process."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import table

COMMAND = str(Path(sys.executable).with_name("jaxpinch"))
PRELUDE = "import jaxpinch as jp; from benchmarks.harness import scene; "
# A child's peak memory starts at its parent's, so a small process stands between this one and the job.
LAUNCHER = """
import resource, subprocess, sys, time
started = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, capture_output=True)
print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(arguments, **environment):
    """Seconds, and peak resident memory in GB."""
    printed = subprocess.check_output([*python(LAUNCHER), *arguments], env=os.environ | environment)
    seconds, peak = map(float, printed.split())
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e6)


def python(code):
    return [sys.executable, "-c", code]


def memory():
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "`batch_sumrate`, 1,000,000 drops": python(PRELUDE + "jp.batch_sumrate(*scene(1_000_000))"),
            "`bcd-ao`, 100,000 drops, K = M = 6": python(
                PRELUDE + "jp.solve(*scene(100_000, 6, jp.GridLayout())[:2], 'bcd-ao')"
            ),
            "`batch_sumrate`, 100,000 drops of 200 pillars each": python(
                PRELUDE + "jp.batch_sumrate(*scene(100_000, 4, jp.RandomLayout(200, 0.05)))"
            ),
        }
        for drops in (10_000, 1_000_000, 10_000_000):
            flags = f"run --method closest --no-picture --drops {drops} --out {folder}/{drops}.nc"
            cases[f"`jaxpinch run --method closest --out`, {drops:,} drops"] = [COMMAND, *flags.split()]
        measured = {name: measure(arguments, JAXPINCH_CACHE=f"{folder}/cache") for name, arguments in cases.items()}
    table(
        "Memory", ["", "Seconds", "Peak (GB)"], [[name, f"{s:.0f}", f"{gb:.2f}"] for name, (s, gb) in measured.items()]
    )


def start_up():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        cases = {
            "`jaxpinch --help`": [COMMAND, "--help"],
            "`import jaxpinch`": python("import jaxpinch"),
            "first `batch_sumrate`": python(PRELUDE + "jp.batch_sumrate(*scene(10_000))"),
            "`jaxpinch run`": [COMMAND, "run", "--picture", f"{folder}/drop.png"],
        }
        for index, (name, arguments) in enumerate(cases.items()):
            cache = {"JAXPINCH_CACHE": f"{folder}/{index}"}
            rows.append([name, *(f"{measure(arguments, **cache)[0]:.2f}" for _ in range(2))])
    table("Start-up, seconds", ["", "Cold", "Compiled code cached"], rows)
