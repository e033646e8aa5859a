"""The paper's actor and critic, and how any network is run from plain arrays. Networks are float32."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from flax import nnx
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.files.archives import named_leaves

Weights = dict[str, Array]
Builder = Callable[[nnx.Rngs], nnx.Module]

WARM_UP_SHARE = 0.02

_ADAM = optax.scale_by_adam()
_CLIP = optax.clip_by_global_norm(1.0)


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
    moments: Any

    @classmethod
    def create(cls, build: Builder, key: PRNGKeyArray) -> "Learner":
        weights = initial_weights(build, key)
        return cls(weights, _ADAM.init(weights))

    def descend(self, gradient: Weights, learning_rate: Any) -> "Learner":
        direction, moments = _ADAM.update(gradient, self.moments)
        rate = jnp.asarray(learning_rate, jnp.float32)
        return Learner(jax.tree.map(lambda weight, step: weight - rate * step, self.weights, direction), moments)


def warm_up_and_cosine(steps: int) -> optax.Schedule:
    """A factor on the learning rate that peaks at 1."""
    warm_up = round(WARM_UP_SHARE * steps)
    return optax.warmup_cosine_decay_schedule(1 / (1 + warm_up), 1.0, warm_up, steps)


def clipped(gradient: Weights) -> Weights:
    return _CLIP.update(gradient, _CLIP.init(gradient))[0]  # type: ignore[return-value]


def layer_sizes(hidden: Any) -> tuple[int, ...]:
    if not isinstance(hidden, tuple | list | range) and getattr(hidden, "ndim", None) != 1:
        raise InputError(f"hidden must be a list of layer sizes, such as (256, 256), got {hidden!r}")
    return tuple(checks.count("hidden", size, at_most=2**14) for size in hidden)
