"""Placement methods by name."""

from collections.abc import Callable
from typing import Any

from jaxpinch.engine.plugins import resolve
from jaxpinch.placement.continuous.simple import Closest, Fixed, RandomPositions

METHODS: dict[str, Callable[..., Any]] = {
    "fixed": Fixed,
    "random": RandomPositions,
    "closest": Closest,
}


def resolve_method(method: Any) -> Any:
    return resolve("method", method, METHODS)
