"""Train two small Flax networks through `smooth_sumrate`, and score them on the true model.

$ python learn_through.py
    closest: 49.11 bit/s/Hz
    a network on the users: 48.75 bit/s/Hz
    one that also sees the pillars: 50.83 bit/s/Hz
"""

import jax
import jax.numpy as jnp
import optax
from flax import nnx

import jaxpinch as jp

system, layout, STEPS = jp.System(noise_dbm=-90), jp.RandomLayout(), 2000


def two_layers(inputs, outputs):
    rngs = nnx.Rngs(0)
    first, second, last = (nnx.Linear(*sizes, rngs=rngs) for sizes in ((inputs, 128), (128, 128), (128, outputs)))
    return nnx.Sequential(first, nnx.relu, second, nnx.relu, last)


def from_users(network, drop):
    """The users are ordered by y, as the waveguides are."""
    users = drop.users[jnp.argsort(drop.users[:, 1])]
    return system.length_m * nnx.sigmoid(network((2 * users / system.size_m - 1).ravel()))


def from_users_and_pillars(network, drop):
    """One network serves all waveguides. It sees the room from its own user, and says how far to step aside."""

    def place(user, waveguide_y_m):
        middle = jnp.array([user[0], (user[1] + waveguide_y_m) / 2])
        users, pillars = (points - middle for points in (drop.users, drop.obstacles.centers))
        nearest_first = [points[jnp.argsort((points**2).sum(axis=1))] for points in (users, pillars)]
        return user[0] + 3 * network(jnp.tanh(jnp.concatenate(nearest_first, axis=None) / 4))[0]

    return jax.vmap(place)(drop.users[jnp.argsort(drop.users[:, 1])], system.y_m).clip(0, system.length_m)


def trained(place, network):
    """A function from drops to positions."""
    graph, weights = nnx.split(network)
    adam = optax.adam(optax.cosine_decay_schedule(3e-3, STEPS))

    def positions(weights, drops):
        return jax.vmap(lambda drop: place(nnx.merge(graph, weights), drop))(drops)

    def step(state, key):
        (weights, moments), drops = state, jp.sample_drops(key, system, 64, 4, layout)
        slope = jax.grad(lambda weights: -jp.smooth_sumrate(system, drops, positions(weights, drops)).mean())(weights)
        change, moments = adam.update(slope, moments)
        return (optax.apply_updates(weights, change), moments), None

    (weights, _), _ = jax.lax.scan(step, (weights, adam.init(weights)), jax.random.split(jax.random.key(0), STEPS))
    return lambda drops: positions(weights, drops)


unseen = jp.sample_drops(jax.random.key(1), system, 4000, 4, layout)
placers = {
    "closest": lambda drops: jp.solve(system, drops, "closest").positions,
    "a network on the users": trained(from_users, two_layers(8, 4)),
    "one that also sees the pillars": trained(from_users_and_pillars, two_layers(16, 1)),
}
for name, placer in placers.items():
    print(f"{name}: {jp.batch_sumrate(system, unseen, placer(unseen)).mean():.2f} bit/s/Hz")
