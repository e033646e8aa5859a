"""Proximal policy optimisation, for episodes of any length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.engine import Record, checks, loops, static
from jaxpinch.errors import InputError
from .actors import SUMMARY_FEATURES, Decision, SteeringActor
from .environment import Env
from .mobile_environment import MobileEnv
from .networks import MLP, Learner, Weights, clipped, layer_sizes, warm_up_and_cosine, with_weights
from .policy import Policy


class _State(NamedTuple):
    actor: Learner
    critic: Learner
    mean: Float[Array, " summary"]
    std: Float[Array, " summary"]


class _Samples(NamedTuple):
    decisions: Decision
    log_chances: Float[Array, "n K"]
    advantages: Float[Array, " n"]
    returns: Float[Array, " n"]


class PPO(Record):
    """A clipped policy gradient with generalised advantages, for `MobileEnv` and `Env`.

    The actor moves one antenna after another to one of `points` within its reach. It reads each point's channel, the
    reward that MMSE beams would have there, and where along the waveguide the users are served better. A step plays
    `envs` whole episodes.

    Attributes:
        steps: Training steps.
        envs: Episodes a step.
        points: Positions within reach to choose from; an odd number, so that one stays put.
        hidden: Layer sizes of both networks.
        updates: Minibatches a step, each a random quarter of its samples.
        learning_rate: Adam's at its peak; it then falls along a cosine.
        discount: γ.
        trace_decay: λ of the advantages.
        clip: How far the chance of a choice may change in a step, as a share.
        entropy_weight: The bonus for spreading the choice.
    """

    environments = (Env, MobileEnv)

    steps: int = checks.field(checks.count, 300, at_most=10**8)
    envs: int = checks.field(checks.count, 64, at_most=10**8)
    points: int = checks.field(checks.count, 13, at_most=10**8)
    hidden: tuple[int, ...] = static(default=(32, 32))
    updates: int = checks.field(checks.count, 8, at_most=10**8)
    learning_rate: float = checks.field(checks.number, 3e-3, above=0)
    discount: float = checks.field(checks.number, 0.95, at_least=0, at_most=1)
    trace_decay: float = checks.field(checks.number, 0.8, at_least=0, at_most=1)
    clip: float = checks.field(checks.number, 0.2, above=0)
    entropy_weight: float = checks.field(checks.number, 0.003, at_least=0, at_most=1)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.set_checked(hidden=layer_sizes(self.hidden))
        if self.points % 2 == 0 or self.points < 3:
            raise InputError(f"points must be odd and at least 3, got {self.points}")

    def check(self, env: Env) -> None:
        """Refuse several antennas on a waveguide."""
        self._actor.check(env.system, None)

    def init(self, env: Env, key: PRNGKeyArray) -> _State:
        """Fresh networks."""
        actor_key, critic_key = jax.random.split(key)
        zeros = jnp.zeros(SUMMARY_FEATURES + 1, jnp.float32)
        return _State(
            Learner.create(self._actor.build, actor_key), Learner.create(self._critic, critic_key), zeros, zeros
        )

    def update(
        self, env: Env, state: _State, step: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[_State, dict[str, Array]]:
        """Play, estimate the advantages, and improve both networks."""
        play_key, batch_key = jax.random.split(key)
        keys = jax.random.split(play_key, self.envs)
        decisions, rewards = jax.vmap(lambda key: self._play(env, state.actor.weights, key), out_axes=1)(keys)
        # The critic's inputs and the rewards are standardised by the first episodes, so any objective's unit will do.
        # It sees what the first antenna saw, as the others' views depend on the action.
        seen = jnp.concatenate([decisions.summary[:, :, 0], rewards[..., None]], axis=-1)
        mean = jnp.where(step == 0, seen.mean(axis=(0, 1)), state.mean)
        std = jnp.where(step == 0, seen.std(axis=(0, 1)) + 1e-6, state.std)
        seen = (seen - mean) / std
        decisions = decisions._replace(summary=seen[..., :-1])
        discount = self.discount if isinstance(env, MobileEnv) else 0.0
        values = self._values(state.critic.weights, decisions, discount)
        advantages = _advantages(seen[..., -1], values, jnp.float32(discount), jnp.float32(self.trace_decay))
        log_chances = _of_choices(
            jax.nn.log_softmax(self._actor.logits(state.actor.weights, decisions.features)), decisions
        )
        samples = _Samples(
            decisions, log_chances, (advantages - advantages.mean()) / (advantages.std() + 1e-6), advantages + values
        )
        samples = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), samples)
        learning_rate = self.learning_rate * warm_up_and_cosine(self.steps)(step)

        def improve(learners: tuple[Learner, Learner], rows: Int[Array, " batch"]) -> PyTree:
            (actor, critic), batch = learners, jax.tree.map(lambda leaf: leaf[rows], samples)
            actor_loss, actor_slope = jax.value_and_grad(self._actor_loss)(actor.weights, batch)
            critic_loss, critic_slope = jax.value_and_grad(
                lambda weights: ((self._values(weights, batch.decisions, discount) - batch.returns) ** 2).mean()
            )(critic.weights)
            actor = actor.descend(clipped(actor_slope), learning_rate)
            critic = critic.descend(clipped(critic_slope), learning_rate)
            return (actor, critic), {"actor_loss": actor_loss, "critic_loss": critic_loss}

        batches = jax.random.randint(batch_key, (self.updates, -(-rewards.size // 4)), 0, rewards.size)
        learners, losses = loops.scan(improve, (state.actor, state.critic), batches)
        return _State(learners[0], learners[1], mean, std), jax.tree.map(jnp.mean, losses) | {"reward": rewards.mean()}

    def policy(self, env: Env, state: _State) -> Policy:
        """The actor, taking its likeliest points."""
        return Policy(state.actor.weights, self._actor)

    def _play(self, env: Env, weights: Weights, key: PRNGKeyArray) -> tuple[Decision, Float[Array, " T"]]:
        def one_step(episode: PyTree, key: PRNGKeyArray) -> PyTree:
            choice_key, step_key = jax.random.split(key)

            def sample(waveguide: Array, features: Array) -> Array:
                return jax.random.categorical(
                    jax.random.fold_in(choice_key, waveguide), self._actor.logits(weights, features)
                )

            action, decisions = self._actor.steer(env.problem(episode, step_key).believed(choice_key), sample)
            step = env.step(step_key, episode, action)
            return step.state, (decisions, step.reward.astype(jnp.float32))

        keys = jax.random.split(key, 1 + (env.motion.steps if isinstance(env, MobileEnv) else 1))
        return loops.scan(one_step, env.reset(keys[0])[1], keys[1:])[1]

    def _actor_loss(self, weights: Weights, batch: _Samples) -> Float[Array, ""]:
        logs = jax.nn.log_softmax(self._actor.logits(weights, batch.decisions.features))
        ratios, advantages = jnp.exp(_of_choices(logs, batch.decisions) - batch.log_chances), batch.advantages[:, None]
        clip = jnp.float32(self.clip)
        gains = jnp.minimum(ratios * advantages, jnp.clip(ratios, 1 - clip, 1 + clip) * advantages)
        return -gains.mean() + jnp.float32(self.entropy_weight) * (jnp.exp(logs) * logs).sum(axis=-1).mean()

    def _values(self, weights: Weights, decisions: Decision, discount: float) -> Float[Array, "..."]:
        """The network gives the mean reward to come."""
        return with_weights(self._critic, weights)(decisions.summary)[..., 0] / jnp.float32(1.01 - discount)

    @property
    def _actor(self) -> SteeringActor:
        return SteeringActor(self.points, self.hidden)

    def _critic(self, rngs: nnx.Rngs) -> MLP:
        return MLP((SUMMARY_FEATURES, *self.hidden, 1), rngs, last_scale=0.1)


def _of_choices(logs: Float[Array, "... points"], decisions: Decision) -> Float[Array, "..."]:
    return jnp.take_along_axis(logs, decisions.choice[..., None], axis=-1)[..., 0]


def _advantages(rewards: Float[Array, "T n"], values: Float[Array, "T n"], discount: Array, decay: Array) -> Array:
    """A walk is only cut off, so its last value stands for the one after it."""
    surprises = rewards + discount * jnp.concatenate([values[1:], values[-1:]]) - values

    def earlier(later: Array, surprise: Array) -> tuple[Array, Array]:
        return (surprise + discount * decay * later,) * 2

    return loops.scan(earlier, jnp.zeros_like(values[0]), surprises, reverse=True)[1]
