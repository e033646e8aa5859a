"""Choose how much of its waveguide's power each antenna radiates.

At an optimum, a waveguide's amplitudes are the positive parts of Re(Σ_m w_m·g_nm), for some weight w_m of each
user. There are many local optima, so amplitudes of that form are scanned first, and the best are then climbed.
"""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jaxpinch.channels import link_gains, placed
from jaxpinch.channels.batch import check_shares_are_free
from jaxpinch.engine import Best, checks, finite, loops, power_of, reciprocal, root, select, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.objectives import Objective
from jaxpinch.scene import Drops, System
from .method import Method, as_placement
from .methods import resolve_method
from .problem import Problem
from .search.by_merit import run_chains
from .search.gradient import SHORTFALL_WEIGHT
from .search.method import Search
from .search.moves import sketched
from .solution import Placement, Solution, with_placement

Amplitudes = Float[Array, "K N"]

CHAINS, OPTIONS, SWEEPS = 4, 32, 2
STEPS, FIRST_STEP, LAST_STEP = 120, 0.1, 2e-4
FAINTEST = 1e-6
"""An amplitude of exactly zero would have no slope."""
ROUNDS, CANDIDATES = 3, 63
SPANS = (1.0, 0.3, 0.1, 0.03, 0.01, 3e-3, 4e-4, 1e-4, 2e-5)


