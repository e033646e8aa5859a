"""The one-step environment whose actions switch antennas."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxpinch.channels import check_junctions, check_positions, with_candidates
from jaxpinch.engine import checks
from jaxpinch.placement.problem import Problem
from jaxpinch.placement.solution import Solution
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
