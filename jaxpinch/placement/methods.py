"""Placement methods by name."""

import pkgutil
from collections.abc import Callable
from typing import Any

from jaxpinch.engine.plugins import resolve
from jaxpinch.placement.continuous.gradient import Gradient
from jaxpinch.placement.continuous.grid import Grid
from jaxpinch.placement.continuous.search import Search
from jaxpinch.placement.continuous.simple import Closest, Fixed, RandomPositions
from jaxpinch.placement.conventional import TDMA, ConventionalArray
from jaxpinch.placement.discrete.baselines import FixAntenna, HungarianRandom, RandomClosest, RandomRandom
from jaxpinch.placement.discrete.bcd import BCDAO
from jaxpinch.placement.discrete.exhaustive import Exhaustive
from jaxpinch.placement.discrete.search import DiscreteSearch
from jaxpinch.placement.discrete.swap_matching import SwapMatching


def _ddpg(**settings: Any) -> Any:
    """Found by name at call time: `rl` builds on this folder, and Flax is slow to import."""
    return pkgutil.resolve_name("jaxpinch.rl.ddpg:DDPG")(**settings)


METHODS: dict[str, Callable[..., Any]] = {
    "fixed": Fixed,
    "random": RandomPositions,
    "closest": Closest,
    "grid": Grid,
    "gradient": Gradient,
    "search": Search,
    "ddpg": _ddpg,
    "tdma": TDMA,
    "conventional-array": ConventionalArray,
    "bcd-ao": BCDAO,
    "swap-matching": SwapMatching,
    "random-closest": RandomClosest,
    "hungarian-random": HungarianRandom,
    "fix-antenna": FixAntenna,
    "random-random": RandomRandom,
    "exhaustive": Exhaustive,
    "discrete-search": DiscreteSearch,
}


def resolve_method(method: Any) -> Any:
    return resolve("method", method, METHODS)
