"""What the designer does not know."""

import dataclasses

from jaxpinch.engine import checks
from jaxpinch.engine.records import Record, static


class Uncertainty(Record):
    """Gaussian errors. Methods design on a belief, and results are scored on the truth.

    Each drop has one draw of each error, from its own key or, if it has none, from the call's. No method sees it.

    Attributes:
        antenna_m: Standard deviation of where an antenna ends up along its waveguide. It is an error of
            actuation: the beamformer sees the true channel.
        user_m: Standard deviation of each coordinate of where a user is believed to be. Methods and the
            beamformer see the believed users.
        channel_db: Power of the error in each gain that the beamformer sees, over that gain's own; None for no error.
        max_outage: The chance that some user misses the target rate, at most. The transmitter then aims above the
            target by the least margin that keeps to it. Where no margin does, `Solution.converged` is false.
            With None it aims at the target itself, and a user who is held there misses it about half of the time.
    """

    antenna_m: float = 0.0
    user_m: float = 0.0
    channel_db: float | None = None
    max_outage: float | None = static(default=None)
    sources: tuple[str, ...] = dataclasses.field(default=(), init=False, repr=False, metadata={"static": True})

    def __post_init__(self) -> None:
        checks.number_fields(self, "antenna_m", "user_m", at_least=0)
        if self.channel_db is not None:
            checks.number_fields(self, "channel_db", at_least=-300, at_most=100)
        # An error of zero is left out of the program, so that it changes no number and costs nothing.
        spreads = {"antenna": self.antenna_m, "user": self.user_m, "channel": self.channel_db is not None}
        self.set_checked(sources=tuple(name for name, size in spreads.items() if checks.is_traced(size) or size))
        if self.max_outage is not None:
            checks.number_fields(self, "max_outage", at_least=1e-3, at_most=0.5)
            if not self.sources:
                checks.warn_if_set(self, "max_outage", "since it has no errors")
