"""Antennas that are fixed in place and switched on or off: a system with C on each waveguide, and a mask."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpinch.engine import checks
from jaxpinch.errors import InputError
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System


def with_candidates(system: System, candidates_m: Float[Array, "... C"]) -> tuple[System, Float[Array, "... K C"]]:
    """The system with an antenna at every candidate, and their positions."""
    count, num_waveguides = candidates_m.shape[-1], system.num_waveguides
    if system.antennas_per_waveguide not in (1, count):
        raise InputError(
            f"antennas_per_waveguide = {system.antennas_per_waveguide} conflicts with switching {count} candidates, "
            "which decides how many are on; leave it at 1"
        )
    if count < 2 or candidates_m.shape[-2:-1] not in ((), (num_waveguides,)):
        raise InputError(
            f"candidates must have shape (C,) or ({num_waveguides}, C) with C at least 2, got {candidates_m.shape}"
        )
    if candidates_m.ndim == 1:
        candidates_m = jnp.broadcast_to(candidates_m, (num_waveguides, count))
    return system.replace_unchecked(antennas_per_waveguide=count), candidates_m


def with_switches(system: System, drops: Drops, positions: Any, active: Any) -> tuple[System, Any, Any]:
    """A caller's `positions` and `active` as a system with all the candidates takes them; the mask gets a drop axis."""
    if active is None:
        return system, positions, None
    checks.instance("system", system, System)
    checks.instance("drops", drops, Drops)
    system, positions = with_candidates(system, jnp.atleast_1d(checks.array("positions", positions)))
    active, shape = jnp.asarray(active), system.position_shape
    if active.shape not in (shape, (len(drops), *shape)):
        raise InputError(f"active must have shape {shape} or {(len(drops), *shape)}, got {active.shape}")
    checks.require("active", active, lambda flag: (flag == 0) | (flag == 1), "true or false")
    return system, positions, active.astype(bool).reshape(-1, *shape)
