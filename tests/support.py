"""Helpers that several test files use."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
import shapely

import jaxpinch as jp
from jaxpinch.placement import methods

DATA = Path(__file__).parent / "data"
HANG_S = 600
ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path
    for path in (ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md")))
}
KEY = jax.random.key(0)
LONE_STUDY = {
    "drops": 8,
    "num_users": 1,
    "system": {"num_waveguides": 1},
    "layout": "none",
    "methods": ["closest"],
    "beamformer": "mrc",
}
METHODS = [name for name in methods.METHODS if name != "shares"]
"""Those that serve one antenna on a waveguide."""
SMALL_METHODS = {
    "ddpg": jp.DDPG(steps=2, hidden=(4,)),
    "ddpg-solver": jp.DDPGSolver(steps=2, hidden=(4,)),
    "exhaustive": jp.Exhaustive(candidates=3),
    "random-search": jp.RandomSearch(64),
    "activation": jp.Activation([2, 6, 10]),
}


def slow(*values):
    """Parameters that the quick suite leaves out."""
    return pytest.param(*values, marks=pytest.mark.slow)


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def load_reference(name):
    data = dict(np.load(DATA / f"{name}.npz"))
    pillars = jp.Cylinders(data["obstacles"][..., :2], data["obstacles"][..., 2])
    # With a key they have the structure of sampled drops, and so share their compiled code.
    return data, jp.Drops(data["users"], pillars, key=KEY)


def random_scene(seed, num_drops=100, num_waveguides=4, num_users=4, layout=None, **settings):
    system = jp.System(num_waveguides, **settings)
    drops = jp.sample_drops(jax.random.key(seed), system, num_drops, num_users, layout or jp.RandomLayout())
    return system, drops, np.random.default_rng(seed).uniform(0, system.length_m, (num_drops, num_waveguides))


def among_twelve_pillars(seed, radius_m, num_drops=48, **settings):
    """Three waveguides and users. Tests of searches share this size, and so their compiled code."""
    return random_scene(seed, num_drops, 3, 3, jp.RandomLayout(12, radius_m), **settings)[:2]


def links_of(system, drops, positions):
    """As shapely's lines, (n, K, M)."""
    ends = np.broadcast_arrays(np.asarray(system.points_m(positions))[:, :, None], np.asarray(drops.users)[:, None])
    return shapely.linestrings(np.stack(ends, -2))


def rayleigh(seed, *shape):
    rng = np.random.default_rng(seed)
    return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)


def delivered_rates(channel, precoder, noise_w):
    received = np.abs(np.einsum("nkm,nki->nmi", channel, precoder)) ** 2
    interference = (received * (1 - np.eye(received.shape[-1]))).sum(-1)
    return np.log2(1 + np.einsum("nmm->nm", received) / (interference + noise_w))


def octave(code, folder):
    """What Octave prints. The test is skipped without it."""
    if not shutil.which("octave-cli"):
        pytest.skip("Octave is not installed")
    return subprocess.check_output(["octave-cli", "--eval", code], cwd=folder, encoding="utf-8", timeout=HANG_S)


def run_python(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, timeout=HANG_S)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@contextlib.contextmanager
def counting_compiles():
    events = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


_BACKEND = jax.make_user_context()


@contextlib.contextmanager
def as_on_a_gpu():
    """An accelerator's mapping and loops, on the CPU. The context keeps JAX from reusing what it traced for a CPU."""
    with mock.patch.object(jax, "default_backend", lambda: "gpu"), _BACKEND("gpu"):
        yield


COMMAND = [sys.executable, "-m", "jaxpinch"]


def command_after(prelude):
    """The command, run after a line of Python. A `preexec_fn` would fork, which can hang beside JAX's threads."""
    return [sys.executable, "-c", f"{prelude}; import runpy; runpy.run_module('jaxpinch', run_name='__main__')"]


def run_command(*arguments, status=0, command=COMMAND, **options):
    done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    return done


def wait_until(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline, "the process ended or stalled too soon"
        time.sleep(0.005)


def kill_once(arguments, condition, how=signal.SIGKILL):
    """Start a command, and send it a signal as soon as `condition` holds."""
    # A background job starts with Ctrl-C ignored.
    command = command_after("import signal; signal.signal(signal.SIGINT, signal.default_int_handler)")
    with subprocess.Popen([*command, *map(str, arguments)], stderr=subprocess.PIPE, text=True) as process:
        try:
            wait_until(condition, process)
        finally:
            process.send_signal(how)
        return process.communicate()[1]
