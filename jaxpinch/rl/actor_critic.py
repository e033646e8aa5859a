"""An agent that sees observations and rewards, and nothing else. A test holds what this file may import."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.engine import Record, checks, loops
from jaxpinch.engine.own_code import is_own
from .networks import Learner, Weights, clipped, warm_up_and_cosine
from .observers import Observing
from .policy import ObservingActor, Policy

if TYPE_CHECKING:
    from .environment import Env

SAMPLED_RESETS = 256
MEMORY = 0.95
"""Of the running mean and spread that rewards are standardised by."""
CRITIC_WEIGHT = 0.5
MOST_ROAMING = 8


class _State(NamedTuple):
    learner: Learner
    reward_moments: Float[Array, "2"]


class _Samples(NamedTuple):
    """The axes are the episodes, their steps and the tries. Tries that all see the same share one observation."""

    observations: Float[Array, "... features"]
    choices: Int[Array, "... entries"]
    log_chances: Float[Array, "... entries"]
    advantages: Float[Array, "..."]
    returns: Float[Array, "..."]
    counts: Float[Array, "..."]


class ActorCritic(Record):
    """A clipped policy gradient that learns from observations and rewards alone, on any environment or a subclass.

    A step plays `episodes` whole episodes, each `tries` times with the same random draws. Tries are compared with each
    other, which takes out the luck of the drop. A subclass with several steps to an episode must say so in
    `episode_steps`. One with its own `reset` gets a dense network, and 65 levels for each entry of the action.

    Attributes:
        steps: Training steps.
        episodes: A step; by default 256 of one step each, or 32 longer ones.
        tries: Of each episode; by default 8 or 4.
        width: Of the network's layers.
        updates: Minibatches a step, which share out its samples.
        learning_rate: Adam's at its peak; it then falls along a cosine.
        discount: γ.
        trace_decay: λ of the advantages.
        clip: How far the chance of a choice may change in a step, as a share.
        entropy_weight: The bonus for spreading the choice, which falls to zero; by default 0.02 or 1 at first.
    """

    environments = None

    steps: int = checks.field(checks.count, 1200, at_most=10**8)
    episodes: int | None = checks.field(checks.count, None, at_most=10**8)
    tries: int | None = checks.field(checks.count, None, at_least=2, at_most=10**8)
    width: int = checks.field(checks.count, 32, at_most=2**14)
    updates: int = checks.field(checks.count, 4, at_most=10**8)
    learning_rate: float = checks.field(checks.number, 3e-3, above=0)
    discount: float = checks.field(checks.number, 0.95, at_least=0, at_most=1)
    trace_decay: float = checks.field(checks.number, 0.8, at_least=0, at_most=1)
    clip: float = checks.field(checks.number, 0.2, above=0)
    entropy_weight: float | None = checks.field(checks.number, None, at_least=0)

    def batch_shape(self, env: "Env") -> tuple[int, int, int]:
        """The episodes, their steps and the tries in one training step."""
        episodes, tries = (256, 8) if env.episode_steps == 1 else (32, 4)
        return self.episodes or episodes, env.episode_steps, self.tries or tries

    def check(self, env: "Env") -> None:
        """Refuse a subclass whose episodes go on past the one step that it states."""
        if env.episode_steps == 1 and is_own(type(env)):
            key, action = jax.random.key(0), jnp.zeros(env.reading.action_shape)
            done = jax.jit(lambda: env.step(key, env.reset(key)[1], action).done)()
            checks.require("done after one step", done, lambda done: done, "true, unless the class sets episode_steps")

    def init(self, env: "Env", key: PRNGKeyArray) -> _State:
        network_key, reset_key = jax.random.split(key)
        seen = jax.vmap(lambda key: env.reset(key)[0])(jax.random.split(reset_key, SAMPLED_RESETS))
        learner = Learner.create(self._actor(env).build, network_key)
        constants = env.describe(seen.astype(jnp.float32)).astype(jnp.float32)
        return _State(learner._replace(weights=learner.weights | {"constants": constants}), jnp.zeros(2, jnp.float32))

    def update(
        self, env: "Env", state: _State, step: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[_State, dict[str, Array]]:
        """Play, estimate the advantages, and improve the network."""
        actor, (episodes, length, _), (play_key, order_key) = (
            self._actor(env),
            self.batch_shape(env),
            jax.random.split(key),
        )
        play = jax.vmap(lambda key: self._play(env, actor, state.learner.weights, key))
        samples, rewards, values = play(jax.random.split(play_key, episodes))
        moments = jnp.stack([rewards.mean(where=samples.counts > 0), rewards.std(where=samples.counts > 0)])
        mean, spread = smoothed = jnp.where(step == 0, moments, MEMORY * state.reward_moments + (1 - MEMORY) * moments)
        samples = self._with_advantages(samples, (rewards - mean) / (spread + 1e-30), values)
        samples = jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), samples)
        rate = self.learning_rate * warm_up_and_cosine(self.steps)(step)
        # Over several steps, a better way may lie beyond some worse ones, so it explores widely and then soon settles.
        usual, left = (0.02, 1 - step / self.steps) if length == 1 else (1.0, (1 - step / self.steps) ** 3)
        entropy_weight = jnp.asarray(
            left * (usual if self.entropy_weight is None else self.entropy_weight), jnp.float32
        )

        def improve(learner: Learner, rows: Int[Array, " batch"]) -> tuple[Learner, dict[str, Array]]:
            batch = jax.tree.map(lambda leaf: leaf[rows], samples)
            slope, losses = jax.grad(self._loss, has_aux=True)(learner.weights, actor, batch, entropy_weight)
            return learner.descend(clipped(slope), rate), losses

        order = jax.random.permutation(order_key, episodes * length)
        learner, losses = loops.scan(
            improve, state.learner, jnp.resize(order, (self.updates, -(-len(order) // self.updates)))
        )
        return _State(learner, smoothed), jax.tree.map(jnp.mean, losses) | {"reward": moments[0]}

    def policy(self, env: "Env", state: _State) -> Policy:
        """The network, taking its likeliest options."""
        return Policy(state.learner.weights, self._actor(env))

    def _actor(self, env: "Env") -> Observing:
        return ObservingActor(**dataclasses.asdict(env.reading), width=self.width)

    def _play(self, env: "Env", actor: Observing, weights: Weights, key: PRNGKeyArray) -> tuple[_Samples, Array, Array]:
        """One episode's tries: their samples, their rewards, and the values before each step and after the last."""
        _, length, tries = self.batch_shape(env)

        def one_step(now: PyTree, index: Int[Array, ""]) -> tuple[PyTree, PyTree]:
            (observations, states, goes_on), (choice_key, step_key) = now, jax.random.split(keys[1 + index])
            seen = observations[: 1 if length == 1 else tries]
            logits, options, values = actor.scores(weights, seen)
            choices = jax.random.categorical(choice_key, logits, shape=(tries, logits.shape[1])).astype(jnp.int32)
            held = jax.random.randint(keys[-2], choices.shape[1:], 0, logits.shape[2], jnp.int32)
            choices = jnp.where(index < roaming, held, choices)
            actions = _chosen(options, choices).reshape(tries, *actor.action_shape)
            step = jax.vmap(env.step, (None, 0, 0))(step_key, states, actions)
            counts = (goes_on & (index >= roaming)).astype(jnp.float32)
            sample = _Samples(seen, choices, _chosen(jax.nn.log_softmax(logits), choices), counts, counts, counts)
            later = (step.observation.astype(jnp.float32), step.state, goes_on & ~step.done)
            return later, (sample, step.reward.astype(jnp.float32), values * goes_on)

        keys = jax.random.split(key, 3 + length)
        # Half the episodes first hold a random choice for a while, to meet states that the policy would never reach.
        roaming = jax.random.randint(keys[-1], (), -(most := min(length // 4, MOST_ROAMING)), most + 1)
        observation, state = env.reset(keys[0])
        first = jax.tree.map(
            lambda leaf: jax.lax.broadcast(leaf, (tries,)), (observation.astype(jnp.float32), state, True)
        )
        (observations, _, _), (samples, rewards, values) = loops.scan(one_step, first, jnp.arange(length))
        # An episode of several steps is only cut off at its last one.
        after = actor.scores(weights, observations).value * samples.counts[-1] if length > 1 else 0 * values[-1]
        return samples, rewards, jnp.vstack([values, after])

    def _with_advantages(self, samples: _Samples, rewards: Array, values: Array) -> _Samples:
        """The network's value is the mean reward to come."""
        discount, decay = jnp.float32(self.discount * (rewards.shape[1] > 1)), jnp.float32(self.trace_decay)
        horizon = 1 / (1.01 - discount)
        surprises = (rewards + horizon * (discount * values[:, 1:] - values[:, :-1])) * samples.counts

        def earlier(later: Array, surprise: Array) -> tuple[Array, Array]:
            return (surprise + discount * decay * later,) * 2

        advantages = loops.scan(earlier, 0 * surprises[:, 0], surprises.swapaxes(0, 1), reverse=True)[1].swapaxes(0, 1)
        leads = advantages - advantages.mean(axis=2, keepdims=True)
        return samples._replace(advantages=leads / (leads.std() + 1e-6), returns=values[:, :-1] + advantages / horizon)

    def _loss(self, weights: Weights, actor: Observing, batch: _Samples, entropy_weight: Array) -> tuple[Array, PyTree]:
        logits, _, values = actor.scores(weights, batch.observations)
        logs, clip, advantages = jax.nn.log_softmax(logits), jnp.float32(self.clip), batch.advantages[..., None]
        ratios = jnp.exp(_chosen(logs, batch.choices) - batch.log_chances)
        gains = jnp.minimum(ratios * advantages, jnp.clip(ratios, 1 - clip, 1 + clip) * advantages)
        gains -= entropy_weight * (jnp.exp(logs) * logs).sum(axis=-1)
        actor_loss = -(gains.sum(axis=-1) * batch.counts).mean()
        critic_loss = ((values - batch.returns) ** 2 * batch.counts).mean()
        return actor_loss + CRITIC_WEIGHT * critic_loss, {"actor_loss": actor_loss, "critic_loss": critic_loss}


def _chosen(by_option: Float[Array, "... options"], choices: Int[Array, "..."]) -> Float[Array, "..."]:
    return jnp.take_along_axis(by_option, choices[..., None], axis=-1)[..., 0]
