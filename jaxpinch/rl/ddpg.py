"""The paper's DDPG: as an agent, and read as an optimiser of one scene."""

import itertools
import math
from typing import NamedTuple, NoReturn

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.channels import believed_drop, placement_bytes
from jaxpinch.engine import Best, checks, loops, static
from jaxpinch.errors import InputError
from jaxpinch.objectives import Objective
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.scene import Drops, System, make_legal
from .actors import DenseActor
from .environment import Env
from .networks import MLP, Builder, Learner, Weights, layer_sizes, with_weights
from .observations import describe_obstacles, observe
from .policy import Policy
from .rewards import PenalizedSumRate, reward_of
from .training import train


class Experience(NamedTuple):
    features: Float[Array, "rows features"]
    actions: Float[Array, "rows antennas"]
    rewards: Float[Array, " rows"]


class _State(NamedTuple):
    actor: Learner
    critic: Learner
    replay: Experience
    reward_mean: Float[Array, ""]
    reward_std: Float[Array, ""]


class DDPG(Method):
    """An actor, and a critic that regresses on the immediate reward, so there are no target networks.

    Give it to `train` to learn from an `Env`, or to `solve` to learn from the drops being solved.
    A step plays `envs` episodes and makes one update of each network.

    Attributes:
        steps: Training steps.
        hidden: Layer sizes of both networks.
        learning_rate: Adam's, for both.
        first_noise: Standard deviation of the exploration noise on tanh(u) at the start.
        last_noise: The same at the end; it falls linearly.
        envs: Episodes a step.
        batch_size: Replayed episodes an update.
        buffer_size: Episodes kept for replay.
        order_users: Sort users by y before the networks see them. The paper does not.
    """

    steps: int = checks.field(checks.count, 40_000, at_most=10**8)
    hidden: tuple[int, ...] = static(default=(256, 256))
    learning_rate: float = checks.field(checks.number, 1e-4, above=0)
    first_noise: float = checks.field(checks.number, 0.5, at_least=0)
    last_noise: float = checks.field(checks.number, 0.1, at_least=0)
    envs: int = checks.field(checks.count, 64, at_most=10**8)
    batch_size: int = checks.field(checks.count, 128, at_most=10**8)
    buffer_size: int = checks.field(checks.count, 65_536, at_most=10**8)
    order_users: bool = checks.field(checks.flag, False)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.set_checked(hidden=layer_sizes(self.hidden))
        checks.count("buffer_size", self.buffer_size, at_least=self.envs)

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> NoReturn:
        raise InputError("DDPG must be trained first: pass it to solve, or pass the policy from train")

    def fit(
        self,
        system: System,
        drops: Drops,
        beamformer: Beamformer,
        key: PRNGKeyArray,
        objective: Objective | None = None,
    ) -> Policy:
        """Train on these drops alone. `solve` calls this."""
        return train(Env(system, beamformer=beamformer, drops=drops, objective=objective), self, key).policy

    def init(self, env: Env, key: PRNGKeyArray) -> _State:
        """Fresh networks and an empty buffer."""
        return self.first_state(self._actor(env), key, env.observation_size)

    def update(
        self, env: Env, state: _State, step: Int[Array, ""], key: PRNGKeyArray
    ) -> tuple[_State, dict[str, Array]]:
        """Play, remember, and update the critic and then the actor."""
        actor = self._actor(env)
        play_key, replay_key = jax.random.split(key)

        def play(key: PRNGKeyArray) -> Experience:
            reset_key, noise_key, step_key = jax.random.split(key, 3)
            _, drop = env.reset(reset_key)
            features = actor.features(env.system, believed_drop(env.system, drop))
            action = self.explore(actor, state, features, step, noise_key)
            reward = env.step(step_key, drop, actor.to_metres(env.system, action)).reward
            return Experience(features, action, reward.astype(jnp.float32))

        return self.learn(actor, state, jax.vmap(play)(jax.random.split(play_key, self.envs)), step, replay_key)

    def first_state(self, actor: DenseActor, key: PRNGKeyArray, stored_features: int) -> _State:
        actor_key, critic_key = jax.random.split(key)
        rows = self.buffer_size // self.envs * self.envs
        shapes = ((rows, stored_features), (rows, math.prod(actor.position_shape)), (rows,))
        replay = Experience(*(jnp.zeros(shape, jnp.float32) for shape in shapes))
        networks = Learner.create(actor.build, actor_key), Learner.create(self._critic(actor), critic_key)
        return _State(*networks, replay, jnp.float32(0), jnp.float32(1))

    def explore(
        self, actor: DenseActor, state: _State, features: Array, step: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, " antennas"]:
        action = actor.act(state.actor.weights, features)
        noise = jnp.float32(self.first_noise + (self.last_noise - self.first_noise) * step / self.steps)
        return jnp.clip(action + noise * jax.random.normal(key, action.shape, jnp.float32), -1, 1)

    def learn(
        self,
        actor: DenseActor,
        state: _State,
        played: Experience,
        step: Int[Array, ""],
        key: PRNGKeyArray,
        scene: Float[Array, " features"] | None = None,
    ) -> tuple[_State, dict[str, Array]]:
        # Where all episodes are in one `scene`, its features are not stored, and the actor sees them once.
        def value(weights: Weights, features: Array, actions: Array) -> Array:
            inputs = jnp.hstack([jnp.broadcast_to(features, (len(actions), features.shape[1])), actions])
            return with_weights(self._critic(actor), weights)(inputs)[:, 0]

        # The critic's target is standardised by the first episodes. Rewards are near 80, and at this
        # learning rate the critic would spend thousands of steps on that offset.
        mean = jnp.where(step == 0, played.rewards.mean(), state.reward_mean)
        std = jnp.where(step == 0, jnp.maximum(played.rewards.std(), 0.1), state.reward_std)
        slots = self.buffer_size // self.envs
        replay = jax.tree.map(
            lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, step % slots * self.envs, 0),
            state.replay,
            played,
        )
        rows = jax.random.randint(key, (self.batch_size,), 0, jnp.minimum(step + 1, slots) * self.envs)
        features, actions, rewards = jax.tree.map(lambda column: column[rows], replay)
        features = features if scene is None else scene[None]

        critic_loss, gradient = jax.value_and_grad(
            lambda weights: ((value(weights, features, actions) - (rewards - mean) / std) ** 2).mean()
        )(state.critic.weights)
        critic = state.critic.descend(gradient, self.learning_rate)
        actor_loss, gradient = jax.value_and_grad(
            lambda weights: -value(critic.weights, features, actor.act(weights, features)).mean()
        )(state.actor.weights)
        metrics = {"reward": played.rewards.mean(), "critic_loss": critic_loss, "actor_loss": actor_loss}
        return _State(state.actor.descend(gradient, self.learning_rate), critic, replay, mean, std), metrics

    def policy(self, env: Env, state: _State) -> Policy:
        """The actor, without noise."""
        return Policy(state.actor.weights, self._actor(env))

    def _actor(self, env: Env) -> DenseActor:
        observation, drop = jax.eval_shape(lambda env: env.reset(jax.random.key(0)), env)
        counts = (env.system.position_shape, env.num_users, observation.size)
        return DenseActor(*counts, self.hidden, self.order_users, describe_obstacles(drop.obstacles))

    def _critic(self, actor: DenseActor) -> Builder:
        def build(rngs: nnx.Rngs) -> MLP:
            return MLP((actor.observation_size + math.prod(actor.position_shape), *self.hidden, 1), rngs)

        return build


