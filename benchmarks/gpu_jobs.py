"""The jobs of `gpu.py`. Each compiles its rows, pauses until it is told to go on, and then times them.

A row's limit comes from the least that its plain maths needs: a rough count of operations, and its inputs read once.
"""

import functools
import json
import os
import resource
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxpinch as jp
from benchmarks.harness import as_numpy, hardware, race, scene

STARTED = time.monotonic()
IS_GPU = jax.default_backend() != "cpu"
COUNTS = (65_536, 2**20, 4096, 256) if IS_GPU else (256, 1024)
"""The most telling come first, in case time runs out."""
COMPARED_DROPS = 128
TIMING_S = 0.2
TWENTY = jp.WMMSE(iterations=20, qos=False)
LINK_FLOPS, PATH_FLOPS = 150, 1500


class Row(NamedTuple):
    """`prepare()` gives the call to time. `on_cpu()` gives the start of its result, worked out on the CPU."""

    work: str
    n: int
    prepare: Callable
    flops: float
    size: int = 4
    bits: int = 64
    on_cpu: Callable | None = None
    tolerance: float = 1e-6
    peer: str | None = None


def scoring_flops(size, solves):
    """A solve is a covariance, its factor, two substitutions and the products of the beams."""
    return solves * (16 + 4 / 3) * size**3 + LINK_FLOPS * size**2


@functools.cache
def drawn(n, size):
    with jax.enable_x64(True):
        _, drops, positions = scene(n, size)
        return *as_numpy(drops), np.asarray(positions)


def inputs(n, size, first=None):
    """Drops and positions on the present device."""
    users, centers, radii, positions = (x[:first] for x in drawn(n, size))
    return jp.Drops(users, jp.Cylinders(centers, radii)), jnp.asarray(positions)


def of_drops(work, n, call, flops, size=4, *, is_compared=True, **more):
    """A row that times `call(drops, positions)` on device arrays."""
    on_cpu = (lambda: call(*inputs(n, size, COMPARED_DROPS))) if is_compared else None
    return Row(work, n, lambda: functools.partial(call, *inputs(n, size)), flops, size, on_cpu=on_cpu, **more)


def scoring(solver, size, bits):
    size, bits, is_fixed = int(size), int(bits), solver == "20"
    jax.config.update("jax_enable_x64", bits == 64)
    score = functools.partial(jp.batch_sumrate, jp.System(size), beamformer=TWENTY if is_fixed else "wmmse")
    work = f"{'20 iterations' if is_fixed else 'The default WMMSE'}, K = M = {size}, float{bits}"
    flops, peer = scoring_flops(size, 21 if is_fixed else 2), f"{size} {bits}" if is_fixed else None
    for n in COUNTS:
        more = {"is_compared": n == COUNTS[0], "bits": bits, "peer": peer, "tolerance": 1e-6 if bits == 64 else 1e-3}
        yield of_drops(work, n, score, flops, size, **more)

        def from_numpy(n=n):
            return np.asarray(score(*inputs(n, size)))

        yield Row(f"{work}, from NumPy", n, lambda call=from_numpy: call, flops, size, bits)


def pytorch():
    """It gets the better of two solvers, and arrays that are on the card already."""
    import torch

    from benchmarks import torch_scoring as peer

    def prepare(n, size, bits):
        kind = {"dtype": getattr(torch, f"float{bits}"), "device": "cuda" if IS_GPU else "cpu"}
        arrays = [torch.tensor(x, **kind) for x in drawn(n, size)]

        @torch.inference_mode()
        def score(solve):
            return peer.sum_rate(peer.channel(*arrays), solve).sum().item()

        trials = race({solve: functools.partial(score, solve) for solve in (peer.by_lu, peer.by_cholesky)}, rounds=1)
        return functools.partial(score, min(trials, key=lambda solve: trials[solve].seconds))

    for bits in (64, 32):
        for size in (4, 8, 16):
            for n in (n for n in COUNTS if n * size**2 <= 2**24):
                work, call = f"PyTorch, K = M = {size}, float{bits}", functools.partial(prepare, n, size, bits)
                yield Row(work, n, call, scoring_flops(size, 21), size, bits, peer=f"{size} {bits}")


def gradient():
    slopes = jax.jit(jax.grad(lambda x, drops: jp.batch_sumrate(jp.System(), drops, x, TWENTY).sum()))
    n, flops = 65_536 if IS_GPU else COMPARED_DROPS, 3 * scoring_flops(4, 21)
    yield of_drops("The gradient of 20 iterations", n, lambda drops, x: slopes(x, drops), flops)


def placement(method, n, links):
    def solve(drops, _):
        return jp.solve(jp.System(), drops, method).sum_rate

    yield of_drops(f"`{method}`", n if IS_GPU else COMPARED_DROPS, solve, links * LINK_FLOPS)


def multipath():
    system, n = jp.System(propagation=jp.Multipath(2)), 16_384 if IS_GPU else COMPARED_DROPS

    def gains(drops, positions):
        return abs(jp.channel(system, drops.replace_unchecked(user_heights=jnp.ones((len(drops), 4))), positions))

    yield of_drops("`channel` with two reflections", n, gains, 16 * 25 * PATH_FLOPS)


def environment():
    @jax.jit
    @jax.vmap
    def reward(number):
        env, key = jp.Env(), jax.random.key(number)
        return env.step(key, env.reset(key)[1], 30 * jax.random.uniform(key, (4,))).reward

    n = 65_536 if IS_GPU else COMPARED_DROPS
    call, on_cpu = functools.partial(reward, np.arange(n)), functools.partial(reward, np.arange(COMPARED_DROPS))
    yield Row("Environment steps, with a reset", n, lambda: call, scoring_flops(4, 2), on_cpu=on_cpu)


