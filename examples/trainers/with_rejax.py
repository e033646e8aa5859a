"""rejax's PPO on the gymnax adapter, three seeds in one compiled program. It needs the `rejax` extra."""

import os

os.environ["JAX_ENABLE_X64"] = "0"  # rejax's loops are written for float32, which is fine for mean rates.

import jax
import rejax
from gymnax.environments.spaces import Box

import jaxpinch as jp
from jaxpinch.rl.gymnax import GymnaxEnv


class ForRejax(GymnaxEnv):
    """A subclass, since rejax copies its environment and gymnax's wrappers cannot be copied."""

    def action_space(self, params):
        """rejax's actor starts near 0 with a spread of 1, so [−1, 1] is mapped onto the waveguides."""
        return Box(-1, 1, params.env.system.position_shape)

    def step(self, key, state, action, params):
        """rejax expects gymnax's older step, with one flag for the end."""
        *first, terminated, truncated, info = super().step(
            key, state, (action + 1) / 2 * params.env.highest_action, params
        )
        return *first, terminated | truncated, info


env = ForRejax(jp.Env(jp.System(num_waveguides=2), num_users=2))
options = {"num_envs": 256, "num_steps": 8, "normalize_observations": True, "normalize_rewards": True}
agent = rejax.PPO.create(env=env, total_timesteps=2**17, eval_freq=2**17, learning_rate=1e-3, **options)


@jax.jit
def train_and_test(key):
    act = agent.make_act(agent.train(key)[0])

    def episode(key):
        observation, state = env.reset(key, agent.env_params)
        actions = act(observation, key), env.action_space(agent.env_params).sample(jax.random.fold_in(key, 1))
        return jax.vmap(lambda action: env.step(key, state, action, agent.env_params)[2])(jax.numpy.stack(actions))

    return jax.vmap(episode)(jax.random.split(jax.random.PRNGKey(100), 2000)).mean(axis=0)


rewards = jax.vmap(train_and_test)(jax.random.split(jax.random.PRNGKey(0), 3))
print(f"random actions: {rewards[0, 1]:.1f}")
for seed, (trained, _) in enumerate(rewards):
    print(f"seed {seed}: {trained:.1f}")
