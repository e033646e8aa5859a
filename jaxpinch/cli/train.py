"""`jaxpinch train`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxpinch.errors import InputError
from . import options


def train(
    scenario: options.ScenarioFile = None,
    agent: Annotated[
        str, typer.Option(help="ddpg, the paper's; actor-critic, which only observes; sightline; general; or ppo.")
    ] = "ddpg",
    steps: Annotated[int | None, typer.Option(help="Training steps. [default: the agent's]")] = None,
    seed: options.Seed = None,
    beamformer: options.Beamformer = None,
    option: Annotated[
        list[str] | None, typer.Option(metavar="KEY=VALUE", help="A setting of the agent, such as order_users=true.")
    ] = None,
    settings: options.Settings = None,
    drops: Annotated[int | None, typer.Option(help="Unseen drops to test on. [default: 1000]")] = None,
    out: Annotated[Path, typer.Option(help="Folder for the policy, the checkpoint and the plot.")] = Path("training"),
    checkpoint_every: Annotated[int, typer.Option(help="Steps between checkpoints.")] = 500,
    overwrite: options.Overwrite = False,
    objective: options.Objective = None,
) -> None:
    """Train a policy and test it. If it is interrupted, the same command resumes."""
    from jaxpinch import plots
    from jaxpinch.study.learning import compare, make_agent, train_in
    from jaxpinch.study.scenario_files import load_scenario
    from jaxpinch.study.setups import first_setup
    from .console import print_summary, progress_bar

    study = load_scenario(
        scenario,
        options.overrides({"seed": seed, "beamformer": beamformer, "drops": drops, "objective": objective}, settings),
    )
    chosen = {key: options.parse_value(text) for key, text in options.pairs("--option", option).items()}
    learner = make_agent(study, agent, chosen | options.overrides({"steps": steps}, None))
    checkpoint, policy_path, picture = out / "checkpoint.npz", out / "policy.npz", out / "training.png"
    if policy_path.exists() and not (overwrite or checkpoint.exists()):
        raise InputError(f"{policy_path} exists; choose another folder or pass --overwrite")
    with progress_bar("Training") as progress:
        policy, metrics = train_in(study, learner, checkpoint, checkpoint_every, progress, overwrite)
    policy.save(policy_path)
    plots.save(plots.plot_training(metrics), picture)
    typer.echo("On the given users:" if first_setup(study).has_listed_drops else "On unseen drops:")
    print_summary(compare(study, policy), study)
    typer.echo(f"Saved {policy_path} and {picture}")
