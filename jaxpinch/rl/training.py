"""The training loop that all agents share, and checkpoints with which it survives being killed."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.engine import as_pytree, checks, fresh_jit, has_own_code, loops, numerics
from jaxpinch.engine.programs import compiling
from jaxpinch.engine.records import Opaque, Transparent
from jaxpinch.engine.traces import bytes_of, constants_in
from jaxpinch.errors import InputError, warn
from jaxpinch.files.archives import fill_like, named_leaves, read_archive, write_archive
from jaxpinch.placement.method import Method
from .environment import Env
from .migrations import identity_as_stored, warn_of_old_rewards
from .policy import Policy

KIND, FORMAT_VERSION = "jaxpinch checkpoint", 1
ARRAYS = (jax.Array, np.ndarray, np.generic)


class Agent(Protocol):
    """What `train` takes. It may also have `check(env)`, and `environments`, the kinds it learns, or None for all."""

    @property
    def steps(self) -> int:
        """How many updates to make."""

    def init(self, env: Env, key: PRNGKeyArray) -> PyTree:
        """The first state, a pytree."""

    def update(
        self, env: Env, state: PyTree, step: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[PyTree, dict[str, Array]]:
        """The next state, and metrics that include "reward"."""

    def policy(self, env: Env, state: PyTree) -> Policy:
        """What has been learnt."""


class Training(NamedTuple):
    """A trained policy, and each of the agent's metrics at every step."""

    policy: Policy
    metrics: dict[str, Float[Array, " steps"]]


def train(env: Env, agent: Agent, key: PRNGKeyArray) -> Training:
    """Train `agent`, such as `DDPG()`, in one compiled loop. Returns the `policy` and each step's `metrics`.

    It is a pure function: `jax.vmap` it over keys, or over an agent's or a system's numbers.
    """
    state, key = begin(env, agent, key)
    state, metrics = advance(env, agent, state, key, jnp.int32(0), steps=agent.steps)
    return Training(agent.policy(env, state), metrics)


def begin(env: Env, agent: Agent, key: PRNGKeyArray) -> tuple[PyTree, PRNGKeyArray]:
    """The agent's first state, and the key for `advance`."""
    checks.instance("env", env, Env)
    if (kinds := getattr(agent, "environments", (Env,))) is not None and type(env) not in kinds:
        raise InputError(
            f"{type(agent).__name__} needs a jaxpinch.{' or '.join(kind.__name__ for kind in kinds)}, got "
            f"{type(env).__name__}. PPO also learns a MobileEnv, and ActorCritic any environment"
        )
    if hasattr(agent, "check") and not isinstance(agent, Method):  # A method's `check` is of a scene.
        agent.check(env)
    init_key, run_key = jax.random.split(checks.random_key(key))
    with compiling():
        return _init(env, as_pytree(agent), init_key), run_key


@fresh_jit
def _init(env: Env, agent: Agent, key: PRNGKeyArray) -> PyTree:
    return agent.init(env, key)


def advance(env: Env, agent: Agent, state: PyTree, key: PRNGKeyArray, first_step: Int[Array, ""], steps: int) -> PyTree:
    """Each step's key comes from its number, so a run may be cut anywhere and go on the same."""
    with compiling():
        return _advance(env, as_pytree(agent), state, key, first_step, steps=steps)


@functools.partial(fresh_jit, static_argnames=("steps",))
def _advance(
    env: Env, agent: Agent, state: PyTree, key: PRNGKeyArray, first_step: Int[Array, ""], steps: int
) -> PyTree:
    def one_step(state: PyTree, step: Int[Array, ""]) -> PyTree:
        return agent.update(env, state, step, jax.random.fold_in(key, step))

    return loops.scan(one_step, state, first_step + jnp.arange(steps, dtype=jnp.int32))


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
    identity = functools.partial(_identity, agent, key)
    header = {"identity": identity(env), "own_code": _own_code(env, agent, state, key)}
    header["precision"] = str(jax.dtypes.canonicalize_dtype(float))
    done, metrics = 0, dict[str, Any]()
    header["numerics"] = numerics()
    if path.exists() and (not overwrite or _has_header(path, header)):
        stored, arrays = read_archive(path, KIND, FORMAT_VERSION)
        _require_same_run(path, stored, header | {"identity": identity_as_stored(stored, env, identity)})
        warn_of_old_rewards(path, stored, env)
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


def _require_same_run(path: Path, stored: dict[str, Any], header: dict[str, Any]) -> None:
    remedy = "delete it or train into another folder"
    if stored.get("identity") != header["identity"]:
        raise InputError(f"{path} is from a run with other settings; {remedy}")
    if stored.get("precision", header["precision"]) != header["precision"]:
        raise InputError(f"{path} is from a run in {stored['precision']}; set JAX_ENABLE_X64 to match, or {remedy}")
    old, new = stored.get("own_code"), header["own_code"]
    if old and new and old["made_with"] == new["made_with"]:
        if old["digest"] != new["digest"]:
            raise InputError(f"{path} is from a run with other settings of your reward or other own code; {remedy}")
    elif new:
        warn(f"{path} is from other software, so your own code cannot be compared with it; if that changed, {remedy}")


def _own_code(env: Env, agent: Agent, state: PyTree, key: PRNGKeyArray) -> dict[str, str] | None:
    """If a step runs code of the user's, a digest of the step's program, which holds all that this code reads."""
    if not has_own_code((env, as_pytree(agent))):
        return None
    traced = jax.jit(lambda state, step, key: agent.update(env, state, step, key)).trace(state, jnp.int32(0), key)
    digest = hashlib.sha256(traced.lower().as_text().encode())
    for constant in constants_in(traced.jaxpr):
        digest.update(bytes_of(constant))
    return {"digest": digest.hexdigest(), "made_with": f"{numerics()}, {jax.default_backend()}"}


def _stand_in(value: object) -> object:
    """For what is no record, tuple or array. Own code has its own digest, and a pytree's text may be an address."""
    if isinstance(value, Opaque):
        return ()
    is_leaf = jax.tree_util.all_leaves([value])
    return str(getattr(value, "__qualname__", value)) if is_leaf else tuple(jax.tree.leaves(value))


def _identity(
    agent: Agent,
    key: PRNGKeyArray,
    env: Env,
    stand_in: Callable[[object], object] = _stand_in,
    counts: Callable[[dataclasses.Field[object]], bool] = lambda field: field.init,
) -> str:
    """A digest of the settings that differ from their defaults, so that a setting added later changes nothing."""
    digest = hashlib.sha256(np.asarray(jax.random.key_data(key)).tobytes())

    def visit(value: object) -> None:
        if isinstance(value, (str, *ARRAYS)):
            digest.update(np.asarray(value).tobytes() if isinstance(value, ARRAYS) else str(value).encode())
        elif isinstance(value, Transparent):
            visit(value.target)
        elif dataclasses.is_dataclass(value):
            visit(type(value).__name__)
            for name, field in value.__dataclass_fields__.items():
                setting = getattr(value, name)
                if counts(field) and name in vars(value) and (isinstance(setting, ARRAYS) or setting != field.default):
                    visit((name, setting))
        elif isinstance(value, tuple):
            for item in value:
                visit(item)
        else:
            visit(stand_in(value))

    visit((env, agent))
    return digest.hexdigest()
