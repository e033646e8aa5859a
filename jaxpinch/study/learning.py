"""Train an agent in a scenario's room, and compare the policy with baselines on unseen drops."""

import dataclasses
import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxpinch.errors import InputError, unknown_name
from jaxpinch.placement.solve import solve
from jaxpinch.rl.checkpoints import train_with_checkpoints
from jaxpinch.rl.ddpg import DDPG
from jaxpinch.rl.environment import Env
from jaxpinch.rl.policy import Policy
from jaxpinch.rl.sightline import Sightline
from jaxpinch.rl.training import Training
from jaxpinch.study.scenario import Scenario
from jaxpinch.study.setups import first_setup
from jaxpinch.study.statistics import Tally
from jaxpinch.study.validation import build

AGENTS = {"ddpg": DDPG, "sightline": Sightline}
BASELINES = ("random", "closest")


def make_agent(scenario: Scenario, name: str, settings: Mapping[str, Any]) -> Any:
    """The named agent. A scenario's `ddpg` method gives the settings that `settings` leaves out."""
    if name not in AGENTS:
        raise unknown_name("agent", name, AGENTS)
    table = next((table for table in scenario.methods if table["name"] == name), {})
    inherited = {key: value for key, value in table.items() if key not in ("name", "label", "beamformer")}
    return build(AGENTS[name], inherited | dict(settings), f"agent {name!r}")


def train_in(
    scenario: Scenario, agent: Any, checkpoint: Path, every: int, progress: Callable[[int, int], None]
) -> Training:
    """Train on fresh drops of the scenario, or on its users if it gives them."""
    if scenario.sweep or scenario.motion:
        raise InputError("training takes one static room; remove the scenario's [sweep] and [motion]")
    setup = first_setup(scenario)
    setup.check()
    given = setup.drops(0, scenario.num_drops) if scenario.users else None
    env = Env(
        setup.system,
        setup.num_users,
        setup.layout,
        setup.entries[0].beamformer,
        drops=given,
        user_height_m=scenario.user_height_m,
    )
    progress(0, agent.steps)
    # A key apart from the one that draws the scenario's own drops, which are kept for testing.
    key = jax.random.fold_in(setup.key, 2**32 - 1)
    policy, metrics = train_with_checkpoints(
        env, agent, key, checkpoint, every=every, report=lambda done, _: progress(done, agent.steps)
    )
    provenance = {
        "agent": type(agent).__name__,
        "settings": dataclasses.asdict(agent),
        "scenario": json.loads(scenario.to_json()),
    }
    return Training(policy.replace(provenance=json.dumps(provenance)), metrics)


def compare(scenario: Scenario, policy: Policy) -> pd.DataFrame:
    """The policy beside `random` and `closest`, on the scenario's drops."""
    setup = first_setup(scenario)
    drops, rows = setup.drops(0, scenario.num_drops), []
    for label, method in (("policy", policy), *zip(BASELINES, BASELINES, strict=True)):
        solution = solve(setup.system, drops, method, setup.entries[0].beamformer, key=setup.key)
        tally, feasible = Tally.of(np.asarray(solution.sum_rate)), float(solution.feasible.mean())
        rows.append(
            {
                "method": label,
                "drops": len(drops),
                "sum_rate": tally.mean,
                "ci95": tally.half_width,
                "feasible": feasible,
            }
        )
    return pd.DataFrame(rows)
