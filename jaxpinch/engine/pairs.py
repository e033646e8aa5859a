"""Complex numbers as two real arrays. XLA's own type interleaves them, which defeats vector units."""

from typing import Any, NamedTuple

from jaxpinch.engine.arithmetic import cos_and_sin, negligible, root


class Pair(NamedTuple):
    re: Any
    im: Any

    def pick(self, index: Any) -> "Pair":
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

    def power(self) -> Any:
        return self.re * self.re + self.im * self.im

    def square_root(self) -> "Pair":
        """The one with a positive real part, for a number that is not near the negative axis."""
        real = root((root(self.power()) + self.re) / 2)
        return Pair(real, self.im / (2 * real + negligible(real)))

    @staticmethod
    def of_turns(turns: Any) -> "Pair":
        return Pair(*cos_and_sin(turns))


ONE = Pair(1.0, 0.0)