def training():
    agent = jp.DDPG(steps=20, envs=256 if IS_GPU else 16)

    def rewards():
        return jp.train(jp.Env(beamformer="rzf"), agent, jax.random.key(0)).metrics["reward"]

    n, flops = agent.steps * agent.envs, scoring_flops(4, 1) + 24 * 256**2 * agent.batch_size / agent.envs
    # The networks are float32, and the rates ripple with the positions that they choose.
    yield Row("Training DDPG, in environment steps", n, lambda: rewards, flops, on_cpu=rewards, tolerance=0.03)


def run():
    n, folder = 65_536 if IS_GPU else COMPARED_DROPS, os.environ["SCRATCH_FOLDER"]
    command = [sys.executable, "-m", "jaxpinch", "run", "--drops", str(n), "--out", f"{folder}/a.nc", "--no-picture"]

    def call():
        return subprocess.run(
            command, env=os.environ | {"JAXPINCH_CACHE": folder}, check=True, capture_output=True
        ).returncode

    yield Row("`jaxpinch run`, as a whole process", n, lambda: call, SEARCHED_LINKS * LINK_FLOPS)


SEARCHED_LINKS = 108 * 4 * 32 * 4
"""Moves, chains, candidates and users."""
JOBS = {job.__name__: job for job in (scoring, pytorch, gradient, multipath, environment, training, run)} | {
    "search": functools.partial(placement, "search", 16_384, SEARCHED_LINKS),
    "bcd-ao": functools.partial(placement, "bcd-ao", 65_536, 100 * 16),
}


def say(**fields):
    print(json.dumps(fields), flush=True)


def card():
    """The limits as they are here: a large copy, and large products."""
    count, side = (2**27, 4096) if IS_GPU else (2**24, 768)
    values, squares = jnp.arange(float(count)), jax.random.normal(jax.random.key(0), (side, side))
    product = jax.jit(functools.partial(jnp.matmul, precision="highest"))
    calls = {bits: functools.partial(product, *[squares.astype(f"float{bits}")] * 2) for bits in (64, 32)}
    calls["copy"] = lambda: values + 1
    timings, memory = race(calls), jax.local_devices()[0].memory_stats() or {}
    # JAX's limit is three quarters of the card.
    memory_bytes = memory["bytes_limit"] / 0.75 if memory else os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    rates = {f"flops_per_s_{bits}": 2 * side**3 / timings[bits].seconds for bits in (64, 32)}
    rates["bytes_per_s"] = 2 * values.nbytes / timings["copy"].seconds
    say(hardware=hardware(), is_gpu=IS_GPU, memory_gb=memory_bytes / 1e9, **rates)


def timed(call):
    started = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - started


def peak_gb(row):
    """Of this job so far."""
    if row.work.startswith("`jaxpinch run`"):
        return None
    if not IS_GPU:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    if row.work.startswith("PyTorch"):
        return sys.modules["torch"].cuda.max_memory_allocated() / 1e9
    return jax.local_devices()[0].memory_stats()["peak_bytes_in_use"] / 1e9


def beside_the_cpu(row, result):
    """Rounding can send a rare drop to another optimum, so the verdict goes by the median and the mean."""
    with jax.default_device(jax.devices("cpu")[0]):
        expected = np.asarray(row.on_cpu(), float)
    found = np.asarray(result, float)[: len(expected)]
    errors = abs(found - expected) / abs(expected).mean()
    agrees = np.isfinite(result).all() and np.median(errors) <= row.tolerance and errors.mean() <= row.tolerance + 0.01
    return f"{'agrees' if agrees else 'DIFFERS'}: median {np.median(errors):.0e}, worst {errors.max():.0e}"


def surviving(row, step):
    try:
        return step()
    except Exception as error:
        say(work=row.work, n=row.n, fault=f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}")


def work_through(rows, warming_s):
    ready, deadline = {}, STARTED + warming_s

    def warm(row):
        call = row.prepare()
        result, first_s = timed(call)
        peak = peak_gb(row)
        return call, {"first_s": first_s, "peak_gb": peak, "check": beside_the_cpu(row, result) if row.on_cpu else ""}

    def warm_all():
        for index, row in enumerate(rows):
            if time.monotonic() < deadline:
                ready[index] = surviving(row, functools.partial(warm, row))

    def time_one(row, call, facts):
        times = [timed(call)[1]]
        while sum(times) < TIMING_S:
            times.append(timed(call)[1])
        needs = {"flops": row.flops, "bytes": (3 * row.size + 13) * row.bits / 8, "bits": row.bits}
        say(work=row.work, n=row.n, seconds=float(np.median(times)), peer=row.peer, **needs, **facts)

    # In a thread, so that one long compilation does not cost the rows before it.
    (warming := threading.Thread(target=warm_all, daemon=True)).start()
    warming.join(deadline - time.monotonic())
    say(pause=True)
    input()
    for index, row in sorted(enumerate(rows), key=lambda pair: (pair[1].work, pair[1].n)):
        if index not in ready:
            say(work=row.work, n=row.n, fault="out of time")
        elif ready[index] is not None:
            surviving(row, functools.partial(time_one, row, *ready[index]))
    say(pause=True)


if __name__ == "__main__":
    name, *settings = sys.argv[1].split()
    card() if name == "card" else work_through(list(JOBS[name](*settings)), float(sys.argv[2]))
