"""Check and time a GPU within eight minutes. With none, the same rows run small on the CPU.

Compiling takes nearly all of the time, so the jobs of `gpu_jobs.py` compile side by side, each in a process of its own.
They are then timed one after another. This process never starts JAX, and so holds none of the card.
"""

import contextlib
import json
import os
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

BUDGET_S = 460
WARMING_SHARE = 0.75
GB_FOR_A_JOB = 5
WORKER = [sys.executable, "-m", "benchmarks.gpu_jobs"]
SCORING = [
    f"scoring {solver} {size} {bits}" for bits in (64, 32) for size in (4, 8, 16) for solver in ("20", "default")
]
# PyTorch comes first, since the scoring rows are set against it.
JOBS = ["pytorch", *SCORING, "search", "run", "gradient", "multipath", "training", "environment", "bcd-ao"]
COLUMNS = ["Work", "n", "A second", "× PyTorch", "Share of the limit", "Peak (GB)", "First call (s)", "Beside the CPU"]


class Job:
    """A process that answers in lines of JSON."""

    def __init__(self, name, warming_s, environment):
        self.name, self.lines = name, queue.Queue()
        options = {
            "stdin": subprocess.PIPE,
            "stdout": subprocess.PIPE,
            "text": True,
            "cwd": Path(__file__).parent.parent,
        }
        self.process = subprocess.Popen(
            [*WORKER, name, str(warming_s)], env=os.environ | environment, start_new_session=True, **options
        )
        threading.Thread(target=self._read, daemon=True).start()

    def _read(self):
        for line in self.process.stdout:
            if line.startswith("{"):
                self.lines.put(json.loads(line))
        self.lines.put(
            {"work": self.name, "fault": f"its process ended with status {self.process.wait()}", "last": True}
        )

    def rows(self, until):
        """Those up to its next pause. A job that dies or is late gives one row that says so."""
        while True:
            try:
                row = self.lines.get(timeout=max(until - time.monotonic(), 0.01))
            except queue.Empty:
                row = {"work": self.name, "fault": "out of time", "last": True}
            if row.get("last"):
                self.end()
            if row.get("pause"):
                return
            yield row
            if row.get("last"):
                return

    def timed_rows(self, until):
        if self.process.poll() is None:
            print(file=self.process.stdin, flush=True)
            yield from self.rows(until)
        self.end()

    def end(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)  # With any command that it has started.
        self.process.wait()


def cells(row, card, peers):
    if "fault" in row:
        return [row["work"], f"{row['n']:,}" if "n" in row else "", f"FAILED: {row['fault']}", *[""] * 5]
    speed, ratio = row["n"] / row["seconds"], ""
    if row["work"].startswith("PyTorch"):
        peers[row["peer"]] = peers.get(row["peer"], {}) | {row["n"]: speed}
    elif theirs := peers.get(row.get("peer")):
        ratio = f"{speed / theirs[min(theirs, key=lambda n: abs(n - row['n']))]:.1f}"
    floor_s = max(row["bytes"] / card["bytes_per_s"], row["flops"] / card[f"flops_per_s_{row['bits']}"])
    peak = f"{row['peak_gb']:.2f} ({row['peak_gb'] / card['memory_gb']:.0%})" if row["peak_gb"] else ""
    first = f"{row['first_s']:.1f}"
    return [row["work"], f"{row['n']:,}", f"{speed:,.0f}", ratio, f"{floor_s * speed:.2%}", peak, first, row["check"]]


def main(jobs=JOBS, budget_s=BUDGET_S):
    """Returns whether every row ran and agreed with the CPU."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        environment = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAXPINCH_CACHE": "off", "SCRATCH_FOLDER": folder}
        return _run_all(jobs, budget_s, environment)


def _run_all(jobs, budget_s, environment):
    end, peers, faults = time.monotonic() + budget_s, {}, 0
    probe = Job("card", 0, environment)
    card = next(probe.rows(end))
    probe.end()
    if "fault" in card:
        print(f"JAX did not start: {card['fault']}")
        return False
    width = max(1, min(os.cpu_count(), int(card["memory_gb"] // GB_FOR_A_JOB), len(jobs)))
    environment["XLA_PYTHON_CLIENT_MEM_FRACTION"] = f"{0.85 / width:.4f}"
    print(card["hardware"])
    if not card["is_gpu"]:
        print("JAX found no GPU. These rows ran small on the CPU, which is compared with itself. None is a GPU's time.")
    rates = (f"{card[name] / 1e9:,.0f}" for name in ("bytes_per_s", "flops_per_s_64", "flops_per_s_32"))
    print("Measured limits: {} GB/s, {} Gflop/s in float64 and {} in float32.\n".format(*rates))

    def show(line):
        print("| " + " | ".join(line) + " |", flush=True)

    show(COLUMNS)
    show(["---"] * len(COLUMNS))
    for first in range(0, len(jobs), width):
        # Most waves end early, so one may take twice its share. The last ones keep theirs.
        waves = -(-(len(jobs) - first) // width)
        share_s = (end - time.monotonic()) * (2 / waves if waves > 3 else 1.1 / waves if waves > 1 else 1)
        warm_by, done_by = (time.monotonic() + part * share_s for part in (WARMING_SHARE, 1))
        wave = [Job(name, WARMING_SHARE * share_s, environment) for name in jobs[first : first + width]]
        try:
            for rows in [
                *(job.rows(warm_by + 0.05 * share_s) for job in wave),
                *(job.timed_rows(done_by) for job in wave),
            ]:
                for row in rows:
                    faults += "fault" in row or "DIFFERS" in row["check"]
                    show(cells(row, card, peers))
        finally:
            for job in wave:
                job.end()
    print(f"\n{faults} rows failed or differed, in {time.monotonic() - end + budget_s:.0f} s.")
    return not faults
