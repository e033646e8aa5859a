"""The networks that place antennas in one pass, each described by a few plain settings."""

import dataclasses
import math

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from jaxpinch.channels.feeds import on_waveguide
from jaxpinch.channels.gains import mean_link_powers
from jaxpinch.channels.model import free_space_amplitude
from jaxpinch.channels.rates import is_usable
from jaxpinch.engine.arithmetic import near_argmax
from jaxpinch.errors import InputError
from jaxpinch.placement.problem import Problem
from jaxpinch.scene.drops import Drops, one_drop
from jaxpinch.scene.obstacles import Obstacles, Shapes, bare_shapes, shapes_of
from jaxpinch.scene.polygons import Polygons
from jaxpinch.scene.spacing import cluster_at
from jaxpinch.scene.system import System
from .networks import MLP, SightlineNetwork, Weights, with_weights
from .observations import is_a_place, observe


@dataclasses.dataclass(frozen=True)
class DenseActor:
    """The paper's actor: the state through dense layers, then x = Lx·(tanh(u) + 1)/2."""

    position_shape: tuple[int, ...]
    num_users: int
    observation_size: int
    hidden: tuple[int, ...]
    order_users: bool
    obstacles: str | None = None
    """From `describe_obstacles`. Policies of format 1 do not have it."""

    def build(self, rngs: nnx.Rngs) -> MLP:
        return MLP((self.observation_size, *self.hidden, math.prod(self.position_shape)), rngs, last_scale=0.01)

    def features(self, system: System, drop: Drops) -> Float[Array, " features"]:
        """The state, with the room scaled to [−1, 1]²."""

        def scaled(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
            if is_a_place(path):
                return 2 * (leaf - jnp.array(system.origin_m)) / system.size_m - 1
            return leaf / {"angles_deg": 180, "loss_db": 100}.get(path[-1].name, system.width_m)

        users = drop.users[jnp.argsort(drop.users[:, 1])] if self.order_users else drop.users
        seen = Drops.unchecked(users=users, obstacles=bare_shapes(drop.obstacles), others=drop.others)
        # Other receivers come last, so a policy that was trained without them can leave them out.
        return observe(jax.tree.map_with_path(scaled, seen))[: self.observation_size]

    def to_metres(self, system: System, action: Float[Array, " antennas"]) -> Float[Array, "K ..."]:
        return system.far_ends_m / 2 * (action.astype(float).reshape(self.position_shape) + 1)

    def act(self, weights: Weights, features: Float[Array, "... features"]) -> Float[Array, "... antennas"]:
        return jnp.tanh(with_weights(self.build, weights)(features))

    def positions(self, weights: Weights, problem: Problem) -> Float[Array, "K ..."]:
        return self.to_metres(problem.system, self.act(weights, self.features(problem.system, problem.drop)))

    def check(self, system: System, drops: Drops) -> None:
        _require_counts(self.position_shape, self.num_users, system, drops)
        if self.obstacles not in (None, given := describe_obstacles(drops.obstacles)):
            raise InputError(f"the policy was trained on other obstacles: it reads {self.obstacles}, got {given}")
        size, without_others = (
            jax.eval_shape(lambda batch: observe(one_drop(batch)), one).size
            for one in (drops, drops.replace_unchecked(others=None))
        )
        if self.observation_size not in (size, without_others):
            raise InputError(
                f"the policy was trained on other obstacles: it reads {self.observation_size - 2 * self.num_users} "
                f"numbers about them (3 a pillar) and other receivers, "
                f"and these drops give {size - 2 * self.num_users}"
            )


@dataclasses.dataclass(frozen=True)
class SightlineActor:
    """Picks one of `candidates` points on each waveguide, from how well each point reaches each user.

    With None for the counts, it was trained for any.
    """

    position_shape: tuple[int, ...] | None
    num_users: int | None
    candidates: int
    width: int
    rounds: int

    def build(self, rngs: nnx.Rngs) -> SightlineNetwork:
        return SightlineNetwork(self.width, self.rounds, rngs)

    def points_m(self, system: System) -> Float[Array, "K C"]:
        return (jnp.arange(self.candidates) + 0.5) * system.lengths_m[:, None] / self.candidates

    def features(self, system: System, drop: Drops) -> Float[Array, "M K C"]:
        """Each link's amplitude over that of a user right below the antenna; 0 if blocked."""
        antennas = on_waveguide(system, jnp.arange(system.num_waveguides)[:, None], self.points_m(system))
        powers = mean_link_powers(system, drop, antennas)
        powers *= (
            is_usable(powers * system.transmit_snr) / free_space_amplitude(system.wavelength_m, system.height_m) ** 2
        )
        return jnp.sqrt(powers.astype(jnp.float32))

    def positions(self, weights: Weights, problem: Problem) -> Float[Array, "K ..."]:
        system = problem.system
        logits = with_weights(self.build, weights)(self.features(system, problem.drop))
        return cluster_at(system, self.points_m(system)[jnp.arange(len(logits)), near_argmax(logits)])

    def check(self, system: System, drops: Drops) -> None:
        if self.position_shape is not None and self.num_users is not None:
            _require_counts(self.position_shape, self.num_users, system, drops)


def describe_obstacles(obstacles: Shapes) -> str:
    """What the numbers of an observation stand for, such as "4 Cylinders (centers, radii)"."""

    def describe(group: Obstacles) -> str:
        names = ", ".join(str(path[0]).lstrip(".") for path, _ in jax.tree.leaves_with_path(group.bare()))
        corners = f" of {list(group.counts)} vertices" if isinstance(group, Polygons) else ""
        return f"{group.count} {type(group).__name__}{corners} ({names})"

    return " and ".join(describe(group) for group in shapes_of(obstacles) if group.count) or "none"


def _require_counts(position_shape: tuple[int, ...], num_users: int, system: System, drops: Drops) -> None:
    def describe(shape: tuple[int, ...], users: int) -> str:
        return f"{shape[0]} waveguides with {math.prod(shape[1:])} antenna(s) each and {users} users"

    if (position_shape, num_users) != (system.position_shape, drops.num_users):
        raise InputError(
            f"the policy was trained for {describe(position_shape, num_users)}, "
            f"got {describe(system.position_shape, drops.num_users)}"
        )
