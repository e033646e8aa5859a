"""This checkout beside the first release, each in a process of its own, taking turns."""

import contextlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

from benchmarks.harness import race, table

FIRST_RELEASE = "c2af491"
ROOT = Path(__file__).parent.parent
SERVER = """
import sys, jax, jaxpinch as jp
from benchmarks.harness import scene
system, drops, positions = scene(32_768)
for line in sys.stdin:
    print(float(eval(line).mean()), flush=True)
"""


@contextlib.contextmanager
def served_from(folder):
    """A function that has the code in `folder` evaluate an expression, and returns the mean of its value."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", SERVER], cwd=folder, **pipes) as process:

        def ask(expression):
            print(expression, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield ask


def default_wmmse():
    archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        with served_from(folder) as old, served_from(ROOT) as new:
            rows = []
            for noise_dbm in (-120, -90, -60):
                for target in (0, 0.5):
                    call = f"jp.batch_sumrate(jp.System(noise_dbm={noise_dbm}, target_rate={target}), drops, positions)"
                    before, now = race({"old": lambda c=call: old(c), "new": lambda c=call: new(c)}, 25).values()
                    means = (f"{timing.result:.2f}" for timing in (before, now))
                    rows.append([noise_dbm, target, *means, f"{now.seconds / before.seconds:.2f}"])
    header = ["Noise (dBm)", "Target", "Sum rate, 0.1.0", "Sum rate", "Time over 0.1.0's"]
    table("The default `wmmse` on 32,768 drops", header, rows)
