"""Training that survives being killed."""

import dataclasses
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.own_code import has_own_code
from jaxpinch.engine.plugins import Opaque, as_pytree, unwrapped
from jaxpinch.engine.traces import bytes_of, constants_in
from jaxpinch.engine.versions import numerics
from jaxpinch.errors import InputError, warn
from jaxpinch.files.archives import fill_like, named_leaves, read_archive, write_archive
from jaxpinch.rl.environment import Env
from jaxpinch.rl.training import Agent, Training, advance, begin

KIND, FORMAT_VERSION = "jaxpinch checkpoint", 1
ARRAYS = (jax.Array, np.ndarray, np.generic)


def train_with_checkpoints(
    env: Env,
    agent: Agent,
    key: PRNGKeyArray,
    path: str | Path,
    *,
    every: int = 1000,
    report: Callable[[int, Training], None] | None = None,
    overwrite: bool = False,
) -> Training:
    """`train`, saving to `path` after `every` steps and going on from it if it is there.

    `report` gets the number of steps done and the training so far, after each save. A checkpoint of another run is
    refused or, with `overwrite`, replaced by the first save.
    """
    path, every = Path(path), checks.count("every", every)
    state, key = begin(env, agent, key)
    header = {"identity": _identity(env, agent, key), "own_code": _own_code(env, agent, state, key)}
    header["precision"] = str(jax.dtypes.canonicalize_dtype(float))
    done, metrics = 0, dict[str, Any]()
    header["numerics"] = numerics()
    if path.exists() and (not overwrite or _has_header(path, header)):
        stored, arrays = read_archive(path, KIND, FORMAT_VERSION)
        _require_same_run(path, stored, header, first_identity=_identity(env, agent, key, as_first_written=True))
        if "own_code" not in stored and isinstance(env.beamformer, WMMSE) and env.beamformer.iterations is None:
            warn(f"{path} is from jaxpinch 0.1, whose WMMSE gave lower rewards in some drops; delete it to train anew")
        metrics = {
            name.removeprefix("metrics/"): arrays.pop(name) for name in list(arrays) if name.startswith("metrics/")
        }
        state, done = fill_like({"state": state}, arrays, path)["state"], len(metrics["reward"])
    while done < agent.steps:
        steps = min(every, agent.steps - done)
        state, latest = advance(env, agent, state, key, jnp.int32(done), steps=steps)
        metrics = {name: np.concatenate([metrics.get(name, values[:0]), values]) for name, values in latest.items()}
        done += steps
        write_archive(path, KIND, FORMAT_VERSION, header, named_leaves({"state": state, "metrics": metrics}))
        if report is not None:
            report(done, Training(agent.policy(env, state), metrics))
    return Training(agent.policy(env, state), metrics)


def _has_header(path: Path, header: dict[str, Any]) -> bool:
    try:
        return header.items() <= read_archive(path, KIND, FORMAT_VERSION)[0].items()
    except InputError:
        return False


def _require_same_run(path: Path, stored: dict[str, Any], header: dict[str, Any], first_identity: str) -> None:
    remedy = "delete it or train into another folder"
    if stored.get("identity") != (header["identity"] if "own_code" in stored else first_identity):
        raise InputError(f"{path} is from a run with other settings; {remedy}")
    if stored.get("precision", header["precision"]) != header["precision"]:
        raise InputError(f"{path} is from a run in {stored['precision']}; set JAX_ENABLE_X64 to match, or {remedy}")
    old, new = stored.get("own_code"), header["own_code"]
    if old and new and old["made_with"] == new["made_with"]:
        if old["digest"] != new["digest"]:
            raise InputError(f"{path} is from a run with other settings of your reward or other own code; {remedy}")
    elif new:
        warn(f"{path} is from other software, so your own code cannot be compared with it; if that changed, {remedy}")


def _own_code(env: Env, agent: Agent, state: Any, key: PRNGKeyArray) -> dict[str, str] | None:
    """If a step runs code of the user's, a digest of the step's program, which holds all that this code reads."""
    if not has_own_code((env, as_pytree(agent))):
        return None
    traced = jax.jit(lambda state, step, key: agent.update(env, state, step, key)).trace(state, jnp.int32(0), key)
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in constants_in(traced.jaxpr):
        digest.update(bytes_of(constant))
    return {"digest": digest.hexdigest(), "made_with": f"{numerics()}, {jax.default_backend()}"}


def _identity(env: Env, agent: Agent, key: PRNGKeyArray, as_first_written: bool = False) -> str:
    """A digest of the settings that differ from their defaults, so that a setting added later changes nothing.

    Checkpoints without `own_code` also have the names and attributes of the user's callables in it.
    """
    digest = hashlib.sha256(np.asarray(jax.random.key_data(key)).tobytes())

    def visit(value: Any) -> None:
        if isinstance(value, Opaque):
            if as_first_written:
                digest.update(b"_Opaquetarget")
                visit(_as_first_written(value.target))
        elif value is not unwrapped(value):
            visit(value.target)
        elif dataclasses.is_dataclass(value):
            digest.update(type(value).__name__.encode())
            for name, field in value.__dataclass_fields__.items():
                setting = getattr(value, name)
                if field.init and name in vars(value) and (isinstance(setting, ARRAYS) or setting != field.default):
                    digest.update(name.encode())
                    visit(setting)
        elif isinstance(value, tuple):
            for item in value:
                visit(item)
        elif isinstance(value, ARRAYS):
            digest.update(np.asarray(value).tobytes())
        elif not as_first_written and not jax.tree_util.all_leaves([value]):
            visit(tuple(jax.tree.leaves(value)))  # The text of a user's own pytree may hold an address.
        else:
            digest.update(str(getattr(value, "__qualname__", value)).encode())

    visit((env, agent))
    return digest.hexdigest()


def _as_first_written(target: Any) -> Any:
    described = (target, tuple(getattr(target, "__dict__", {}).items()))
    try:
        hash(described)
    except TypeError:
        return "as_pytree.<locals>.<lambda>"
    return described
