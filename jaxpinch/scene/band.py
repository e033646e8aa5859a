"""Several subcarriers in place of one carrier."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxpinch.engine import checks
from jaxpinch.engine.records import Record, static
from jaxpinch.errors import warn

MAX_SUBCARRIERS = 4096


class Band(Record):
    """F subcarriers, each with its own precoder and an F-th of the power and of the noise. Rates are means over them.

    Subcarrier p is at carrier + width·((p + ½)/F − ½). Channels and precoders gain an axis: (n, F, K, M).

    Attributes:
        width_hz: Of the whole band.
        subcarriers: F.
    """

    width_hz: float
    subcarriers: int = static(default=16)

    def __post_init__(self) -> None:
        checks.number_fields(self, "width_hz", at_least=0)
        checks.count_fields(self, "subcarriers", at_most=MAX_SUBCARRIERS)
        if not checks.is_traced(self.width_hz) and 0 < self.width_hz < 1e4:
            warn(f"width_hz = {self.width_hz:g} looks like megahertz. Give hertz: 400 MHz is 400e6")

    def frequencies_hz(self, carrier_hz: Any) -> Float[Array | np.ndarray, " F"]:
        """Those of the subcarriers."""
        return carrier_hz + self.width_hz * ((np.arange(self.subcarriers) + 0.5) / self.subcarriers - 0.5)
