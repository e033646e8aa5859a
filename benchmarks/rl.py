"""Agents beside simple rules and planners on the two registered tasks, over three seeds."""

import functools

import jax
import numpy as np

import jaxpinch as jp
from benchmarks.harness import FIGURES, KEY, table
from jaxpinch.rl import training
from jaxpinch.rl.gymnasium import make_task
from jaxpinch.study.statistics import mean_and_half_width, with_interval

SEEDS = 3
SNAPSHOTS = 10
PLACEMENT, MOBILE = make_task("jaxpinch/Placement-v0"), make_task("jaxpinch/Mobile-v0")


def mean_reward(env, method, key, episodes):
    """Of a step, on fresh episodes, with no exploration."""
    method, rule = (None, method) if isinstance(method, str) else (method, None)
    return float(_rewards(env, method, jax.random.split(key, episodes), rule).mean())


@functools.partial(jax.jit, static_argnums=3)
def _rewards(env, method, keys, rule):
    def episode(key):
        def one_step(state, key):
            action_key, step_key = jax.random.split(key) if env.action_choices else (key, key)
            step = env.step(step_key, state, env.act(rule or method, state, action_key))
            return step.state, step.reward

        keys = jax.random.split(key, 1 + env.episode_steps)
        return jax.lax.scan(one_step, env.reset(keys[0])[1], keys[1:])[1].mean()

    return jax.lax.map(episode, keys, batch_size=64)


def learning_curve(env, agent, seed, score):
    state, key = training.begin(env, agent, jax.random.key(seed))
    curve, steps = [score(agent.policy(env, state))], agent.steps // SNAPSHOTS
    for first in range(0, agent.steps, steps):
        state, _ = training.advance(env, agent, state, key, jax.numpy.int32(first), steps=steps)
        curve.append(score(agent.policy(env, state)))
    return curve


def report(name, env, rules, agents, episodes):
    """Each seed has its own test episodes, which all methods share."""
    from matplotlib.figure import Figure

    from jaxpinch.plots import style

    def scorer(seed):
        return lambda method: mean_reward(env, method, jax.random.fold_in(KEY, seed), episodes)

    figure, rows = Figure(figsize=(7.2, 3.6), layout="constrained"), []
    ax = figure.add_subplot(xlabel="Environment steps of training", ylabel="Mean reward of a step", title=name)
    for index, (label, method) in enumerate((agents | rules).items()):
        line = style.line_style(index) | {"label": label.replace("`", "")}
        if label in agents:
            curves = np.array([learning_curve(env, method, seed, scorer(seed)) for seed in range(SEEDS)])
            total = method.steps * method.envs * env.episode_steps
            along, ends = np.linspace(0, total, SNAPSHOTS + 1), curves[:, -1]
            ax.plot(along, curves.mean(axis=0), **line)
            ax.fill_between(along, curves.min(axis=0), curves.max(axis=0), color=line["color"], alpha=0.2, linewidth=0)
        else:
            ends = np.array([scorer(seed)(method) for seed in range(SEEDS)])
            ax.axhline(ends.mean(), **line | {"marker": ""})
        rows.append([label, f"{ends.mean():.1f}", ", ".join(f"{end:.1f}" for end in ends)])
    ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handlelength=3.5)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    style.save(figure, FIGURES / f"rl-{name.partition('-')[0].lower()}.png")
    table(name, ["", "Mean reward", "By seed"], sorted(rows, key=lambda row: float(row[1])))


def placement():
    rules = {"Random": "random", "`closest`": "closest", "`search`, the planner": "search"}
    rules['Shipped "general"'] = jp.load_policy("general")
    agents = {"DDPG": jp.DDPG(steps=5000), "Sightline": jp.Sightline(steps=2500), "PPO": jp.PPO(steps=250, envs=1280)}
    report("Placement-v0", PLACEMENT, rules, agents, episodes=1024)


def mobile():
    rules = {"Random": "random", "`closest`": "closest", "`lookahead`, the planner": "lookahead"}
    rules |= {f'Shipped "{name}"': jp.load_policy(name) for name in ("default", "mobile")}
    report("Mobile-v0", MOBILE, rules, {"PPO": jp.PPO(steps=100)}, episodes=128)


def general_policy():
    """`grid` plans on exact positions, as the policy does. Then every antenna is moved by 1 cm."""
    rows, policy, trained = [], jp.load_policy("general"), jp.Generalist().sizes
    for size in [*((count, count) for count in range(2, 9)), (3, 1), (4, 2), (6, 3), (8, 5), (2, 4)]:
        system = jp.System(size[0])
        drops = jp.sample_drops(KEY, system, 256, size[1], jp.RandomLayout())
        shaky, picks = system.replace(uncertainty=jp.Uncertainty(antenna_m=0.01)), np.repeat(np.arange(256), 4)
        placed = (jp.solve(system, drops, method, key=KEY).positions for method in (policy, "grid"))
        ours, theirs = (np.asarray(jp.batch_sumrate(shaky, drops[picks].replace(key=KEY), x[picks])) for x in placed)
        lead = with_interval(*mean_and_half_width((ours - theirs).reshape(256, -1).mean(axis=1)))
        rows.append([*size, "yes" if size in trained else "no", f"{ours.mean():.1f}", f"{theirs.mean():.1f}", lead])
    table('"general" with antennas 1 cm off', ["K", "M", "Trained on", "Policy", "`grid`", "Lead, 95% interval"], rows)