class DDPGSolver(Method):
    """Train a fresh agent on each drop alone, and return the best placement that it visited.

    The agent is `DDPG` with the paper's reward, and scores `steps` × `envs` placements. Feasible ranks above
    infeasible. `RandomSearch` with as many evaluations shows what the learning adds.

    Attributes:
        steps: Training steps.
        hidden: Layer sizes of both networks.
        learning_rate: Adam's, for both.
        first_noise: Standard deviation of the exploration noise on tanh(u) at the start.
        last_noise: The same at the end; it falls linearly.
        envs: Placements tried in a step.
        batch_size: Replayed placements an update.
    """

    steps: int = static(default=500)
    hidden: tuple[int, ...] = static(default=(256, 256))
    learning_rate: float = 1e-4
    first_noise: float = 0.5
    last_noise: float = 0.0
    envs: int = static(default=64)
    batch_size: int = static(default=64)

    def __post_init__(self) -> None:
        agent = DDPG(**vars(self), buffer_size=10**8)
        self.set_checked(**{name: getattr(agent, name) for name in vars(self)})

    @property
    def evaluations_at_once(self) -> int:
        return self.envs

    def working_bytes(self, system: System, drops: Drops) -> int:
        weights = sum(a * b for a, b in itertools.pairwise((64, *self.hidden)))
        return 64 * weights + self.envs * placement_bytes(system, drops) + 256 * self.steps * self.envs

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Placement:
        problem = jax.lax.stop_gradient(problem)
        system, drop = problem.system, problem.drop
        agent = DDPG.unchecked(**vars(self), buffer_size=self.steps * self.envs, order_users=False)
        actor = DenseActor(system.position_shape, drop.num_users, observe(drop).size, self.hidden, False)
        features = actor.features(system, drop)
        init_key, run_key = jax.random.split(key)

        def one_step(carry: PyTree, step: Int[Array, ""]) -> PyTree:
            state, best = carry
            noise_key, replay_key = jax.random.split(jax.random.fold_in(run_key, step))
            noise_keys = jax.random.split(noise_key, self.envs)
            actions = jax.vmap(lambda key: agent.explore(actor, state, features, step, key))(noise_keys)
            options = jax.vmap(lambda action: make_legal(system, actor.to_metres(system, action)))(actions)
            scored = jax.vmap(problem.evaluate)(options)
            merits = jax.vmap(problem.merit_of)(scored)
            best = best.among(options, merits)
            rewards = jax.vmap(reward_of, (None, None, 0, 0))(
                PenalizedSumRate(), problem.goal, scored.rates, scored.value
            )
            played = Experience(jnp.zeros((self.envs, 0), jnp.float32), actions, rewards.astype(jnp.float32))
            return (agent.learn(actor, state, played, step, replay_key, features)[0], best), None

        start = (agent.first_state(actor, init_key, stored_features=0), Best(jnp.zeros(system.position_shape)))
        (_, (positions, _)), _ = loops.scan(one_step, start, jnp.arange(self.steps, dtype=jnp.int32))
        return Placement(positions, self.steps)
