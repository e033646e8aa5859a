"""The paper's DDPG read as an optimiser of one scene."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxpinch.engine import loops
from jaxpinch.engine.best import Best
from jaxpinch.engine.records import static
from jaxpinch.placement.method import Method
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement
from jaxpinch.radio.batch import placement_bytes
from jaxpinch.rl.actors import DenseActor
from jaxpinch.rl.ddpg import DDPG, Experience
from jaxpinch.rl.observations import observe
from jaxpinch.rl.rewards import PenalizedSumRate, reward_of
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.spacing import make_legal
from jaxpinch.scene.system import System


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

        def one_step(carry: Any, step: Int[Array, ""]) -> Any:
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
