"""The continuous methods, the environment and the paper's agent. K = M = B = 4, radius 1 m."""

import time

import jax
import numpy as np

import jaxpinch as jp
from benchmarks import numpy_scoring
from benchmarks.harness import KEY, quality_against_time, race, reference_drops, scene, table
from benchmarks.scoring import TWENTY
from jaxpinch.study.statistics import mean_and_half_width, with_interval


def all_methods():
    names = ["fixed", "random", "closest", "gradient", "grid", "search"]
    methods = dict(zip(names, names, strict=True)) | {"shipped policy": jp.load_policy("default")}
    quality_against_time("continuous", *scene(2048)[:2], methods, rounds=1)


def numpy_episodes(rng, *batch):
    """Reset and one step with a random action, for one environment or a batch."""
    centers, radii = rng.uniform(1, [29, 19], (*batch, 4, 2)), np.ones((*batch, 4))
    users, inside = np.zeros((*batch, 4, 2)), np.ones((*batch, 4), bool)
    while inside.any():
        users[inside] = rng.uniform(0, [30, 20], (inside.sum(), 2))
        inside = (((users[..., None, :] - centers[..., None, :, :]) ** 2).sum(-1) <= 1).any(-1)
    rates = numpy_scoring.wmmse_rates(numpy_scoring.channel(users, centers, radii, rng.uniform(0, 30, (*batch, 4))))
    return (rates - 10 * 0.01 * np.logaddexp(0, (0.5 - rates) / 0.01)).sum(-1)


@jax.jit
def episodes(env, keys):
    def episode(key):
        reset_key, action_key, step_key = jax.random.split(key, 3)
        return env.step(step_key, env.reset(reset_key)[1], 30 * jax.random.uniform(action_key, (4,))).reward

    return jax.vmap(episode)(keys)


def environment():
    rng, keys = np.random.default_rng(0), jax.random.split(KEY, 4096)
    fixed_count, default = jp.Env(beamformer=TWENTY), jp.Env()
    timings = race(
        {
            "NumPy loop": lambda: np.array([numpy_episodes(rng) for _ in range(512)]),
            "batched NumPy": lambda: numpy_episodes(rng, len(keys)),
            "jaxpinch": lambda: episodes(fixed_count, keys),
            "jaxpinch, default `wmmse`": lambda: episodes(default, keys),
        },
        rounds=7,
    )
    speeds = {name: len(timing.result) / timing.seconds for name, timing in timings.items()}
    rows = [
        [name, f"{s:,.0f}", f"{s / speeds['NumPy loop']:.0f}", f"{timings[name].result.mean():.1f}"]
        for name, s in speeds.items()
    ]
    table("Environment: reset and step, 4,096 at a time", ["", "Steps a second", "× the loop", "Mean reward"], rows)


def ddpg():
    system, drops, _ = scene(2048)

    def mean(method):
        return jp.solve(system, drops, method, key=KEY).sum_rate.mean()

    rows, random = [], mean("random")
    for label, agent, seed in [
        *(("as printed", jp.DDPG(), s) for s in range(3)),
        ("users ordered by y", jp.DDPG(order_users=True), 0),
    ]:
        started = time.perf_counter()
        policy = jax.block_until_ready(jp.train(jp.Env(), agent, jax.random.key(seed)).policy)
        seconds, score = time.perf_counter() - started, mean(policy)
        rows.append(
            [label, seed, f"{score:.2f}", f"{score - random:+.2f}", f"{seconds:.0f}", f"{agent.steps / seconds:.0f}"]
        )
    header = ["Agent", "Seed", "Sum rate", "Over `random`", "Seconds, with compiling", "Steps a second"]
    table("DDPG trained on fresh drops, tested on 2,048 unseen ones", header, rows)


def solver():
    drops = reference_drops()[1][:32]
    names = ("grid", "ddpg-solver", "random-search", "search")
    timings = race({name: lambda name=name: jp.solve(jp.System(), drops, name, key=KEY).sum_rate for name in names}, 1)
    rows = []
    for name, (sum_rates, seconds, _) in timings.items():
        lead = with_interval(*mean_and_half_width(np.asarray(timings["ddpg-solver"].result - sum_rates)))
        rows.append(
            [f"`{name}`", f"{sum_rates.mean():.2f}", lead * (name != "ddpg-solver"), f"{1e3 * seconds / 32:.0f}"]
        )
    table("DDPG as a solver, on 32 reference drops", ["Method", "Sum rate", "The solver's lead", "ms a drop"], rows)
