"""The training loop that all agents share."""

import functools
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.engine import as_pytree, checks, fresh_jit, loops
from jaxpinch.engine.programs import compiling
from jaxpinch.errors import InputError
from jaxpinch.placement.method import Method
from .environment import Env
from .policy import Policy


class Agent(Protocol):
    """What `train` takes. It may also have `check(env)`, and `environments`, the kinds it learns if not just `Env`."""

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
    if type(env) not in (kinds := getattr(agent, "environments", (Env,))):
        raise InputError(
            f"{type(agent).__name__} needs a jaxpinch.{' or '.join(kind.__name__ for kind in kinds)}, got "
            f"{type(env).__name__}. DDPG and Sightline are one-step learners; PPO also learns a MobileEnv"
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
