"""`ActorCritic` on the tasks that it ships for, over three seeds, and each task's speed."""

import json
import math
import time

import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import FIGURES, KEY, race, table
from benchmarks.rl import SEEDS, mean_reward
from jaxpinch.rl.gymnasium import TASKS, make_task

EPISODES = 8192


def report(name, rules):
    """All methods meet the same fresh episodes. Seed 0's policy is the shipped one, and is saved too."""
    from matplotlib.figure import Figure

    from jaxpinch.plots import style

    env, agent, rows = make_task(f"jaxpinch/{name.title()}-v0"), jp.ActorCritic(), []
    figure, played = Figure(figsize=(6, 3.2), layout="constrained"), math.prod(agent.batch_shape(env))
    ax = figure.add_subplot(xlabel="Million steps of the environment", ylabel="Mean reward of a step in training")
    for seed in range(SEEDS):
        started = time.perf_counter()
        policy, metrics = jax.block_until_ready(jp.train(env, agent, jax.random.key(seed)))
        cost = [f"{agent.steps * played:,}", f"{(time.perf_counter() - started) / 60:.1f}"]
        rows.append([f"`ActorCritic`, seed {seed}", f"{mean_reward(env, policy, KEY, EPISODES):.2f}", *cost])
        curve = np.reshape(metrics["reward"], (40, -1)).mean(axis=1)
        ax.plot(
            np.arange(1, 41) / 40 * agent.steps * played / 1e6, curve, color="C0", label="ActorCritic" * (seed == 0)
        )
        if seed == 0:
            provenance = {"agent": "ActorCritic", "settings": vars(agent), "task": f"{name.title()}-v0", "seed": seed}
            policy.replace(provenance=json.dumps(provenance)).save(FIGURES / f"{name}_policy.npz")
    for index, rule in enumerate(rules):
        rows.append([f"`{rule}`", f"{(reward := mean_reward(env, rule, KEY, EPISODES)):.2f}", "", ""])
        if index >= len(rules) - 3:
            ax.axhline(reward, color=f"C{index + 1}", linestyle="--", label=rule)
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    style.save(figure, FIGURES / f"observers-{name}.png")
    table(f"{name.title()}-v0", ["", "Mean reward", "Steps", "Minutes"], rows)


def placement():
    report("placement", ["random", "closest", "grid"])


def queues():
    report("queues", ["stay", "random", "max-weight", "parked", "chase", "tuned"])


def speed(count=4096):
    """Whole episodes with random actions, resets included, `count` at a time under `jit`."""

    @jax.jit
    def play(env, keys):
        def episode(key):
            def one_step(state, key):
                action = jax.random.uniform(key, env.highest_action.shape) * env.highest_action
                step = env.step(jax.random.fold_in(key, 1), state, action)
                return step.state, step.reward + step.observation.sum()

            keys = jax.random.split(key, 1 + env.episode_steps)
            return jax.lax.scan(one_step, env.reset(keys[0])[1], keys[1:])[1].sum()

        return jax.vmap(episode)(keys)

    envs = {name: make_task(name) for name in TASKS}
    timings = race({name: lambda env=env: play(env, jax.random.split(KEY, count)) for name, env in envs.items()})
    rows = [[name, f"{count * envs[name].episode_steps / one.seconds:,.0f}"] for name, one in timings.items()]
    table("The tasks' speed", ["Task", "Steps a second"], rows)
