"""Placement methods by name."""

import pkgutil
from typing import Any

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.beamforming.serving import check_serving, check_unused
from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.objectives import Objective
from jaxpinch.scene import Drops, System
from .baselines.conventional import ConventionalArray
from .baselines.grid import Grid
from .baselines.simple import Closest, Fixed, RandomPositions, RandomSearch
from .baselines.tdma import TDMA
from .discrete.baselines import FixAntenna, HungarianRandom, RandomClosest, RandomRandom, SwapMatching
from .discrete.bcd import BCDAO
from .discrete.exhaustive import Exhaustive
from .discrete.search import DiscreteSearch
from .method import Method, MethodLike, as_method
from .problem import check_scene, goal_of
from .search.activation import Activation
from .search.gradient import Gradient
from .search.lookahead import Lookahead
from .search.method import Search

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
    "ddpg-solver": "jaxpinch.rl.ddpg:DDPGSolver",
    "shares": "jaxpinch.placement.shares:Shares",  # It takes any of the others.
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


def resolve_method(method: MethodLike) -> Method:
    if not isinstance(method, str):
        return as_method(method)
    if method == "activation":
        raise InputError("activation needs to know where its antennas are: pass jaxpinch.Activation(candidates_m)")
    checks.choice("method", method, METHODS)
    return as_method(method_type(method)())


def check_method(
    system: System, drops: Drops, method: Method, beamformer: Beamformer, objective: Objective | None
) -> None:
    """Refuse a combination that makes no sense, before any work. Every entry point calls it."""
    goal = goal_of(system, objective)
    if method.uses_beamformer:
        check_serving(system, beamformer, goal, drops.num_users)
    else:
        goal.check(drops.num_users)
        check_unused(system, beamformer, method.type_name)
    check_scene(system, drops, objective)
    method.check(system, drops)
    method.check_objective(goal.objective)
