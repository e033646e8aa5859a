"""The agent behind the shipped policy. It learns from the simulator's model and needs no critic."""

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxpinch.beamforming.linear import RZF, ZF
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError, warn
from jaxpinch.placement.sum_rate.rank_one import errors_without, sinr_with_each
from jaxpinch.radio.beliefs import believed_drop
from jaxpinch.radio.links import link_gains, on_waveguide, share_radiated_in_all
from jaxpinch.radio.rates import rate
from jaxpinch.rl.actors import SightlineActor
from jaxpinch.rl.environment import Env, reward_of
from jaxpinch.rl.networks import Learner, Weights, warm_up_and_cosine, with_weights
from jaxpinch.rl.policy import Policy
from jaxpinch.scene.system import error_sources

_CLIP = optax.clip_by_global_norm(1.0)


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

    steps: int = static(default=8000)
    envs: int = static(default=128)
    candidates: int = static(default=40)
    width: int = static(default=32)
    rounds: int = static(default=4)
    learning_rate: float = 3e-3
    entropy_weight: float = 0.5

    def __post_init__(self) -> None:
        checks.count_fields(self, "steps", "envs", "candidates", "width", "rounds", at_most=10**8)
        checks.number_fields(self, "learning_rate", above=0)
        checks.number_fields(self, "entropy_weight", at_least=0)

    def check(self, env: Env) -> None:
        """Warn of a beamformer that the MMSE beams of training do not resemble."""
        if env.objective is not None and env.objective.saves_power:
            raise InputError(
                f"Sightline trains at full power, so it cannot serve {type(env.objective).__name__}; use DDPG"
            )
        if error_sources(env.system):
            warn("Sightline trains on exact channels, so of the Uncertainty it sees only the believed users")
        if not isinstance(env.beamformer, WMMSE | RZF | ZF):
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
        actor, system, progress = self._actor(env), env.system, step / self.steps
        waveguides = jnp.arange(system.num_waveguides)

        def loss(weights: Weights, key: PRNGKeyArray) -> tuple[Float[Array, ""], Float[Array, ""]]:
            reset_key, choice_key = jax.random.split(key)
            _, drop = env.reset(reset_key)
            logs = jax.nn.log_softmax(
                with_weights(actor.build, weights)(actor.features(system, believed_drop(system, drop)))
            )
            chosen = jax.random.categorical(choice_key, jax.lax.stop_gradient(logs))
            antennas = on_waveguide(system, waveguides[:, None], actor.points_m(system))
            rows = link_gains(system, drop, antennas) * jnp.sqrt(
                system.transmit_snr * share_radiated_in_all(system) / env.num_users
            )
            goal = env.problem(drop, key).goal

            def rewards_along(waveguide: Int[Array, ""], options: Array) -> Float[Array, " C"]:
                sinr = sinr_with_each(errors_without(rows[:, waveguides, chosen].T, waveguide), options)
                return jax.vmap(lambda rates: reward_of(env.reward, goal, rates, goal.value(rates, jnp.ones(()))))(
                    rate(sinr).T
                )

            rewards = jax.vmap(rewards_along, (0, 1))(waveguides, rows).astype(jnp.float32)
            obtained = rewards[0, chosen[0]]
            bonus = jnp.float32(self.entropy_weight * (1 - progress)) * logs
            return -(jnp.exp(logs) * (rewards - obtained - bonus)).sum(), obtained

        def batch_loss(weights: Weights) -> tuple[Float[Array, ""], Float[Array, ""]]:
            losses, rewards = jax.vmap(loss, (None, 0))(weights, jax.random.split(key, self.envs))
            return losses.mean(), rewards.mean()

        (actor_loss, reward), gradient = jax.value_and_grad(batch_loss, has_aux=True)(state.weights)
        gradient, _ = _CLIP.update(gradient, _CLIP.init(gradient))
        schedule = warm_up_and_cosine(self.steps)(step)
        return state.descend(gradient, self.learning_rate * schedule), {"reward": reward, "actor_loss": actor_loss}

    def policy(self, env: Env, state: Learner) -> Policy:
        """The network, taking its likeliest points."""
        return Policy(state.weights, self._actor(env))

    def _actor(self, env: Env) -> SightlineActor:
        return SightlineActor(env.system.position_shape, env.num_users, self.candidates, self.width, self.rounds)
