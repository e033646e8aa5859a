"""A user's own obstacles and users, from CSV files or from a scenario's rows."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pydantic
from jaxtyping import Float

from jaxpinch.errors import InputError
from jaxpinch.files.quantities import ANGLE, LENGTH, LEVEL
from jaxpinch.files.tables import Column, read_table
from jaxpinch.files.validation import Strict, explain
from jaxpinch.scene.boxes import Boxes
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.layouts import MAX_OBSTACLES
from jaxpinch.scene.obstacles import Cylinders

FULL_HEIGHT_M = 1e4
"""Stands for a blank height among given ones."""


def _coordinate(axis: str) -> Column:
    words = ("center", "centre", "pos", "position", "coordinate")
    return Column((axis, *(axis + word for word in words), *(word + axis for word in words)), LENGTH)


_PLACE = {"x": _coordinate("x"), "y": _coordinate("y")}
OBSTACLE_COLUMNS = _PLACE | {
    "radius": Column(("radius", "r", "radii"), LENGTH),
    "diameter": Column(("diameter",), LENGTH),
    "length": Column(("length", "sizex"), LENGTH),
    "width": Column(("width", "sizey"), LENGTH),
    "angle": Column(("angle", "rotation"), ANGLE),
    "height": Column(("height",), LENGTH),
    "loss": Column(("loss", "penetrationloss"), LEVEL),
}
USER_COLUMNS = _PLACE | {"height": Column(("height", "z"), LENGTH), "drop": Column(("drop", "dropid", "dropno"), None)}

Size = Annotated[float, pydantic.Field(ge=0)]


class ObstacleRow(Strict):
    """A pillar if it has a radius, a box if it has a length and a width. Metres, degrees and dB."""

    x: float
    y: float
    radius: Size | None = None
    length: Size | None = None
    width: Size | None = None
    angle: float = 0.0
    height: Size | None = None
    loss: Size | None = None

    @pydantic.model_validator(mode="after")
    def _has_one_shape(self) -> Self:
        if (self.radius is None, self.length is None, self.width is None) not in (
            (False, True, True),
            (True, False, False),
        ):
            raise ValueError("give either a radius, for a pillar, or a length and a width, for a box")
        return self


class UserList(Strict):
    """Each drop's users as [x, y] or [x, y, height], and the lines of `file` that they came from."""

    drops: list[list[Annotated[list[float], pydantic.Field(min_length=2, max_length=3)]]]
    file: str | None = None
    lines: list[list[int]] | None = None

    @pydantic.model_validator(mode="after")
    def _is_rectangular(self) -> Self:
        if len({(len(drop), len(user)) for drop in self.drops for user in drop}) != 1 or not all(self.drops):
            raise ValueError("every drop needs the same number of users, all with a height or all without")
        return self

    def describe(self, drop: int, user: int) -> str:
        x, y, *_ = self.drops[drop][user]
        source = f"{self.file}, line {self.lines[drop][user]}" if self.lines else f"drop {drop}, user {user}"
        return f"{source}: the user at ({x:g}, {y:g})"


def read_obstacle_rows(path: Path) -> list[ObstacleRow]:
    table = read_table(path, OBSTACLE_COLUMNS)
    if len(table) > MAX_OBSTACLES:
        raise InputError(f"{path} has {len(table):,} obstacles; the limit is {MAX_OBSTACLES:,}")
    rows = []
    for line, values in table:
        if "diameter" in values:
            radius = values.pop("diameter") / 2
            if not math.isclose(values.setdefault("radius", radius), radius):
                raise InputError(f"{path}, line {line}: the radius and the diameter disagree")
        try:
            rows.append(ObstacleRow(**values))
        except pydantic.ValidationError as error:
            raise InputError(f"{path}, line {line}: {explain(error, ObstacleRow)}") from None
    return rows


def read_user_list(path: Path) -> UserList:
    table = read_table(path, USER_COLUMNS)
    if not table:
        raise InputError(f"{path} has no users under its header")
    needed = ["x", "y", *(name for name in ("height", "drop") if any(name in row.values for row in table))]
    by_drop: dict[str, list[Any]] = {}
    for row in table:
        if missing := [name for name in needed if name not in row.values]:
            raise InputError(f"{path}, line {row.line}: {missing[0]} is empty")
        by_drop.setdefault(row.values.get("drop", "").casefold(), []).append(row)
    (first_label, first), *_ = by_drop.items()
    for label, rows in by_drop.items():
        if len(rows) != len(first):
            raise InputError(
                f"{path}, line {rows[0].line}: drop {label!r} has {len(rows)} users but drop {first_label!r} "
                f"has {len(first)}; every drop needs the same number"
            )
    return UserList(
        drops=[[[row.values[name] for name in needed if name != "drop"] for row in rows] for rows in by_drop.values()],
        file=path.name,
        lines=[[row.line for row in rows] for rows in by_drop.values()],
    )


def build_obstacles(rows: Sequence[ObstacleRow]) -> Any:
    """`Cylinders`, `Boxes`, or a tuple of both."""

    def shared_fields(group: list[ObstacleRow]) -> dict[str, Any]:
        fields: dict[str, Any] = {"centers": [(row.x, row.y) for row in group]}
        if any(row.height is not None for row in group):
            fields["heights"] = [FULL_HEIGHT_M if row.height is None else row.height for row in group]
        if any(row.loss is not None for row in group):
            fields["loss_db"] = [math.inf if row.loss is None else row.loss for row in group]
        return fields

    round_, square = [row for row in rows if row.radius is not None], [row for row in rows if row.radius is None]
    cylinders = Cylinders(radii=[row.radius for row in round_], **shared_fields(round_))
    if not square:
        return cylinders
    sizes = [(row.length, row.width) for row in square]
    boxes = Boxes(sizes=sizes, angles_deg=[row.angle for row in square], **shared_fields(square))
    return (cylinders, boxes) if round_ else boxes


def build_drops(users: Float[np.ndarray, "n M columns"], obstacles: Any, user_height_m: float | None = None) -> Drops:
    return Drops(users[..., :2], obstacles, users[..., 2] if users.shape[-1] == 3 else user_height_m)


def load_obstacles(path: str | os.PathLike[str]) -> Any:
    """Read pillars (x, y, radius) and boxes (x, y, length, width, angle) from a CSV file.

    Both may have a height and a loss. The result is a `layout` for `sample_drops`.
    """
    return build_obstacles(read_obstacle_rows(Path(path)))


def load_drops(path: str | os.PathLike[str], obstacles: Any = None) -> Drops:
    """Read users (x, y, and optionally height and drop) from a CSV file, among the given obstacles."""
    return build_drops(np.array(read_user_list(Path(path)).drops), obstacles)
