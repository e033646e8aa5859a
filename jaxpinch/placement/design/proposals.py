"""Other waveguides to try. A layout is each waveguide's feed and far end, (K, 2, 2) in metres."""

import dataclasses

import numpy as np
from jaxtyping import Float

Layout = Float[np.ndarray, "K 2 2"]
Line = Float[np.ndarray, "2 2"]
Vector = Float[np.ndarray, "2"]


@dataclasses.dataclass(frozen=True)
class Proposer:
    """New lines go through users, since that is where antennas are wanted and where aisles are."""

    low_m: Vector
    high_m: Vector
    lengths_m: tuple[float, float]
    users: Float[np.ndarray, "users 2"]
    rng: np.random.Generator

    def fresh_layouts(self, start: Layout, count: int) -> list[Layout]:
        """Evenly spaced along x, the same along y, and then at random."""
        spots_m = self.low_m + (np.arange(len(start))[:, None] + 0.5) / len(start) * (self.high_m - self.low_m)
        even = [[self._through(spot_m, direction) for spot_m in spots_m] for direction in np.eye(2)]
        drawn = ([self._new_line() for _ in start] for _ in range(count - 2))
        return [
            np.array([self.allowed(line, old) for line, old in zip(one, start, strict=True)]) for one in (*even, *drawn)
        ]

    def neighbour(self, layout: Layout, progress: float) -> Layout:
        """One waveguide is changed. As `progress` goes from 0 to 1, steps shrink and fewer lines are new."""
        layout, index = layout.copy(), self.rng.integers(len(layout))
        line = layout[index]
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
        layout[index] = self.allowed(self.rng.choice(list(changes.values()), p=odds / odds.sum()), line)
        return layout

    def allowed(self, line: Line, otherwise: Line) -> Line:
        """Brought into the room, and shortened about its middle if need be."""
        line = np.clip(line, self.low_m, self.high_m)
        if (length_m := np.linalg.norm(line[1] - line[0])) < self.lengths_m[0]:
            return otherwise
        if length_m <= self.lengths_m[1]:
            return line
        return line.mean(axis=0) + (line - line.mean(axis=0)) * (self.lengths_m[1] / length_m * (1 - 1e-12))

    def _new_line(self) -> Line:
        here, there = self.rng.choice(self.users, 2)
        directions = [there - here if (there != here).any() else self.rng.normal(size=2), *np.eye(2), *-np.eye(2)]
        return self._through(here, self.rng.choice(directions, p=[0.4, 0.15, 0.15, 0.15, 0.15]))

    def _through(self, point_m: Vector, direction: Vector, whole: bool = False) -> Line:
        """From wall to wall, or as far each way as the longest waveguide gets."""
        point_m, direction = np.clip(point_m, self.low_m, self.high_m), direction / np.linalg.norm(direction)
        moves = direction != 0
        to_walls_m = np.sort((np.array([self.low_m, self.high_m]) - point_m)[:, moves] / direction[moves], axis=0)
        reach_m = np.inf if whole else self.lengths_m[1] / 2
        return point_m + np.outer(np.clip([to_walls_m[0].max(), to_walls_m[1].min()], -reach_m, reach_m), direction)