class Shares(Method):
    """The best shares of each waveguide's power for its antennas, at the positions of another method.

    They are in `Solution.shares`, and `Solution.couplings` has what a builder would set for them. The result is never
    worse than that of equal shares. It is the best of several local optima, with no certificate.

    Attributes:
        method: Any that gives distances from the feeds, or its name.
        together: Whether the antennas then move on, in turns with the shares. By default they do after `Search`.
        effort: Scales the number of starts, and the time with it.

    Examples:
        >>> system, drops = jp.System(1, antennas_per_waveguide=2), jp.Drops(users=[[[6, 10]]])
        >>> best = jp.solve(system, drops, jp.Shares(jp.Fixed([[6, 20]])), "mrc")
        >>> best.shares.round(1).tolist()
        [[[1.0, 0.0]]]
    """

    method: Any = "search"
    together: bool | None = checks.field(checks.flag, None)
    effort: float = checks.field(checks.number, 1.0, above=0, at_most=1000, is_static=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        method = resolve_method(self.method)
        if method.positions_mean != "distances" or not method.uses_beamformer:
            raise InputError(f"Shares needs a method that leaves the rest to the beamformer, not {method.type_name}")
        if method.learns_from_drops or method.plans_within_reach:
            raise InputError(f"Shares cannot go around {method.type_name}, which learns from drops or plans a walk")
        moves_on = isinstance(unwrapped(method), Search) if self.together is None else self.together
        self.set_checked(method=method, together=moves_on)

    def check(self, system: System, drops: Drops) -> None:
        """Refuse a system that leaves nothing to choose, and what the other method refuses."""
        if system.antennas_per_waveguide == 1:
            raise InputError("Shares needs several antennas on a waveguide; set antennas_per_waveguide")
        check_shares_are_free(system)
        self.method.check(system, drops)

    def check_objective(self, objective: Objective) -> None:
        self.method.check_objective(objective)

    @property
    def follows_waveguides(self) -> bool:
        return self.method.follows_waveguides

    @property
    def evaluations_at_once(self) -> int:
        return max(self._chains * OPTIONS, self.method.evaluations_at_once)

    def working_bytes(self, system: System, drops: Drops) -> int:
        return max(super().working_bytes(system, drops), self.method.working_bytes(system, drops))

    def __call__(self, problem: Problem, key: PRNGKeyArray) -> Solution:
        placement = as_placement(problem.system, self.method(problem, key))
        fixed, start = jax.lax.stop_gradient((problem, placement.positions))
        likeness = sketched(fixed) or fixed

        def one_round(index: Array, best: Best) -> Best:
            positions, amplitudes = best.option
            keys = jax.random.split(jax.random.fold_in(key, index), 1 + self._chains)
            if self.together:
                tuned, chains = likeness.replace_unchecked(shares=amplitudes**2), jnp.stack([positions] * self._chains)
                move = functools.partial(run_chains, tuned, chains, jnp.array(SPANS), keys[0], CANDIDATES)
                positions = jax.lax.cond(index > 0, move, lambda: positions)
            starts = jax.vmap(_scanned, (None, None, None, 0))(fixed, positions, amplitudes, keys[1:])
            ends = jax.vmap(_climbed, (None, None, 0))(fixed, positions, jnp.concatenate([amplitudes[None], starts]))
            return best.among((jnp.broadcast_to(positions, ends.option.shape), ends.option), ends.merit)

        equal = Best((start, _scaled(jnp.ones_like(start))), jnp.array(-jnp.inf))
        positions, amplitudes = loops.fori_loop(0, ROUNDS if self.together else 1, one_round, equal).option
        placement = placement._replace(positions=positions) if self.together else placement
        return _served(problem, placement, jnp.where(amplitudes > 2 * FAINTEST, amplitudes**2, 0))

    def rescore(self, problem: Problem, solution: Solution) -> Solution:
        return _served(problem, Placement(solution.positions, solution.placement_iterations), solution.shares)

    @property
    def _chains(self) -> int:
        return math.ceil(CHAINS * self.effort)


def _served(problem: Problem, placement: Placement, shares: Amplitudes | None) -> Solution:
    return with_placement(problem.replace_unchecked(shares=shares).evaluate(placement.positions), placement)


def _scaled(amplitudes: Float[Array, "... N"]) -> Float[Array, "... N"]:
    amplitudes = jnp.maximum(amplitudes, FAINTEST)
    return amplitudes * jax.lax.rsqrt((amplitudes**2).sum(axis=-1, keepdims=True))


def _scanned(problem: Problem, positions: Float[Array, "K N"], start: Amplitudes, key: PRNGKeyArray) -> Amplitudes:
    """Waveguide by waveguide, the best of amplitudes that suit random weights of the users."""
    plain = problem.simplified()
    gains = link_gains(plain.system, plain.drop, placed(plain.system, positions))
    gains *= reciprocal(root(power_of(gains).sum(axis=-1, keepdims=True)))

    def step(index: Int[Array, ""], best: Best) -> Best:
        waveguide, (weight_key, pick_key) = index % len(start), jax.random.split(jax.random.fold_in(key, index))
        weights = jax.random.normal(weight_key, (OPTIONS // 2, len(gains)), complex)
        weights *= jax.nn.softmax(2 * jax.random.normal(pick_key, weights.shape))
        along = (weights[..., None] * gains[:, waveguide]).real.sum(axis=1)
        along *= reciprocal(abs(along).max(axis=1, keepdims=True))
        options = jax.vmap(best.option.at[waveguide].set)(_scaled(jnp.concatenate([along, -along])))
        merits = jax.vmap(lambda option: problem.replace_unchecked(shares=option**2).merit(positions))(options)
        return best.among(options, merits)

    return loops.fori_loop(0, SWEEPS * len(start), step, Best(start, jnp.array(-jnp.inf))).option


def _climbed(problem: Problem, positions: Float[Array, "K N"], start: Amplitudes) -> Best:
    """Adam with shrinking steps, which also settle on a kink. The best iterate by merit is kept."""
    adam, goal = optax.scale_by_adam(b1=0.7, b2=0.9), problem.goal

    def objective(amplitudes: Amplitudes) -> tuple[Float[Array, ""], Float[Array, ""]]:
        shares = amplitudes**2 / (amplitudes**2).sum(axis=1, keepdims=True)
        solution = problem.replace_unchecked(shares=shares).evaluate(positions)
        missed = jnp.maximum(goal.target_rate - solution.rates, 0).sum()
        missed += 0 if solution.excess is None else solution.excess
        return goal.objective.score(solution.value) - SHORTFALL_WEIGHT * missed, problem.merit_of(solution)

    def ascend(state: PyTree, step: Float[Array, ""]) -> tuple[PyTree, None]:
        amplitudes, moments, best = state
        slope, merit = jax.grad(objective, has_aux=True)(amplitudes)
        direction, moments = adam.update(finite(slope), moments)
        best = select(merit > best.merit, Best(amplitudes, merit), best)
        return (_scaled(amplitudes + step * direction), moments, best), None

    state = (start, adam.init(start), Best(start, jnp.array(-jnp.inf)))
    return loops.scan(ascend, state, jnp.geomspace(FIRST_STEP, LAST_STEP, STEPS))[0][2]
