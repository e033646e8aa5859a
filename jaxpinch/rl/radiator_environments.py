"""The one-step environments whose actions switch antennas, or share out their power."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxpinch.channels import check_junctions, check_positions, radiators_at, with_candidates
from jaxpinch.channels.batch import check_shares_are_free
from jaxpinch.engine import checks
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Placement, Solution
from jaxpinch.scene import make_legal
from .environment import Env


class ActivationEnv(Env):
    """An `Env` with the antennas of `Activation`. An action is (K, C), and an entry above ½ switches one on.

    Attributes:
        candidates_m: As in `Activation`.
    """

    action_means = "candidates"

    candidates_m: Any = dataclasses.field(kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.set_checked(candidates_m=jnp.atleast_1d(checks.array("candidates_m", self.candidates_m)))
        for check in (check_positions, check_junctions):
            check(*with_candidates(self.system, self.candidates_m), "candidates_m")

    @property
    def highest_action(self) -> Float[np.ndarray, "K ..."]:
        return np.ones((self.system.num_waveguides, self.candidates_m.shape[-1]))

    def serve(self, problem: Problem, action: ArrayLike) -> Solution:
        system, positions = with_candidates(self.system, self.candidates_m)
        active = self._checked(jnp.asarray(action, float)) > 0.5
        return problem.replace_unchecked(system=system, active=active).evaluate(positions)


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
