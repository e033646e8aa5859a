"""Placement methods by name."""

import pkgutil
from typing import Any

from jaxpinch.beamforming.scheme import Scheme
from jaxpinch.beamforming.serving import check_serving
from jaxpinch.beamforming.wmmse import WMMSE
from jaxpinch.engine import checks
from jaxpinch.engine.plugins import resolve
from jaxpinch.errors import InputError, warn
from jaxpinch.placement.activation.method import Activation
from jaxpinch.placement.continuous.gradient import Gradient
from jaxpinch.placement.continuous.grid import Grid
from jaxpinch.placement.continuous.lookahead import Lookahead
from jaxpinch.placement.continuous.random_search import RandomSearch
from jaxpinch.placement.continuous.search import Search
from jaxpinch.placement.continuous.simple import Closest, Fixed, RandomPositions
from jaxpinch.placement.conventional import TDMA, ConventionalArray
from jaxpinch.placement.discrete.baselines import FixAntenna, HungarianRandom, RandomClosest, RandomRandom
from jaxpinch.placement.discrete.bcd import BCDAO
from jaxpinch.placement.discrete.exhaustive import Exhaustive
from jaxpinch.placement.discrete.model import DiscreteMethod
from jaxpinch.placement.discrete.search import DiscreteSearch
from jaxpinch.placement.discrete.swap_matching import SwapMatching
from jaxpinch.placement.problem import goal_of
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System

METHODS: dict[str, type | str] = {
    "fixed": Fixed,
    "random": RandomPositions,
    "closest": Closest,
    "grid": Grid,
    "gradient": Gradient,
    "search": Search,
    "lookahead": Lookahead,
    # Found by name when asked for: `rl` builds on this folder, and Flax is slow to import.
    "ddpg": "jaxpinch.rl.ddpg:DDPG",
    "ddpg-solver": "jaxpinch.rl.ddpg_solver:DDPGSolver",
    "random-search": RandomSearch,
    "tdma": TDMA,
    "conventional-array": ConventionalArray,
    "activation": Activation,
    "bcd-ao": BCDAO,
    "swap-matching": SwapMatching,
    "random-closest": RandomClosest,
    "hungarian-random": HungarianRandom,
    "fix-antenna": FixAntenna,
    "random-random": RandomRandom,
    "exhaustive": Exhaustive,
    "discrete-search": DiscreteSearch,
}


def method_type(name: str) -> Any:
    kind = METHODS[name]
    return pkgutil.resolve_name(kind) if isinstance(kind, str) else kind


def resolve_method(method: Any) -> Any:
    if isinstance(method, str) and method == "activation":
        raise InputError("activation needs to know where its antennas are: pass jaxpinch.Activation(candidates_m)")
    return resolve("method", method, {name: lambda name=name: method_type(name)() for name in METHODS})  # type: ignore[misc]


def uses_beamformer(method: Any) -> bool:
    return not isinstance(method, DiscreteMethod | TDMA)


def check_method(system: System, drops: Drops, method: Any, beamformer: Any, objective: Any) -> None:
    """Refuse a combination that makes no sense, before any work."""
    goal = goal_of(system, objective)
    if uses_beamformer(method):
        check_serving(beamformer, goal, system.num_waveguides, drops.num_users)
    else:
        goal.objective.check(drops.num_users, goal.target_rate)
        if isinstance(beamformer, Scheme):
            raise InputError(f"{type(method).__name__} does its own transmission, so it cannot go with {beamformer!r}")
        if not checks.is_traced(beamformer) and beamformer != WMMSE():
            warn(f"{type(method).__name__} does its own transmission, so it ignores the beamformer {beamformer!r}")
    if hasattr(method, "check"):
        method.check(system, drops)
    if hasattr(method, "check_objective"):
        method.check_objective(goal.objective)
