"""Train six DDPG agents in one `vmap`: three seeds for each of two learning rates.

It prints:

    $ python many_seeds.py
    learning rate 0.0001: reward 38 at first, 39 at last
    learning rate 0.002: reward 38 at first, 42 at last
"""

import jax
import jax.numpy as jnp

import jaxpinch as jp

env = jp.Env(jp.System(num_waveguides=2), num_users=2, beamformer="rzf")
agent = jp.DDPG(steps=600, hidden=(64, 64), envs=32, order_users=True)


def rewards(learning_rate, key):
    return jp.train(env, agent.replace(learning_rate=learning_rate), key).metrics["reward"]


learning_rates, keys = jnp.array([1e-4, 2e-3]), jax.random.split(jax.random.key(0), 3)
curves = jax.vmap(jax.vmap(rewards, (None, 0)), (0, None))(learning_rates, keys)  # (rate, seed, step)
for rate, seeds in zip(learning_rates, curves, strict=True):
    print(f"learning rate {rate:g}: reward {seeds[:, :20].mean():.0f} at first, {seeds[:, -100:].mean():.0f} at last")
