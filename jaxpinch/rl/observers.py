"""Networks that act on an observation alone. Each gives every entry of the action some options, and scores them.

An environment names the one that suits its observation. Those for the built-in tasks share their weights among all
waveguides and users. Their `constants` are facts of the task that never change, such as where its waveguides run.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxpinch.engine import short_sum
from .networks import MLP, Weights, with_weights
from .readings import Reading

LEVELS = 65
OFFSETS_M = np.array([0, -1, 1, -2, 2, -3.5, 3.5, -5.5, 5.5], np.float32)
"""From the point that is nearest to a user."""
UNIT_M, UNIT_PACKETS = 5.0, 20.0


class Scores(NamedTuple):
    logits: Float[Array, "entries options"]
    options: Float[Array, "entries options"]
    value: Float[Array, ""]


class Observer(nnx.Module):
    def __init__(self, reading: Reading) -> None:
        self.reading, self.constants = reading, nnx.Variable(jnp.zeros(reading.constants_shape, jnp.float32))

    def __call__(self, observation: Float[Array, " features"]) -> Scores:
        return self.scores(observation, jax.lax.stop_gradient(self.constants[...]))

    def scores(self, observation: Float[Array, " features"], constants: Float[Array, "..."]) -> Scores:
        raise NotImplementedError


class FlatObserver(Observer):
    """For any observation. The constants are its mean, its spread, and the highest action."""

    def __init__(self, reading: Reading, width: int, rngs: nnx.Rngs) -> None:
        super().__init__(reading)
        entries, sizes = math.prod(reading.action_shape), (reading.observation_size, 2 * width, 2 * width)
        self.actor, self.critic = MLP((*sizes, 2 * entries), rngs, last_scale=0.01), MLP((*sizes, 1), rngs, 0.1)

    def scores(self, observation: Float[Array, " features"], constants: Float[Array, "..."]) -> Scores:
        mean, spread, highest = jnp.split(constants, [len(observation), 2 * len(observation)])
        features, levels = (
            (observation - mean) / spread,
            np.linspace(0, 1, self.reading.choices or LEVELS, dtype=np.float32),
        )
        middle, sharpness = self.actor(features).reshape(2, -1, 1)
        logits = -4 * jnp.exp(sharpness) * (levels - (1 + middle) / 2) ** 2
        return Scores(logits, highest[:, None] * levels, self.critic(features)[0])


class _Pairs(nnx.Module):
    """A token for each pair of a waveguide and a user, which compares notes along its row and its column."""

    def __init__(self, features: int, width: int, rounds: int, rngs: nnx.Rngs) -> None:
        self.embed, self.critic = nnx.Linear(features, width, rngs=rngs), MLP((width, width, 1), rngs, last_scale=0.1)
        self.rounds = nnx.List(
            [nnx.List([nnx.Linear(width, width, rngs=rngs) for _ in range(3)]) for _ in range(rounds)]
        )

    def __call__(self, columns: list[Array]) -> tuple[Float[Array, "K M width"], Float[Array, ""]]:
        tokens = jax.nn.relu(self.embed(jnp.stack(jnp.broadcast_arrays(*columns), axis=-1)))
        for own, same_waveguide, same_user in self.rounds:
            row, column = short_sum(tokens, 1) / tokens.shape[1], short_sum(tokens) / len(tokens)
            tokens += jax.nn.relu(own(tokens) + same_waveguide(row)[:, None] + same_user(column))
        return tokens, self.critic(short_sum(short_sum(tokens)) / math.prod(tokens.shape[:2]))[0]


def _seen_from(
    lines: Float[Array, "K 5"], points_m: Float[Array, "P 2"]
) -> tuple[Float[Array, "K P"], Float[Array, "K P"]]:
    """Along and across each waveguide, whose row has its feed, its direction and its length."""
    (x_m, y_m), (along_x, along_y) = points_m.T[:, None] - lines.T[:2, :, None], lines.T[2:4, :, None]
    return x_m * along_x + y_m * along_y, y_m * along_x - x_m * along_y


class PlacementObserver(Observer):
    """Each antenna points at a user and an offset. It sees how far each link from there passes from the pillars."""

    def __init__(self, reading: Reading, width: int, rngs: nnx.Rngs) -> None:
        super().__init__(reading)
        self.pairs, self.cares = _Pairs(8, width, 3, rngs), MLP((width, 7), rngs, last_scale=0.1)

    def scores(self, observation: Float[Array, " features"], constants: Float[Array, "..."]) -> Scores:
        sizes = np.cumsum([2 * self.reading.num_users, 2 * self.reading.num_pillars, self.reading.num_pillars])
        users, centers, radii_m, now_m = jnp.split(observation, sizes)
        (along_m, across_m), pillars = (_seen_from(constants, points.reshape(-1, 2)) for points in (users, centers))
        options_m = jnp.clip(along_m[..., None] + OFFSETS_M, 0, constants[:, 4:, None]).reshape(len(constants), 1, -1)
        x_m, y_m = along_m[..., None] - options_m, across_m[..., None]
        gap_m = jnp.full_like(x_m, UNIT_M)
        for to_x_m, to_y_m, radius_m in zip(*(part.T[..., None, None] for part in pillars), radii_m, strict=True):
            share = jnp.clip(((to_x_m - options_m) * x_m + to_y_m * y_m) / (x_m**2 + y_m**2 + 1e-6), 0, 1)
            gap_m = jnp.minimum(gap_m, jnp.hypot(to_x_m - options_m - share * x_m, to_y_m - share * y_m) - radius_m)
        is_clear = (gap_m > 0).astype(jnp.float32)
        nearness = is_clear / (1 + (x_m**2 + y_m**2) / UNIT_M**2)
        strength, away = jnp.log1p(50 * nearness) / 4, abs(across_m) / UNIT_M
        way = abs(options_m - now_m[:, None, None]) / UNIT_M if now_m.size else 0 * options_m
        columns = [away, away - away.min(axis=0), away - away.min(axis=1, keepdims=True), across_m / UNIT_M]
        columns += [strength.max(axis=2), nearness.max(axis=2), is_clear.mean(axis=2), way[:, 0, :: len(OFFSETS_M)]]
        tokens, value = self.pairs(columns)
        *cares, for_way, for_user, for_offset = jnp.unstack(4 * self.cares(tokens)[..., None], axis=2)
        for_links = sum(
            care * basis for care, basis in zip(cares, (is_clear, strength, nearness, nearness**2), strict=True)
        )
        for_pointing = (for_user + for_offset * abs(OFFSETS_M) / UNIT_M).reshape(len(constants), -1)
        return Scores(short_sum(for_links + for_way * way, 1) + for_pointing, options_m[:, 0], value)


class QueueObserver(Observer):
    """Each antenna weighs, for each user, a stop towards it, staying and a stop away. The constants have the stops."""

    def __init__(self, reading: Reading, width: int, rngs: nnx.Rngs) -> None:
        super().__init__(reading)
        self.pairs, self.moves = _Pairs(14, width, 2, rngs), MLP((width, 3), rngs, last_scale=0.1)

    def scores(self, observation: Float[Array, " features"], constants: Float[Array, "..."]) -> Scores:
        count, num_users = len(constants), self.reading.num_users
        users, queues, bursts, stops, service = jnp.split(
            observation, np.cumsum([2 * num_users, num_users, num_users, count])
        )
        now_m = jnp.take_along_axis(constants[:, 5:], stops.astype(jnp.int32)[:, None], axis=1)
        (along_m, across_m), service = _seen_from(constants, users.reshape(-1, 2)), service.reshape(count, num_users)
        side, ahead = jnp.where(along_m >= now_m, 1, -1).astype(jnp.float32), abs(along_m - now_m) / UNIT_M
        away, need, weight = jnp.hypot(ahead, across_m / UNIT_M), jnp.log1p(queues) / 2, jnp.log1p(queues * service) / 4
        columns = [
            need,
            queues / UNIT_PACKETS / 4,
            bursts,
            service / 4,
            jnp.minimum(service, 1),
            service.max(axis=0) / 4,
        ]
        columns += [weight, weight - weight.max(axis=1, keepdims=True), ahead, jnp.minimum(3 * ahead, 1)]
        columns += [abs(across_m) / UNIT_M, away - away.min(axis=0), side, side * (2 * now_m / constants[:, 4:5] - 1)]
        tokens, value = self.pairs(columns)
        moves = 4 * self.moves(tokens)
        logits = jax.nn.logsumexp(jnp.where(side[..., None] > 0, moves, moves[..., ::-1]), axis=1)
        return Scores(logits, jnp.broadcast_to(jnp.arange(3, dtype=jnp.float32), logits.shape), value)


OBSERVERS = {"flat": FlatObserver, "placement": PlacementObserver, "queues": QueueObserver}


@dataclasses.dataclass(frozen=True)
class Observing(Reading):
    """The actor of a policy that observes."""

    width: int = 32

    def build(self, rngs: nnx.Rngs) -> Observer:
        return OBSERVERS[self.kind](self, self.width, rngs)

    def scores(self, weights: Weights, observations: Float[Array, "... features"]) -> Scores:
        scores = jax.vmap(with_weights(self.build, weights))(observations.reshape(-1, self.observation_size))
        return jax.tree.map(lambda leaf: leaf.reshape(*observations.shape[:-1], *leaf.shape[1:]), scores)

    @functools.partial(jax.jit, static_argnums=0)
    def act(self, weights: Weights, observations: Float[Array, "... features"]) -> Array:
        logits, options, _ = self.scores(weights, observations.astype(jnp.float32))
        actions = jnp.take_along_axis(options, logits.argmax(axis=-1, keepdims=True), axis=-1)
        return actions.reshape(*observations.shape[:-1], *self.action_shape).astype(
            jnp.int32 if self.choices else jnp.float32
        )
