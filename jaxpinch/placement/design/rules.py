"""What an installer can build."""

from typing import Any

from jaxpinch.engine import checks
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import InputError
from jaxpinch.scene.areas import Area


class DesignRules(Record):
    """Limits on the waveguides that `design_waveguides` may choose.

    Attributes:
        indoors: The floor that they must stay over: an `Area`, or what one takes. By default it is what the drops'
            fixed obstacles enclose, if the users are there, and otherwise the room's rectangle.
        clearance_m: The least distance from each other, and from columns.
        max_walls: How many walls each may cross; by default any number.
        feeds_m: Points where a feed may be, (P, 2). By default a feed is at any wall.
        feeds_anywhere: A feed needs no wall.
    """

    indoors: Any = None
    clearance_m: float = 0.25
    max_walls: int | None = static(default=None)
    feeds_m: Any = None
    feeds_anywhere: bool = static(default=False)

    def __post_init__(self) -> None:
        if self.indoors is not None and not isinstance(self.indoors, Area):
            self.set_checked(indoors=Area(self.indoors))
        checks.number_fields(self, "clearance_m", at_least=0)
        checks.flag_fields(self, "feeds_anywhere")
        if self.max_walls is not None:
            checks.count_fields(self, "max_walls", at_least=0)
        if self.feeds_m is not None:
            self.set_checked(feeds_m=checks.points("feeds_m", self.feeds_m))
            if self.feeds_anywhere:
                raise InputError("give feeds_m or feeds_anywhere, not both")
