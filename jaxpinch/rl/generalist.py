"""The agent behind the policy "general"."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.engine.records import static
from jaxpinch.errors import InputError
from jaxpinch.rl.actors import SightlineActor
from jaxpinch.rl.environment import Env
from jaxpinch.rl.networks import Learner
from jaxpinch.rl.policy import Policy
from jaxpinch.rl.sightline import Sightline
from jaxpinch.scene.layouts import RandomLayout

ROOM_SPREAD = 1.8
PILLAR_SPREAD = 2.2
"""Each side of the room, and the pillars' radius, is the environment's times or over at most this."""


class Generalist(Sightline):
    """`Sightline` over many sizes at once, in rooms and among pillars that are scaled at random.

    Its policy takes any numbers of waveguides and users, and chooses among twice the `candidates` of its training.

    Attributes:
        sizes: The pairs of K and M to train on, in place of the environment's. Each has `envs` drops a step.
    """

    steps: int = static(default=5000)
    envs: int = static(default=24)
    candidates: int = static(default=32)
    sizes: tuple[tuple[int, int], ...] = static(default=((2, 2), (4, 4), (6, 6), (5, 2)))

    def __post_init__(self) -> None:
        super().__post_init__()
        if checks.array("sizes", self.sizes).shape[1:] != (2,):
            raise InputError(f"sizes must be a list of pairs of K and M, got {self.sizes!r}")
        self.set_checked(sizes=tuple(tuple(checks.count("sizes", count) for count in pair) for pair in self.sizes))

    def check(self, env: Env) -> None:
        """Refuse an environment that cannot be resized."""
        super().check(env)
        fixed = (env.drops, env.region, env.system.waveguides, env.system.waveguide_y_m)
        if not isinstance(env.layout, RandomLayout) or any(part is not None for part in fixed):
            raise InputError("Generalist resizes the room, so it needs a RandomLayout and default waveguides and users")

    def _play(self, env: Env, key: PRNGKeyArray, loss: Callable[[Env, PRNGKeyArray], Any]) -> Any:
        def play(size: tuple[int, int], key: PRNGKeyArray) -> Any:
            scale_key, drop_key = jax.random.split(key)
            spreads = jnp.array([ROOM_SPREAD] * 3 + [PILLAR_SPREAD])
            length, width, height, radius = spreads ** jax.random.uniform(scale_key, (4,), minval=-1)
            system = env.system.replace_unchecked(
                num_waveguides=size[0],
                length_m=env.system.length_m * length,
                width_m=env.system.width_m * width,
                height_m=env.system.height_m * height,
            )
            layout: Any = env.layout
            layout = layout.replace_unchecked(radius_m=layout.radius_m * radius * jnp.minimum(length, width))
            return loss(env.replace_unchecked(system=system, num_users=size[1], layout=layout), drop_key)

        keys = jax.random.split(key, (len(self.sizes), self.envs))
        results = [
            jax.vmap(lambda key, size=size: play(size, key))(row) for size, row in zip(self.sizes, keys, strict=True)
        ]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *results)

    def policy(self, env: Env, state: Learner) -> Policy:
        """The network, for any counts."""
        return Policy(state.weights, SightlineActor(None, None, 2 * self.candidates, self.width, self.rounds))
