"""Arithmetic whose values and derivatives stay finite where a link is blocked, and that vector units like."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int, Num, PyTree

from .devices import on_cpu

Number = Float[Array, "..."] | float
Index = Int[Array, "..."] | int
Flag = Bool[Array, ""] | bool
Target = Float[Array, "*M"] | float
"""One for all users, or one for each."""

TAYLOR_TERMS = 9
SHORT_AXIS = 8


def negligible(values: Float[Array, "..."]) -> float:
    """Treated as zero. Its inverse square, which derivatives form, is still finite."""
    return 1e-100 if jnp.result_type(values) == jnp.float64 else 1e-18


def reciprocal(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/x for x > 0, and 0 at 0."""
    usable = values > negligible(values)
    return jnp.where(usable, 1 / jnp.where(usable, values, 1), 0)


def inverse(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/x for x > 0, and huge but finite at 0. Cheaper than `reciprocal` in a hot loop."""
    return 1 / (values + negligible(values))


def root(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """√x, with derivative 0 at 0."""
    usable = values > negligible(values) ** 1.5
    return jnp.where(usable, jnp.sqrt(jnp.where(usable, values, 1)), 0)


def power_of(values: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """|z|², without the square root in `abs`."""
    return values.real**2 + values.imag**2


def from_db(decibels: float | Float[Array, "..."]) -> Float[Array, "..."]:
    return jnp.exp(decibels * (math.log(10) / 10))


def phasor(turns: Float[Array, "*shape"]) -> Complex[Array, "*shape"]:
    """exp(2πj·turns)."""
    return jax.lax.complex(*cos_and_sin(turns))


def cos_and_sin(turns: Float[Array, "*shape"]) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """To rounding. XLA's float64 sine is a scalar library call; this vectorises."""
    quarter_angle = jnp.pi / 2 * (turns - jnp.round(turns))
    square = quarter_angle**2
    cos = sin = jnp.zeros_like(square)
    for n in reversed(range(TAYLOR_TERMS)):
        cos = 1 / math.factorial(2 * n) - square * cos
        sin = 1 / math.factorial(2 * n + 1) - square * sin
    sin *= quarter_angle
    for _ in range(2):
        cos, sin = (cos - sin) * (cos + sin), 2 * sin * cos
    return cos, sin


def stored(tree: PyTree) -> PyTree:
    """The same finite reals, worked out once. On a CPU, XLA repeats all but quotients for each reader."""
    return jax.tree.map(lambda values: storing(values)(values), tree)


def storing(like: Float[Array, "..."]) -> Callable[[PyTree], PyTree]:
    """`stored` for many values of this shape, in less code."""
    if not on_cpu():
        return lambda tree: tree
    one = 0 * jax.lax.stop_gradient(like) + 1
    return functools.partial(jax.tree.map, lambda values: values / one)


def short_sum(values: Num[Array, "..."], axis: int = 0) -> Num[Array, "..."]:
    """`values.sum(axis)`. A short axis is added slice by slice, which fuses with its neighbours."""
    return short_reduce(jnp.add, values, axis)


def short_reduce(combine: Any, values: Array, axis: int = 0, longest: int = SHORT_AXIS) -> Array:
    if values.shape[axis] > longest:
        return combine.reduce(values, axis=axis)
    return functools.reduce(combine, jnp.unstack(values, axis=axis))


def lowest(values: Float[Array, "... N"]) -> Float[Array, "..."]:
    """`values.min(-1)`, whose own derivative is NaN if XLA computes the values twice and rounds them differently."""
    return jnp.take_along_axis(values, values.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]


def select(condition: Bool[Array, "..."] | bool, if_true: PyTree, if_false: PyTree) -> PyTree:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def log2_product(factors: Float[Array, "M ..."]) -> Float[Array, "..."]:
    """Σ log₂ along the first axis, with one logarithm for as many factors as cannot overflow."""
    group = SHORT_AXIS if factors.dtype == jnp.float64 else 2
    products = [short_reduce(jnp.multiply, factors[i : i + group]) for i in range(0, len(factors), group)]
    return functools.reduce(jnp.add, map(jnp.log2, products))


def near_argmax(values: Float[Array, "... N"]) -> Int[Array, "..."]:
    """`argmax` over the last axis, blind to the last log₂N bits; ties go to the first.

    The index rides in those bits through a plain integer maximum, which vectorises as XLA's
    own `argmax` does not.
    """
    integer = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(values), integer)
    ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(integer).max, bits)
    mask = (1 << (values.shape[-1] - 1).bit_length()) - 1
    tagged = (ordered | mask) - jnp.arange(values.shape[-1], dtype=integer)
    return (mask - (tagged.max(axis=-1) & mask)).astype(jnp.int32)


def finite(values: Inexact[Array, "*shape"]) -> Inexact[Array, "*shape"]:
    """Zero for what is not. A user's objective may have no slope where a rate is zero."""
    return jnp.where(jnp.isfinite(values), values, 0)


class Pair(NamedTuple):
    re: Any
    im: Any

    def pick(self, index: object) -> "Pair":
        return Pair(self.re[index], self.im[index])

    def plus(self, other: "Pair") -> "Pair":
        return Pair(self.re + other.re, self.im + other.im)

    def minus(self, other: "Pair") -> "Pair":
        return Pair(self.re - other.re, self.im - other.im)

    def times(self, other: "Pair") -> "Pair":
        return Pair(self.re * other.re - self.im * other.im, self.re * other.im + self.im * other.re)

    def conj_times(self, other: "Pair") -> "Pair":
        return Pair(self.re * other.re + self.im * other.im, self.re * other.im - self.im * other.re)

    def scaled(self, factor: Any) -> "Pair":
        return Pair(self.re * factor, self.im * factor)

    def over(self, divisor: Any) -> "Pair":
        return Pair(self.re / divisor, self.im / divisor)

    def divided_by(self, other: "Pair") -> "Pair":
        power = other.power()
        return other.conj_times(self).over(power + negligible(power))

    def power(self) -> Array:
        return self.re * self.re + self.im * self.im

    def square_root(self) -> "Pair":
        """The one with a positive real part, for a number that is not near the negative axis."""
        real = root((root(self.power()) + self.re) / 2)
        return Pair(real, self.im / (2 * real + negligible(real)))

    @staticmethod
    def of_turns(turns: Number) -> "Pair":
        return Pair(*cos_and_sin(jnp.asarray(turns)))


ONE = Pair(1.0, 0.0)
