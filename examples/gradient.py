"""Differentiate through the simulator: where should a screen stand to keep two cells apart?

It prints:

    $ python gradient.py
    pillar at [15.  9.]: 9.4 bit/s/Hz
    pillar at [11.   9.9]: 51.0 bit/s/Hz
"""

import jax
import jax.numpy as jnp
import optax

import jaxpinch as jp

system = jp.System(num_waveguides=2)
key = jax.random.key(0)
users = jnp.array([[9.0, 4.0], [13.0, 16.0]]) + 0.5 * jax.random.normal(key, (64, 2, 2))
positions = jnp.array([9.0, 13.0])


def mean_sum_rate(center, sharpness_per_m=None):
    drops = jp.Drops(users, jp.Cylinders(center[None], radii=1.5))
    return jp.batch_sumrate(system.replace(sharpness_per_m=sharpness_per_m), drops, positions, "mrc").mean()


# The exact model has no gradient in the obstacles, so climb the smooth one as its edges sharpen.
center, optimizer = jnp.array([15.0, 9.0]), optax.adam(0.1)
moments, gradient = optimizer.init(center), jax.jit(jax.grad(mean_sum_rate))
print(f"pillar at {center}: {mean_sum_rate(center):.1f} bit/s/Hz")
for sharpness_per_m in jnp.geomspace(0.5, 10, 150):
    step, moments = optimizer.update(-gradient(center, sharpness_per_m), moments)
    center = optax.apply_updates(center, step)
print(f"pillar at {center.round(1)}: {mean_sum_rate(center):.1f} bit/s/Hz")
