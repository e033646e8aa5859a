"""The one-step environment whose actions also share out the power."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpinch.channels import radiators_at
from jaxpinch.channels.batch import check_shares_are_free
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.scene import make_legal
from .environment import Env


class SharesEnv(Env):
    """An `Env` whose action is (K, N, 2): each antenna's position, and its share of the waveguide's power.

    Shares that add up to more than 1 are scaled down.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        check_shares_are_free(self.system)

    @property
    def highest_action(self) -> Float[Array | np.ndarray, "K ..."]:
        return super().highest_action[..., None] * np.array([1, 0]) + np.array([0, 1])

    def serve(self, problem: Problem, action: ArrayLike) -> Solution:
        positions, shares = jnp.unstack(self._checked(action), axis=-1)
        rows = jnp.maximum(shares, 0).reshape(len(shares), -1)
        shares = (rows / jnp.maximum(rows.sum(axis=1, keepdims=True), 1)).reshape(shares.shape)
        return problem.replace_unchecked(shares=shares).evaluate(make_legal(self.system, positions))

    def _action_for(self, plan: Placement | Solution) -> Array:
        shares = radiators_at(self.system, plan.positions, shares=getattr(plan, "shares", None)).shares
        return jnp.stack([plan.positions, shares.reshape(plan.positions.shape)], axis=-1)
