"""Trained policies, and their files."""

import dataclasses
import json
import os
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxpinch.engine import checks, static
from jaxpinch.errors import InputError
from jaxpinch.files.archives import fill_like, read_archive, write_archive
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.scene import Drops, System
from .actors import DenseActor, ObservingActor, SightlineActor, SteeringActor
from .networks import Weights, initial_weights

KIND, FORMAT_VERSION = "jaxpinch policy", 2
ACTORS = {"dense": DenseActor, "sightline": SightlineActor, "steering": SteeringActor, "observing": ObservingActor}
SHIPPED = ("default", "general", "mobile", "placement", "queues")
WORKING_BYTES = 2**17


class Policy(Method):
    """A trained network that places antennas. Give it to `solve`, `rollout` or `Env.act` as the method.

    Attributes:
        weights: Arrays by name.
        actor: The network's kind and sizes.
        provenance: How it was trained, as JSON.
    """

    weights: Weights
    actor: Any = static()
    provenance: str = static(default="{}")

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Float[Array, "K ..."]:
        return self.actor.positions(self.weights, problem)

    @property
    def plans_within_reach(self) -> bool:  # type: ignore[override]
        return isinstance(self.actor, SteeringActor) or getattr(self.actor, "moves", False)

    def act(self, observations: ArrayLike) -> Array:
        """The actions for one observation or any batch of them, as an environment or Gymnasium gives them."""
        if not isinstance(self.actor, ObservingActor):
            raise InputError("this policy needs more than an observation; pass it to env.act or to solve")
        observations = checks.array("observations", observations)
        if observations.shape[-1:] != (size := self.actor.observation_size,):
            raise InputError(f"the policy reads observations of {size} numbers, got shape {observations.shape}")
        return self.actor.act(self.weights, observations)

    def __repr__(self) -> str:
        return f"Policy({self.actor})"

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a scene that the policy cannot read, and name what differs."""
        self.actor.check(system, drops)

    def working_bytes(self, system: System, drops: Drops) -> int:
        return WORKING_BYTES

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an `.npz` file that `load_policy` reads."""
        kind = next(name for name, actor in ACTORS.items() if isinstance(self.actor, actor))
        header = {"actor": kind, "settings": dataclasses.asdict(self.actor), "provenance": json.loads(self.provenance)}
        _rebuild(header, self.weights, Path(path))
        write_archive(Path(path), KIND, FORMAT_VERSION, header, self.weights)


def load_policy(path: str | os.PathLike[str]) -> Policy:
    """Read a saved policy, or a shipped one.

    "general" is for any numbers of waveguides and users, "default" for four of each, and "mobile" for walking users
    and antennas of limited speed. These read the simulator. "placement" and "queues" read only the observations of
    `Placement-v0` and `Queues-v0`.
    """
    if path in SHIPPED:
        with resources.as_file(resources.files("jaxpinch.rl") / f"{path}_policy.npz") as shipped:
            return load_policy(shipped)
    return _rebuild(*read_archive(Path(path), KIND, FORMAT_VERSION), Path(path))


def _rebuild(header: dict[str, Any], weights: dict[str, Any], source: Path) -> Policy:
    try:
        settings = {name: tuple(x) if isinstance(x, list) else x for name, x in header["settings"].items()}
        actor = ACTORS[header["actor"]](**settings)
        template = jax.eval_shape(lambda: initial_weights(actor.build, jax.random.key(0)))
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{source} has settings that describe no known network: {error!r}") from None
    policy = Policy(fill_like(template, weights, source), actor, json.dumps(header.get("provenance", {})))
    if not all(np.isfinite(values).all() for values in weights.values()):
        raise InputError(f"{source} has weights that are not finite; the training diverged")
    return policy
