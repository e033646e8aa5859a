"""Whether a drawing has a building's size and, if not, which unit would give it one."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely
from jaxtyping import Complex

UNITS_M = {"mm": 1e-3, "cm": 1e-2, "in": 0.0254, "ft": 0.3048, "m": 1.0}
OFFERED_M = UNITS_M | {"dm": 0.1, "10": 10.0, "100": 100.0}
"""With those of drawings that were shrunk to a scale."""
POSSIBLE_SIZES_M, POSSIBLE_WIDTHS_M = (2.5, 1500.0), (2.5, 600.0)
LARGE_M = 300.0
WALL_GAPS_M = (0.04, 0.6)
USUAL_WIDTH_M, USUAL_GAP_M = 16.0, 0.18
DOUBLE_WALL_SHARE = 0.04
"""Parallel lines that are closer than this share of the width are the two faces of a wall."""
SAMPLED_LINES = 300


class Scale(NamedTuple):
    """The sides of a drawing without its strays, and the usual gap from a line to the next parallel one."""

    sides_m: tuple[float, float]
    gap_m: float

    @classmethod
    def of(cls, geometries: Sequence[Any]) -> "Scale":
        points, owners = shapely.get_coordinates(geometries, return_index=True)
        lines = np.stack([points[:-1], points[1:]], axis=1)[owners[:-1] == owners[1:]] @ [1, 1j]
        lines = lines[lines[:, 0] != lines[:, 1]]
        ends, weights = np.stack([lines.real.ravel(), lines.imag.ravel()], 1), np.repeat(abs(np.diff(lines)), 2)
        low, high = np.quantile(ends, [0.01, 0.99], axis=0, weights=weights, method="inverted_cdf")
        return cls(tuple(high - low), _usual_gap(lines))

    @property
    def size_m(self) -> float:
        return max(self.sides_m)

    @property
    def width_m(self) -> float:
        """A row of plans is as wide as one."""
        return min(self.sides_m) or self.size_m

    @property
    def has_double_walls(self) -> bool:
        return WALL_GAPS_M[0] <= self.gap_m <= WALL_GAPS_M[1] and self._has_pairs

    @property
    def is_impossible(self) -> bool:
        return not POSSIBLE_SIZES_M[0] <= self.size_m <= POSSIBLE_SIZES_M[1]

    @property
    def is_doubtful(self) -> bool:
        is_swollen = self.size_m > LARGE_M or (self._has_pairs and self.gap_m > 1.5 * WALL_GAPS_M[1])
        return self.is_impossible or (is_swollen and not self.has_double_walls)

    @property
    def is_wrong(self) -> bool:
        """A vast building whose walls are metres thick is no likelier than one of an impossible size."""
        return self.is_impossible or (self.size_m > LARGE_M and self._has_pairs and not self.has_double_walls)

    def doubt(self, unit_m: float) -> str:
        """The rest of a sentence about the file."""
        walls = f", with walls {self.gap_m:.2g} m thick" if self._has_pairs else ""
        return (
            f"measures {self.sides_m[0]:.3g} m × {self.sides_m[1]:.3g} m{walls}, which is unlikely for a building. "
            f"{self.advice(unit_m)}Give its units, or a window if the sheet holds more than one plan"
        )

    def advice(self, unit_m: float) -> str:
        """Every unit that would give it a building's size, the likeliest first."""

        def oddness(name: str) -> float:
            factor = OFFERED_M[name] / unit_m
            by_walls = math.log(self.gap_m * factor / USUAL_GAP_M) ** 2 if self._has_pairs else 0
            return math.log(self.width_m * factor / USUAL_WIDTH_M) ** 2 + 3 * min(by_walls, 2) + (name not in UNITS_M)

        def offer(name: str) -> str:
            length_m, width_m = (side_m * OFFERED_M[name] / unit_m for side_m in self.sides_m)
            return f"units={name!r} it would be {length_m:.4g} m × {width_m:.4g} m"

        best, *others = sorted(OFFERED_M, key=oddness)
        low_m, high_m = POSSIBLE_WIDTHS_M
        offers = [best, *(name for name in others if low_m <= self.width_m * OFFERED_M[name] / unit_m <= high_m)]
        return f"With {'; with '.join(map(offer, offers))}. "

    @property
    def _has_pairs(self) -> bool:
        return self.gap_m < DOUBLE_WALL_SHARE * self.width_m


def _usual_gap(lines: Complex[np.ndarray, "lines 2"]) -> float:
    lengths = abs(lines[:, 1] - lines[:, 0])
    sampled, gaps = np.argsort(-lengths)[:SAMPLED_LINES], []
    for start, end in lines[sampled]:
        # In a frame where this line lies along x, with its middle at the origin.
        others = (lines - (start + end) / 2) * abs(end - start) / (end - start)
        is_beside = (others.real.prod(axis=1) <= 0) & (abs(np.diff(others.imag)[:, 0]) < 0.02 * lengths)
        away = abs(others.imag.mean(axis=1))
        gaps.append(away[is_beside & (away > 1e-4 * abs(end - start))].min(initial=np.inf))
    return float(np.quantile(gaps, 0.5, weights=lengths[sampled], method="inverted_cdf"))
