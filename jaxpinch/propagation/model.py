"""The seam between the waveguide and the receiver."""

import abc
import math
from typing import Any, ClassVar

from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine.arithmetic import power_of
from jaxpinch.engine.records import Record
from jaxpinch.errors import InputError
from jaxpinch.propagation.blockage import unobstructed
from jaxpinch.propagation.links import Links, Site
from jaxpinch.scene.drops import Drops
from jaxpinch.scene.system import System


class Propagation(Record, abc.ABC):
    """A model of the air. Subclass it, write `gains`, and pass it as `System(propagation=...)`.

    The waveguide's phase, loss and shares of the power are not its job. Fields are declared as in a dataclass.

    Attributes:
        is_random: Set it on the class if the model draws from `links.site.drop.key`.
    """

    is_random: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Shortcuts and proofs that were written for other gains would be false.
        for hook in ("powers", "mean_powers", "ceilings", "paths", "sketch"):
            if "gains" in vars(cls) and hook not in vars(cls):
                setattr(cls, hook, getattr(Propagation, hook))
        super().__init_subclass__()

    @abc.abstractmethod
    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        """The complex amplitude that each link carries from its antenna to its user."""

    def check(self, system: System, drops: Drops) -> None:
        """Raise an `InputError` for a scene that the model cannot serve, before any work."""

    def prepare(self, site: Site) -> Any:
        """Arrays that depend on `site.system` and `site.drop` alone. A search keeps them, as `links.prepared`."""
        return None

    def powers(self, links: Links) -> Float[Array, "M ..."]:
        """|gains|². Override it if there is a cheaper way."""
        return power_of(self.gains(links))

    def mean_powers(self, links: Links) -> Float[Array, "M ..."]:
        """The powers without the ripple that a centimetre changes. Maps and agents read them."""
        return self.powers(links)

    def paths(self) -> None: ...
    def sketch(self) -> None: ...

    def is_clear(self, links: Links) -> Bool[Array, "M ..."]:
        """Whether each link has line of sight."""
        return unobstructed(links.obstacles, links)

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        """A power that no antenna between those of `first` and `last` can pass. `upper_bound` needs it.

        `nearest` has the antenna of each such cell that is nearest to each user.
        """
        raise not_covered(f"{type(self).__name__}, which gives no ceilings")


def not_covered(what: str) -> InputError:
    return InputError(f"the proof of upper_bound does not cover {what}")


def free_space_amplitude(wavelength_m: Any, length_m: Any = 1.0) -> Any:
    return wavelength_m / (4 * math.pi) / length_m
