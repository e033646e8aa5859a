"""Straight waveguides in any direction."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpinch.engine import Record, checks
from jaxpinch.errors import InputError


class Waveguides(Record):
    """K straight waveguides, each with its own feed and radio chain. Several on one line are segments or cells.

    A position on a waveguide is always its distance from the feed.

    Attributes:
        feeds_m: x and y of each feed, (K, 2).
        ends_m: x and y of each far end, (K, 2).
    """

    feeds_m: Any
    ends_m: Any

    def __post_init__(self) -> None:
        feeds_m, ends_m = checks.array("feeds_m", self.feeds_m), checks.array("ends_m", self.ends_m)
        if feeds_m.ndim != 2 or feeds_m.shape[1] != 2 or not len(feeds_m) or ends_m.shape != feeds_m.shape:
            raise InputError(f"feeds_m and ends_m must both have shape (K, 2), got {feeds_m.shape} and {ends_m.shape}")
        self.set_checked(feeds_m=feeds_m, ends_m=ends_m)
        checks.require("the length of waveguide", self.lengths_m, lambda length_m: length_m > 0, "above 0")

    @property
    def lengths_m(self) -> Float[Array | np.ndarray, " K"]:
        """From feed to end."""
        # NumPy keeps known lengths concrete under a caller's jit, where checks still need them.
        xp: Any = jnp if checks.is_traced(self) else np
        return xp.sqrt(((xp.asarray(self.ends_m) - xp.asarray(self.feeds_m)) ** 2).sum(axis=-1))

    @property
    def directions(self) -> Float[Array, "K 2"]:
        """Unit vectors from feed to end."""
        return (jnp.asarray(self.ends_m) - self.feeds_m) / self.lengths_m[:, None]
