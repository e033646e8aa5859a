"""The agents behind the policies "default" and "general". They learn from the simulator's model and need no critic."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.beamforming.linear import traits_of
from jaxpinch.beamforming.serving import resolve_beamformer
from jaxpinch.channels import believed_drop, on_waveguide
from jaxpinch.engine import Record, checks, static
from jaxpinch.errors import InputError, warn
from jaxpinch.objectives import resolve_objective
from jaxpinch.placement.search.update import equal_power_rows, rates_with_each
from jaxpinch.scene import RandomLayout, error_sources
from .actors import SightlineActor
from .environment import Env
from .networks import Learner, SightlineNetwork, Weights, clipped, warm_up_and_cosine, with_weights
from .policy import Policy
from .rewards import rewards_at_full_power

ROOM_SPREAD = 1.8
PILLAR_SPREAD = 2.2
"""Each side of the room, and the pillars' radius, is the environment's times or over at most this."""


class Sightline(Record):
    """Policy gradient for a network that reads line of sight along each waveguide.

    In each drop it samples a point for every antenna, then works out the reward of moving each one
    to every other point, with MMSE beams of equal power in place of the environment's beamformer.

    Attributes:
        steps: Training steps.
        envs: Fresh drops a step.
        candidates: Points on each waveguide.
        width: Features of a token.
        rounds: Layers of the network.
        learning_rate: Adam's at its peak; it then falls along a cosine.
        entropy_weight: The bonus for spreading the choice, in bit/s/Hz a nat; it falls to zero.
    """

    steps: int = checks.field(checks.count, 8000, at_most=10**8)
    envs: int = checks.field(checks.count, 128, at_most=10**8)
    candidates: int = checks.field(checks.count, 40, at_most=10**8)
    width: int = checks.field(checks.count, 32, at_most=10**8)
    rounds: int = checks.field(checks.count, 4, at_most=10**8)
    learning_rate: float = checks.field(checks.number, 3e-3, above=0)
    entropy_weight: float = checks.field(checks.number, 0.5, at_least=0)

    def check(self, env: Env) -> None:
        """Warn of a beamformer that the MMSE beams of training do not resemble."""
        if (objective := resolve_objective(env.objective)) is not None and objective.saves_power:
            raise InputError(
                f"Sightline trains at full power, so it cannot serve {type(env.objective).__name__}; use DDPG"
            )
        if error_sources(env.system):
            warn("Sightline trains on exact channels, so of the Uncertainty it sees only the believed users")
        if traits_of(resolve_beamformer(env.beamformer)).beams == "other":
            warn(f"Sightline trains on MMSE beams, so it ignores the beamformer {env.beamformer!r}; DDPG uses it")

    def init(self, env: Env, key: PRNGKeyArray) -> Learner:
        """A fresh network."""
        if env.system.antennas_per_waveguide > 1:
            raise InputError("Sightline handles one antenna on a waveguide; use DDPG for several")
        return Learner.create(self._actor(env).build, key)

    def update(
        self, env: Env, state: Learner, step: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[Learner, dict[str, Array]]:
        """One gradient step on fresh drops."""
        entropy_weight = jnp.float32(self.entropy_weight * (1 - step / self.steps))

        def mean_loss(weights: Weights) -> tuple[Float[Array, ""], Float[Array, ""]]:
            network = with_weights(self._actor(env).build, weights)
            losses, rewards = self._play(env, key, functools.partial(self._loss, network, entropy_weight))
            return losses.mean(), rewards.mean()

        (actor_loss, reward), gradient = jax.value_and_grad(mean_loss, has_aux=True)(state.weights)
        learning_rate = self.learning_rate * warm_up_and_cosine(self.steps)(step)
        return state.descend(clipped(gradient), learning_rate), {"reward": reward, "actor_loss": actor_loss}

    def _play(self, env: Env, key: PRNGKeyArray, loss: Callable[[Env, PRNGKeyArray], PyTree]) -> PyTree:
        return jax.vmap(lambda key: loss(env, key))(jax.random.split(key, self.envs))

    def _loss(
        self, network: SightlineNetwork, entropy_weight: Array, env: Env, key: PRNGKeyArray
    ) -> tuple[Array, Array]:
        """In one drop, and the reward of the sampled points."""
        actor, system, waveguides = self._actor(env), env.system, jnp.arange(env.system.num_waveguides)
        reset_key, choice_key = jax.random.split(key)
        problem = env.problem(env.reset(reset_key)[1], key)
        logs = jax.nn.log_softmax(network(actor.features(system, believed_drop(system, problem.drop))))
        chosen = jax.random.categorical(choice_key, jax.lax.stop_gradient(logs))
        rows = equal_power_rows(problem, on_waveguide(system, waveguides[:, None], actor.points_m(system)))

        def rewards_along(waveguide: Int[Array, ""], options: Array) -> Float[Array, " C"]:
            rates, _ = rates_with_each(rows[:, waveguides, chosen].T, waveguide, options)
            return rewards_at_full_power(env.reward, problem.goal, rates)

        rewards = jax.vmap(rewards_along, (0, 1))(waveguides, rows).astype(jnp.float32)
        obtained = rewards[0, chosen[0]]
        return -(jnp.exp(logs) * (rewards - obtained - entropy_weight * logs)).sum(), obtained

    def policy(self, env: Env, state: Learner) -> Policy:
        """The network, taking its likeliest points."""
        return Policy(state.weights, self._actor(env))

    def _actor(self, env: Env) -> SightlineActor:
        return SightlineActor(env.system.position_shape, env.num_users, self.candidates, self.width, self.rounds)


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

    def _play(self, env: Env, key: PRNGKeyArray, loss: Callable[[Env, PRNGKeyArray], PyTree]) -> PyTree:
        def play(size: tuple[int, int], key: PRNGKeyArray) -> PyTree:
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
