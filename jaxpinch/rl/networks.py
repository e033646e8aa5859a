"""The networks, and how any is run from plain arrays. They are float32."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxpinch.engine import Number, checks, short_sum
from jaxpinch.errors import InputError
from jaxpinch.files.archives import named_leaves

Weights = dict[str, Array]
Builder = Callable[[nnx.Rngs], nnx.Module]

WARM_UP_SHARE = 0.02

_ADAM = optax.scale_by_adam()
_CLIP = optax.clip_by_global_norm(1.0)

NUM_BASES = 4


class MLP(nnx.Module):
    """Dense layers of the given sizes, with ReLU between them."""

    def __init__(self, sizes: tuple[int, ...], rngs: nnx.Rngs, last_scale: float = 1.0) -> None:
        scales = [2.0] * (len(sizes) - 2) + [last_scale**2]
        self.layers = nnx.List(
            [
                nnx.Linear(a, b, kernel_init=nnx.initializers.variance_scaling(scale, "fan_in", "uniform"), rngs=rngs)
                for (a, b), scale in zip(itertools.pairwise(sizes), scales, strict=True)
            ]
        )

    def __call__(self, features: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        *hidden, last = self.layers
        for layer in hidden:
            features = jax.nn.relu(layer(features))
        return last(features)


def initial_weights(build: Builder, key: PRNGKeyArray) -> Weights:
    return named_leaves(nnx.to_pure_dict(nnx.state(build(nnx.Rngs(key)))))


def with_weights(build: Builder, weights: Weights) -> Any:
    """The network, ready to call. Weights stay a plain dict, so saved files do not depend on Flax."""
    graph, state = nnx.split(nnx.eval_shape(lambda: build(nnx.Rngs(0))))
    template = nnx.to_pure_dict(state)
    leaves = [jnp.asarray(weights[name]) for name in named_leaves(template)]
    nnx.replace_by_pure_dict(state, jax.tree.unflatten(jax.tree.structure(template), leaves))
    return nnx.merge(graph, state)


class Learner(NamedTuple):
    """A network's weights with Adam's moments."""

    weights: Weights
    moments: PyTree

    @classmethod
    def create(cls, build: Builder, key: PRNGKeyArray) -> "Learner":
        weights = initial_weights(build, key)
        return cls(weights, _ADAM.init(weights))

    def descend(self, gradient: Weights, learning_rate: Number) -> "Learner":
        direction, moments = _ADAM.update(gradient, self.moments)
        rate = jnp.asarray(learning_rate, jnp.float32)
        return Learner(jax.tree.map(lambda weight, step: weight - rate * step, self.weights, direction), moments)


def warm_up_and_cosine(steps: int) -> optax.Schedule:
    """A factor on the learning rate that peaks at 1."""
    warm_up = round(WARM_UP_SHARE * steps)
    return optax.warmup_cosine_decay_schedule(1 / (1 + warm_up), 1.0, warm_up, steps)


def clipped(gradient: Weights) -> Weights:
    return _CLIP.update(gradient, _CLIP.init(gradient))[0]  # type: ignore[return-value]


def layer_sizes(hidden: Iterable[int]) -> tuple[int, ...]:
    if not isinstance(hidden, tuple | list | range) and getattr(hidden, "ndim", None) != 1:
        raise InputError(f"hidden must be a list of layer sizes, such as (256, 256), got {hidden!r}")
    return tuple(checks.count("hidden", size, at_most=2**14) for size in hidden)


class SightlineNetwork(nnx.Module):
    """Scores candidate points from their links. It is blind to the order of users and waveguides.

    There is one token for each pair of a user and a waveguide. A token says how much that waveguide
    cares for reaching that user, which scores the waveguide's points. In each round the tokens then
    learn what the current scores would give, and compare notes along their row and column.
    """

    def __init__(self, width: int, rounds: int, rngs: nnx.Rngs) -> None:
        self.embed = nnx.Linear(2 * NUM_BASES, width, rngs=rngs)
        self.rounds = nnx.List([_Round(width, rngs) for _ in range(rounds)])

    def __call__(self, amplitudes: Float[Array, "M K C"]) -> Float[Array, "K C"]:
        bases = jnp.stack(
            [(amplitudes > 0).astype(amplitudes.dtype), jnp.sqrt(amplitudes), amplitudes, amplitudes**2], 2
        )
        tokens = self.embed(jnp.concatenate([bases.max(axis=-1), bases.mean(axis=-1)], axis=-1))
        logits = jnp.zeros(amplitudes.shape[1:], amplitudes.dtype)
        for one_round in self.rounds:
            tokens, logits = one_round(tokens, logits, bases)
        return logits


class _Round(nnx.Module):
    def __init__(self, width: int, rngs: nnx.Rngs) -> None:
        self.observe = nnx.Linear(NUM_BASES, width, rngs=rngs)
        self.own = nnx.Linear(width, width, rngs=rngs)
        self.same_user = MLP((width, width, width), rngs)
        self.same_waveguide = MLP((width, width, width), rngs)
        self.update = MLP((width, width), rngs, last_scale=0.5)
        self.care = MLP((width, NUM_BASES), rngs, last_scale=0.1)

    def __call__(
        self, tokens: Float[Array, "M K width"], logits: Float[Array, "K C"], bases: Float[Array, "M K bases C"]
    ) -> tuple[Float[Array, "M K width"], Float[Array, "K C"]]:
        num_users, num_waveguides, _ = tokens.shape
        tokens += self.observe((bases * jax.nn.softmax(logits)[:, None]).sum(axis=-1))
        active = jax.nn.relu(tokens)
        of_user = self.same_user(short_sum(active, 1) / num_waveguides)[:, None]
        of_waveguide = self.same_waveguide(short_sum(active, 0) / num_users)
        tokens += self.update(jax.nn.relu(self.own(tokens) + of_user + of_waveguide))
        return tokens, logits + 4 * short_sum(short_sum(self.care(tokens)[..., None] * bases, 2))
