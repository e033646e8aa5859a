"""Train an agent in a scenario's room, and compare the policy with baselines on unseen drops."""

import functools
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.engine import Stream
from jaxpinch.errors import InputError, unknown_name, warn
from jaxpinch.files.validation import Settings, build
from jaxpinch.placement.methods import resolve_method
from jaxpinch.rl.actor_critic import ActorCritic
from jaxpinch.rl.ddpg import DDPG
from jaxpinch.rl.environment import Env
from jaxpinch.rl.mobile_environment import MobileEnv
from jaxpinch.rl.policy import Policy
from jaxpinch.rl.ppo import PPO
from jaxpinch.rl.sightline import Generalist, Sightline
from jaxpinch.rl.training import Agent, Training, train_with_checkpoints
from .chunks import blocks_of, solve_block
from .entries import Entry
from .scenario import Scenario
from .setups import Setup, first_setup
from .statistics import Tally
from .summary import counted_block

AGENTS = {"ddpg": DDPG, "sightline": Sightline, "general": Generalist, "ppo": PPO, "actor-critic": ActorCritic}
BASELINES = ("random", "closest")


def make_agent(scenario: Scenario, name: str, settings: Mapping[str, Any]) -> Agent:
    """The named agent. A scenario's `ddpg` method gives the settings that `settings` leaves out."""
    if name not in AGENTS:
        raise unknown_name("agent", name, AGENTS)
    table = next((table for table in scenario.methods if table["name"] == name), {})
    inherited = {key: value for key, value in table.items() if key not in ("name", "label", "beamformer", "seed")}
    return build(AGENTS[name], inherited | dict(settings), f"agent {name!r}")


def train_in(
    scenario: Scenario,
    agent: Agent,
    checkpoint: Path,
    every: int,
    progress: Callable[[int, int], None],
    overwrite: bool = False,
) -> Training:
    """Train on fresh drops of the scenario, or on those that it lists."""
    if scenario.sweep:
        raise InputError("training takes one room; remove the scenario's [sweep]")
    setup = first_setup(scenario)
    setup.check()
    if any("seed" in table for table in scenario.methods):
        warn("training ignores a method's own seed, and uses the scenario's")
    if scenario.ci_half_width:
        warn("training ignores ci_half_width, and tests the policy on all the drops")
    source = {"drops": setup.drops(0, scenario.num_drops)} if setup.has_listed_drops else setup.recipe._asdict()
    kind = Env if setup.motion is None else functools.partial(MobileEnv, motion=setup.motion)
    env = kind(setup.system, beamformer=_beamformer(setup), objective=setup.objective, **source)
    progress(0, agent.steps)
    # A key apart from the one that draws the scenario's own drops, which are kept for testing.
    key = Stream.TRAINING.of(setup.key)
    policy, metrics = train_with_checkpoints(
        env,
        agent,
        key,
        checkpoint,
        every=every,
        overwrite=overwrite,
        report=lambda done, _: progress(done, agent.steps),
    )
    provenance = {
        "agent": type(agent).__name__,
        "settings": vars(agent),
        "scenario": json.loads(scenario.to_json()),
    }
    return Training(policy.replace(provenance=json.dumps(provenance)), metrics)


def compare(scenario: Scenario, policy: Policy) -> pd.DataFrame:
    """The policy beside `random` and `closest`, on the scenario's drops."""
    setup = first_setup(scenario)
    methods: Settings = {"policy": policy} | dict(zip(BASELINES, BASELINES, strict=True))
    tallies = {label: Tally() for label in methods}
    for first, count in blocks_of(scenario, setup.bytes_per_drop):
        drops = setup.drops(first, count)
        for label, method in methods.items():
            block = solve_block(setup, Entry(label, resolve_method(method), _beamformer(setup)), drops, first)
            tallies[label].add(counted_block(block, scenario.infeasible, setup.has_cost))
    return pd.DataFrame({"method": label} | tally.row(setup.objective is not None) for label, tally in tallies.items())


def _beamformer(setup: Setup) -> Beamformer:
    """That of the scenario's `ddpg` method, or else of the first method that uses one."""
    return min(setup.entries, key=lambda e: (e.method.type_name != "DDPG", not e.method.uses_beamformer)).beamformer
