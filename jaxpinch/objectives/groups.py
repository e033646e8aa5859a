"""What objectives of one group of other receivers share."""

import math
from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING

from jaxpinch.objectives.base import DeliveryObjective
from jaxpinch.objectives.delivery import require_group
from jaxpinch.scene.system import System


class GroupObjective(DeliveryObjective):
    """A subclass has a static field `group`, with the name of its receivers in `Drops.others`."""

    if TYPE_CHECKING:

        @property
        def group(self) -> str: ...

    def check_scene(self, system: System, groups: Collection[str]) -> None:
        require_group(self.group, groups)

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        """With one constraint for each of R receivers, some optimum has extra streams of rank √R at most."""
        return math.isqrt(group_sizes[self.group])
