"""The network of the shipped policy."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxpinch.engine.arithmetic import short_sum
from jaxpinch.rl.networks import MLP

NUM_BASES = 4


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
