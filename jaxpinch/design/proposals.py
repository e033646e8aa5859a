"""Other waveguides to try. A layout is each waveguide's feed and far end, (K, 2, 2) in metres."""

import dataclasses
import itertools
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Float

from jaxpinch.errors import InputError
from .premises import Line, Premises

Layout = Float[np.ndarray, "K 2 2"]
Vector = Float[np.ndarray, "2"]


TRIES = 20


@dataclasses.dataclass(frozen=True)
class Proposer:
    """New lines go through users, since that is where antennas are wanted and where aisles are."""

    low_m: Vector
    high_m: Vector
    premises: Premises
    users: Float[np.ndarray, "users 2"]
    rng: np.random.Generator

    def made_buildable(self, lines: Sequence[Line] | Layout) -> Layout:
        """Each in turn, clear of those before it. A new line replaces one that cannot be built."""
        for _ in range(TRIES):
            built: list[Line] = []
            for line in lines:
                options = itertools.chain([line], (self._new_line() for _ in range(TRIES)))
                if (found := self._first_buildable(options, built)) is not None:
                    built.append(found)
            if len(built) == len(lines):
                return np.array(built)
            lines = [self._new_line() for _ in lines]
        raise InputError(
            f"no way was found to fit {len(lines)} waveguides within the rules. Allow more feeds, less clearance or "
            "longer waveguides, or use fewer"
        )

    def _first_buildable(self, options: Iterable[Line], others: list[Line]) -> Line | None:
        built = (self.premises.made_buildable(line, others) for line in options)
        return next((line for line in built if line is not None), None)

    def fresh_layouts(self, start: Layout, count: int) -> list[Layout]:
        """Evenly spaced along x, the same along y, and then at random."""
        spots_m = self.low_m + (np.arange(len(start))[:, None] + 0.5) / len(start) * (self.high_m - self.low_m)
        even = [[self._through(spot_m, direction) for spot_m in spots_m] for direction in np.eye(2)]
        drawn = ([self._new_line() for _ in start] for _ in range(count - 2))
        return [self.made_buildable(lines) for lines in (*even, *drawn)]

    def neighbour(self, layout: Layout, progress: float) -> Layout:
        """One waveguide is changed. As `progress` goes from 0 to 1, steps shrink and fewer lines are new."""
        layout, index = layout.copy(), self.rng.integers(len(layout))
        changed = (self._changed(layout[index], progress) for _ in range(TRIES))
        if (line := self._first_buildable(changed, list(np.delete(layout, index, axis=0)))) is not None:
            layout[index] = line
        return layout

    def _changed(self, line: Line, progress: float) -> Line:
        step_m = (self.high_m - self.low_m).max() * 0.15 * 0.1 ** self.rng.uniform(progress / 2, 0.5 + progress)
        along, shift_m = line[1] - line[0], step_m * self.rng.normal(size=2)
        changes = {
            "new": self._new_line(),
            "shifted": line + shift_m,
            "one end moved": line + np.outer(np.eye(2)[self.rng.integers(2)], shift_m),
            "slid or stretched": line + np.outer(shift_m, along / np.linalg.norm(along)),
            "wall to wall": self._through(line.mean(axis=0), along, whole=True),
            "fed from the other end": line[::-1],
        }
        odds = np.array([6 * (1 - progress) + 0.5, 3, 3, 1.5, 0.5, 0.5])
        return self.rng.choice(list(changes.values()), p=odds / odds.sum())

    def _new_line(self) -> Line:
        here, there = self.rng.choice(self.users, 2)
        directions = [there - here if (there != here).any() else self.rng.normal(size=2), *np.eye(2), *-np.eye(2)]
        return self._through(here, self.rng.choice(directions, p=[0.4, 0.15, 0.15, 0.15, 0.15]))

    def _through(self, point_m: Vector, direction: Vector, whole: bool = False) -> Line:
        """From wall to wall, or as far each way as the longest waveguide gets."""
        point_m, direction = np.clip(point_m, self.low_m, self.high_m), direction / np.linalg.norm(direction)
        moves = direction != 0
        to_walls_m = np.sort((np.array([self.low_m, self.high_m]) - point_m)[:, moves] / direction[moves], axis=0)
        reach_m = np.inf if whole else self.premises.lengths_m[1] / 2
        return point_m + np.outer(np.clip([to_walls_m[0].max(), to_walls_m[1].min()], -reach_m, reach_m), direction)
