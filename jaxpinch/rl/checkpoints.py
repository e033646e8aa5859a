"""Training that survives being killed."""

import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.archives import fill_like, named_leaves, read_archive, write_archive
from jaxpinch.errors import InputError
from jaxpinch.rl.environment import Env
from jaxpinch.rl.training import Training, advance, begin

KIND, FORMAT_VERSION = "jaxpinch checkpoint", 1


def train_with_checkpoints(
    env: Env,
    agent: Any,
    key: PRNGKeyArray,
    path: str | Path,
    *,
    every: int = 1000,
    report: Callable[[int, Training], None] | None = None,
) -> Training:
    """`train`, saving to `path` after `every` steps and going on from it if it is there.

    `report` gets the number of steps done and the training so far, after each save.
    """
    path, every = Path(path), checks.count("every", every)
    state, key = begin(env, agent, key)
    identity = _identity(env, agent, key)
    done, metrics = 0, dict[str, Any]()
    if path.exists():
        header, arrays = read_archive(path, KIND, FORMAT_VERSION)
        if header.get("identity") != identity:
            raise InputError(f"{path} is from a run with other settings; delete it or train into another folder")
        metrics = {
            name.removeprefix("metrics/"): arrays.pop(name) for name in list(arrays) if name.startswith("metrics/")
        }
        state, done = fill_like({"state": state}, arrays, path)["state"], len(metrics["reward"])
    while done < agent.steps:
        steps = min(every, agent.steps - done)
        state, latest = advance(env, agent, state, key, jnp.int32(done), steps)
        metrics = {name: np.concatenate([metrics.get(name, values[:0]), values]) for name, values in latest.items()}
        done += steps
        write_archive(
            path, KIND, FORMAT_VERSION, {"identity": identity}, named_leaves({"state": state, "metrics": metrics})
        )
        if report is not None:
            report(done, Training(agent.policy(env, state), metrics))
    return Training(agent.policy(env, state), metrics)


def _identity(env: Env, agent: Any, key: PRNGKeyArray) -> str:
    """A digest of the settings that differ from their defaults, so that a setting added later changes nothing."""
    digest = hashlib.sha256(np.asarray(jax.random.key_data(key)).tobytes())

    def visit(value: Any) -> None:
        if hasattr(value, "__dataclass_fields__"):
            digest.update(type(value).__name__.encode())
            for name, field in value.__dataclass_fields__.items():
                setting = getattr(value, name)
                if name in vars(value) and (hasattr(setting, "shape") or setting != field.default):
                    digest.update(name.encode())
                    visit(setting)
        elif isinstance(value, tuple):
            for item in value:
                visit(item)
        elif hasattr(value, "shape"):
            digest.update(np.asarray(value).tobytes())
        else:
            digest.update(str(getattr(value, "__qualname__", value)).encode())

    visit((env, agent))
    return digest.hexdigest()
