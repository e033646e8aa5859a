"""What one layer in air does to a polarised ray, after ITU-R P.2040. Time goes as exp(+jωt)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxpinch.engine.arithmetic import ONE, Number, Pair, negligible, root, select, stored
from .faces import Vector


class Slab(NamedTuple):
    """The complex relative permittivity η, and the thickness in wavelengths.

    If `through` is not negative, the slab only lets that share of the amplitude pass.
    """

    permittivity: Number
    loss: Number
    thickness: Number
    through: Any = -1.0


class Field(NamedTuple):
    """Along θ̂ and φ̂ of the ray's direction."""

    vertical: Pair
    level: Pair


def coefficients(slab: Slab, cosine: Array, reflects: Array, is_half: Array | None) -> tuple[Pair, Pair]:
    """For TE and TM. Where `is_half`, a transmission is the root of the slab's, so that two make a whole."""
    inside = Pair(slab.permittivity - 1 + cosine**2, -slab.loss).square_root()
    half_way = stored(
        Pair.of_turns(-slab.thickness * inside.re / 2).scaled(jnp.exp(jnp.pi * slab.thickness * inside.im))
    )
    one_way = half_way.times(half_way)
    both_ways = one_way.times(one_way)

    plain = slab.through if is_half is None else jnp.where(is_half, root(slab.through), slab.through)

    def of(outside: Pair) -> Pair:
        fresnel = outside.minus(inside).divided_by(outside.plus(inside))
        squared = fresnel.times(fresnel)
        first = select(reflects, fresnel.times(ONE.minus(both_ways)), ONE.minus(squared))
        with_echoes = first.divided_by(ONE.minus(squared.times(both_ways)))
        passed = with_echoes.times(one_way)
        if is_half is not None:
            passed = select(is_half, with_echoes.square_root().times(half_way), passed)
        return stored(select(slab.through < 0, select(reflects, with_echoes, passed), Pair(plain, 0.0)))

    return of(Pair(cosine, 0.0)), of(Pair(slab.permittivity, -slab.loss).scaled(cosine))


def after_face(field: Field, normal: Vector, before: Vector, after: Vector, te: Pair, tm: Pair) -> Field:
    """The field of a ray that changes direction from `before` to `after`."""
    (v, h), (new_v, new_h) = (_across(normal, direction) for direction in (before, after))
    size = v**2 + h**2
    scale = 1 / (size + negligible(size) ** 2)
    across = te.times(field.level.scaled(v * scale).minus(field.vertical.scaled(h * scale)))
    within = tm.times(field.vertical.scaled(v * scale).plus(field.level.scaled(h * scale)))
    across, within = stored((across, within))
    return Field(within.scaled(new_v).minus(across.scaled(new_h)), across.scaled(new_v).plus(within.scaled(new_h)))


def _across(normal: Vector, direction: Vector) -> tuple[Array, Array]:
    """The normal along θ̂ and φ̂, times the direction's level part, which upright and level faces do not change."""
    x, y, z = direction
    return z * (x * normal[0] + y * normal[1]) - (x**2 + y**2) * normal[2], x * normal[1] - y * normal[0]
