"""Which sequences of reflections join the two ends of a link, whatever may be in their way.

A sequence has one face for each reflection, from the antenna on. Shorter ones start with zeros, for no face.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, UInt32

from jaxpinch.propagation.rays.faces import SIDE, Faces, coincident_m
from jaxpinch.propagation.rays.vectors import Vector, along, dot, minus, mirrored

WORD = 32


def possible(faces: Faces, antenna: Vector, user: Vector, prefix: list[Int[Array, "rows 1"]]) -> Bool[Array, "rows F"]:
    """Whether each row's `prefix`, followed by each of the flat `faces`, has all its points on their faces."""
    indices = [*prefix, jnp.arange(len(faces.kind))]
    mirrors = [*map(faces.pick, prefix), faces]
    images = list(
        itertools.accumulate(mirrors, lambda p, face: mirrored(p, face.normal, face.offset_m), initial=antenna)
    )
    is_possible, point = jnp.array(True), user
    for step in reversed(range(len(mirrors))):
        face, is_none = mirrors[step], indices[step] == 0
        is_first = indices[step - 1] == 0 if step else jnp.array(True)
        before, after = (dot(face.normal, end) - face.offset_m for end in (images[step], point))
        share = after / (after + before)
        point = along(point, minus(images[step + 1], point), share)
        least_before = jnp.where(is_first, face.margin_m, coincident_m())
        least_after = face.margin_m if step == len(prefix) else coincident_m()
        in_front = (before > least_before) & (after > least_after)
        behind = (before < -least_before) & (after < -least_after) & (face.kind < SIDE)
        is_possible &= (is_none & is_first) | ((in_front | behind) & face.reflects & face.spans(point))
    return is_possible


class Listing(NamedTuple):
    """The true entries of a mask, as bits."""

    words: UInt32[Array, " words"]
    ends: Int[Array, " words"]

    @classmethod
    def of(cls, mask: Bool[Array, "..."]) -> "Listing":
        bits = jnp.pad(jax.lax.optimization_barrier(mask).ravel(), (0, -mask.size % WORD)).reshape(-1, WORD)
        words = (bits.astype(jnp.uint32) << np.arange(WORD, dtype=np.uint32)).sum(axis=1, dtype=jnp.uint32)
        return cls(words, jnp.cumsum(_count(words), dtype=jnp.int32))

    def places(self, ranks: Int[Array, " T"]) -> Int[Array, " T"]:
        """Where in the flattened mask the true entries of these ranks are."""
        index = jnp.searchsorted(self.ends, ranks, side="right", method="scan_unrolled").astype(jnp.int32)
        word = self.words[index]
        left, bit = ranks - self.ends[index] + _count(word), jnp.zeros_like(word)
        for width in (16, 8, 4, 2, 1):
            below = _count(word >> bit & (1 << width) - 1)
            left, bit = jnp.where(left >= below, left - below, left), jnp.where(left >= below, bit + width, bit)
        return index * WORD + bit.astype(jnp.int32)


def _count(words: UInt32[Array, "*shape"]) -> Int[Array, "*shape"]:
    return jax.lax.population_count(words).astype(jnp.int32)
