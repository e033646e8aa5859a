"""`jaxpinch reproduce`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpinch.errors import InputError
from . import options

CHECKPOINT_EVERY = 1000
QUICK_WARNING = "A quick run has too few drops and training steps to judge the claims.\n\n"


def reproduce(
    quick: Annotated[
        bool, typer.Option("--quick", help="Few drops and little training: a check, not a result.")
    ] = False,
    out: Annotated[Path | None, typer.Option(help="Folder. [default: reproduction, or reproduction-quick]")] = None,
    file_format: Annotated[str, typer.Option("--format", help="png, pdf or svg.")] = "png",
    overwrite: options.Overwrite = False,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Redo the paper's figures and test its claims under several interpretations. An interrupted run resumes."""
    import jax
    import numpy as np

    from jaxpinch import plots
    from jaxpinch.engine.settings import numerics
    from jaxpinch.files.safe_writes import atomic_path
    from jaxpinch.paper import claims, experiments
    from jaxpinch.plots.paper import sweep_figures
    from jaxpinch.plots.scenarios import plot_each_method
    from jaxpinch.plots.style import check_figure_path
    from jaxpinch.study.exports import check_output
    from jaxpinch.study.learning import make_agent, train_in
    from jaxpinch.study.results import open_results
    from jaxpinch.study.run import run_study
    from .console import progress_bar

    if quick:
        # There is so little to compute that optimising the code would take longer than running it.
        jax.config.update("jax_disable_most_optimizations", True)
    folder = out or Path("reproduction-quick" if quick else "reproduction")
    check_figure_path(folder / f"power.{file_format}")

    def save(name: str, figure: Any) -> None:
        plots.save(figure, path := folder / f"{name}.{file_format}")
        typer.echo(f"Saved {path}")

    def is_current(path: Path, scenario: Any) -> bool:
        """Whether this software computed the file, for this scenario."""
        with contextlib.suppress(InputError), open_results(path) as old:
            return (old.attrs.get("scenario_id"), old.attrs.get("numerics")) == (scenario.fingerprint, numerics())
        return False

    scenarios, results = {name: experiments.paper_scenario(name, folder, quick) for name in experiments.SWEEPS}, {}
    for name, scenario in scenarios.items():
        path = folder / f"{name}.nc"
        outputs = [path.with_suffix(".csv"), path]
        check_output(path, scenario.fingerprint, overwrite)
        if not is_current(path, scenario):
            with progress_bar(name.capitalize()) as progress:
                run_study(
                    scenario, outputs, overwrite=overwrite, workers=workers, scheduler=scheduler, progress=progress
                )
        with open_results(path) as stored:
            results[name] = experiments.with_seeds_joined(stored)
    for name, figure in sweep_figures(results).items():
        save(name, figure)
    for name in experiments.LAYOUTS:
        save(name, plot_each_method(experiments.paper_scenario(name, folder, quick)))

    scenario, runs = experiments.paper_scenario(experiments.TRAINING, folder, quick), []
    for index in range(experiments.TRAINING_SEEDS):
        checkpoint = folder / f"checkpoint-{index + 1}.npz"
        seeded = scenario.model_copy(update={"seed": scenario.seed + index})
        with progress_bar(f"Training {index + 1}") as progress:
            agent = make_agent(seeded, "ddpg", {})
            runs.append(train_in(seeded, agent, checkpoint, CHECKPOINT_EVERY, progress, overwrite).metrics)
    metrics = {name: np.stack([run[name] for run in runs], axis=1) for name in runs[0]}
    save(experiments.TRAINING, plots.plot_training({name: values.mean(axis=1) for name, values in metrics.items()}))

    table = claims.as_markdown(claims.findings(results, metrics["reward"]))
    table = f"{QUICK_WARNING * quick}{table}\n{claims.against_control(results)}"
    with atomic_path(folder / "claims.md") as scratch:
        scratch.write_text(table, encoding="utf-8")
    typer.echo(f"\n{table}")
