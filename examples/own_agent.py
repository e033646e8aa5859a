"""An agent of your own on the environment: a linear Gaussian policy, trained by REINFORCE.

It prints:

    $ python own_agent.py
    reward 43.0 at first, 46.9 at last, with weights
    ...
    47.6 bit/s/Hz on unseen drops
"""

import jax
import jax.numpy as jnp
import optax

import jaxpinch as jp

env = jp.Env(jp.System(num_waveguides=2), num_users=2, layout=None, beamformer="rzf")
optimizer = optax.adam(0.02)
NOISE_M = 2.0


def mean_positions(weights, users):
    """Users are ordered by y, so that each waveguide can learn to follow one."""
    return 15 + weights @ (users[jnp.argsort(users[:, 1]), 0] - 15)


def episode(weights, key):
    reset_key, noise_key, step_key = jax.random.split(key, 3)
    observation, state = env.reset(reset_key)
    mean = mean_positions(weights, observation.reshape(2, 2))
    action = jax.lax.stop_gradient(mean + NOISE_M * jax.random.normal(noise_key, mean.shape))
    return env.step(step_key, state, action).reward, -((action - mean) ** 2).sum() / (2 * NOISE_M**2)


def loss(weights, key):
    rewards, log_probabilities = jax.vmap(episode, (None, 0))(weights, jax.random.split(key, 256))
    return -((rewards - rewards.mean()) * log_probabilities).mean(), rewards.mean()


def update(state, key):
    weights, moments = state
    gradient, reward = jax.grad(loss, has_aux=True)(weights, key)
    steps, moments = optimizer.update(gradient, moments)
    return (optax.apply_updates(weights, steps), moments), reward


start = jnp.zeros((2, 2))
(weights, _), rewards = jax.lax.scan(update, (start, optimizer.init(start)), jax.random.split(jax.random.key(0), 300))
print(f"reward {rewards[0]:.1f} at first, {rewards[-20:].mean():.1f} at last, with weights\n{weights.round(2)}")

# Any callable of a problem and a key is a method.
drops = jp.sample_drops(jax.random.key(1), env.system, num_drops=1000, num_users=2)
solution = jp.solve(env.system, drops, lambda problem, key: mean_positions(weights, problem.drop.users), "rzf")
print(f"{solution.sum_rate.mean():.1f} bit/s/Hz on unseen drops")
