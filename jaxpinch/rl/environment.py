"""The paper's contextual bandit as a pure functional environment."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxpinch.beamforming.precode import resolve_beamformer
from jaxpinch.engine import checks
from jaxpinch.engine.plugins import as_pytree, resolve
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError
from jaxpinch.placement.problem import Problem
from jaxpinch.radio.rates import soft_shortfall
from jaxpinch.scene.drops import Drops, checked_rows, one_drop
from jaxpinch.scene.layouts import RandomLayout
from jaxpinch.scene.sampling import Recipe, draw_drop, make_recipe
from jaxpinch.scene.spacing import make_legal
from jaxpinch.scene.system import System


class PenalizedSumRate(Record):
    """The paper's reward: Σ R_m − weight·Σ τ·log(1 + exp((R_t − R_m)/τ)).

    Attributes:
        weight: ϱ, which the paper does not give.
        temperature: τ.
    """

    weight: float = 10.0
    temperature: float = 0.01

    def __post_init__(self) -> None:
        checks.number_fields(self, "weight", at_least=0)
        checks.number_fields(self, "temperature", above=0)

    def __call__(self, rates: Float[Array, " M"], target_rate: Float[Array, ""]) -> Float[Array, ""]:
        return (rates - self.weight * soft_shortfall(rates, target_rate, self.temperature)).sum()


class Step(NamedTuple):
    """What `Env.step` returns."""

    observation: Float[Array, " features"]
    state: Any
    reward: Float[Array, ""]
    done: Bool[Array, ""]
    info: dict[str, Array]


def observe(drop: Drops) -> Float[Array, " features"]:
    """The paper's state, in metres: the users, then the obstacles' centres, then their sizes."""
    parts = jax.tree.leaves((drop.users, drop.obstacles))
    return jnp.nan_to_num(jnp.concatenate([part.ravel() for part in parts]).astype(jnp.float32), posinf=1e3)


class Env(Record):
    """An episode is one step: see a drop, choose antenna positions, get the reward.

    It is a pytree, and its methods handle one episode; `jax.vmap` and `jax.jit` them. Positions off
    the waveguide are clipped to it.

    Attributes:
        system: The room and its waveguides.
        num_users: M.
        layout: As in `sample_drops`; four random pillars of radius 1 m by default.
        beamformer: As in `evaluate`.
        reward: A callable `(rates, target_rate) -> reward`.
        drops: Draw episodes from these drops, in place of `num_users` and `layout`.
        user_height_m: As in `sample_drops`.
    """

    system: System = System()
    num_users: int = static(default=4)
    layout: Any = RandomLayout()
    beamformer: Any = "wmmse"
    reward: Any = PenalizedSumRate()
    drops: Drops | None = None
    user_height_m: float | None = None

    def __post_init__(self) -> None:
        checks.instance("system", self.system, System)
        checks.count_fields(self, "num_users")
        if self.drops is not None:
            checked_rows(self.system, self.drops)
            for name, also_fine in (("num_users", self.drops.num_users), ("layout", None), ("user_height_m", None)):
                if getattr(self, name) != also_fine:
                    checks.warn_if_set(self, name, "when it is given drops")
            self.set_checked(num_users=self.drops.num_users, layout=None)
        recipe = make_recipe(self.system, self.num_users, self.layout, self.user_height_m)
        if isinstance(self.user_height_m, np.generic | np.ndarray):
            self.set_checked(user_height_m=recipe.user_height_m)
        self.set_checked(
            layout=recipe.obstacles if recipe.layout is None else recipe.layout,
            beamformer=resolve_beamformer(self.beamformer),
            reward=as_pytree(resolve("reward", self.reward, {})),
        )

    @property
    def observation_size(self) -> int:
        """The length of an observation."""
        return jax.eval_shape(self.reset, jax.random.key(0))[0].size

    def reset(self, key: PRNGKeyArray) -> tuple[Float[Array, " features"], Any]:
        """The first observation and the state of a new episode."""
        drop = self._draw(key)
        return observe(drop), drop

    def step(self, key: PRNGKeyArray, state: Any, action: Float[Array, "K ..."]) -> Step:
        """Put the antennas at `action`, in metres. It does not reset when the episode is done.

        Returns `observation`, `state`, `reward`, `done` and `info`, which has `sum_rate`, `rates` and `feasible`.
        """
        reward, info = self._score(key, state, self._legal(action))
        return Step(observe(state), state, reward, jnp.array(True), info)

    def _draw(self, key: PRNGKeyArray) -> Drops:
        if self.drops is not None:
            return one_drop(self.drops, jax.random.randint(key, (), 0, len(self.drops)))
        layout, obstacles = (self.layout, None) if callable(self.layout) else (None, self.layout)
        return draw_drop(self.system, Recipe(self.num_users, layout, obstacles, self.user_height_m), key)[0]

    def _legal(self, action: Float[Array, "K ..."]) -> Float[Array, "K ..."]:
        action = checks.array("action", action)
        if action.shape != self.system.position_shape:
            raise InputError(f"action must have shape {self.system.position_shape}, got {action.shape}")
        return make_legal(self.system, action)

    def _score(
        self, key: PRNGKeyArray, drop: Drops, positions: Float[Array, "K ..."]
    ) -> tuple[Array, dict[str, Array]]:
        solution = Problem(self.system, drop, self.beamformer, key).evaluate(positions)
        info = {"sum_rate": solution.sum_rate, "rates": solution.rates, "feasible": solution.feasible}
        return self.reward(solution.rates, self.system.target_rate), info
