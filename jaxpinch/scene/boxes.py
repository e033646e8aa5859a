"""Rectangular obstacles."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpinch.engine import phasor, reciprocal, root
from .obstacles import Obstacles, Point, Sides, Surfaces
from .walls import nudged, tolerance_m


class Boxes(Surfaces):
    """Racks, walls and furniture. `heights`, `loss_db` and `material` are as in `Obstacles`.

    Attributes:
        centers: x and y in metres, (B, 2) or (n, B, 2).
        sizes: Full side lengths along x and y before turning, in metres, (B, 2) or (n, B, 2).
        angles_deg: Counter-clockwise turn, (B,) or (n, B).
    """

    pair_fields = ("centers", "sizes")
    bounds = Obstacles.bounds | {"sizes": {"at_least": 0}}

    sizes: Any
    angles_deg: Any = 0.0

    def clearance_m(self, start: Point, end: Point) -> Float[Array, "..."]:
        """The widest gap along the three axes that can separate a segment from a rectangle."""
        turn = phasor(self.angles_deg / 360)

        def in_box_frame(x: Array, y: Array) -> Point:
            return x * turn.real + y * turn.imag, y * turn.real - x * turn.imag

        mx, my = in_box_frame((start[0] + end[0]) / 2 - self.centers[0], (start[1] + end[1]) / 2 - self.centers[1])
        dx, dy = in_box_frame((end[0] - start[0]) / 2, (end[1] - start[1]) / 2)
        half_x, half_y = self.sizes / 2
        along_sides = jnp.maximum(abs(mx) - half_x - abs(dx), abs(my) - half_y - abs(dy))
        inverse_length = reciprocal(root(dx**2 + dy**2))
        across_segment = (abs(mx * dy - my * dx) - half_x * abs(dy) - half_y * abs(dx)) * inverse_length
        return jnp.where(inverse_length > 0, jnp.maximum(along_sides, across_segment), along_sides)

    def touches(self, start: Point, end: Point) -> Bool[Array, "..."]:
        return self.clearance_m(start, end) <= tolerance_m()

    def crossings(self, start: Point, end: Point, nudge: int) -> Bool[Array, "..."]:
        return self.clearance_m(nudged(start, nudge), nudged(end, nudge)) <= 0

    def sides(self) -> Sides:
        unturned = self.sizes[:, :1] * np.array([-1, 1, 1, -1]) + 1j * self.sizes[:, 1:] * np.array([-1, -1, 1, 1])
        offsets = unturned / 2 * phasor(self.angles_deg / 360)[:, None]
        corners = self.centers[:, None] + jnp.stack([offsets.real, offsets.imag], axis=-1)
        starts, ends = corners.reshape(-1, 2), jnp.roll(corners, -1, axis=1).reshape(-1, 2)
        return self._as_sides(starts, ends, np.arange(len(starts)) // 4, self.sizes.prod(axis=1))
