"""The seam between the waveguide and the receiver."""

import abc
import math
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from jaxpinch.engine import Number, Pair, Record, power_of, root, stored
from jaxpinch.errors import InputError
from jaxpinch.scene import Drops, Obstacles, System
from .blockage import unobstructed
from .links import Links, Site


class Paths(NamedTuple):
    """The paths of some links, shortest first. A link with fewer than P has zeros in the rest.

    Attributes:
        length_m: The whole length L of each, (..., P).
        amplitude: The complex a of each, at the carrier. The air's gain is Σ a·exp(−2πj·L/λ).
        points_m: x, y and z of the antenna, the reflections and the user, (..., P, reflections + 2, 3). A path with
            fewer reflections repeats the antenna.
        num_paths: How many paths each link has.
    """

    length_m: Float[Array, "... P"]
    amplitude: Complex[Array, "... P"]
    points_m: Float[Array, "... P points 3"]
    num_paths: Int[Array, "..."]


class Propagation(Record, abc.ABC):
    """A model of the air. Subclass it, write `gains`, and pass it as `System(propagation=...)`.

    The waveguide's phase, loss and shares of the power are not its job. Fields are declared as in a dataclass.

    Attributes:
        is_random: Set it on the class if the model draws from `links.site.drop.key`.
        user_height_m: Where users and other receivers stand if their heights are not given. It is set on the class.
        is_worth_tabulating: Set it on the class if gains are costly, and depend on a link's two ends alone.
    """

    is_random: ClassVar[bool] = False
    user_height_m: ClassVar[float] = 0.0
    is_worth_tabulating: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        # Shortcuts and proofs that were written for other gains would be false.
        shortcuts = ("fed_gains", "powers", "mean_powers", "scattering_amplitudes", "sketch", "is_worth_tabulating")
        for hook in (*shortcuts, "ceilings", "paths"):
            if "gains" in vars(cls) and hook not in vars(cls):
                setattr(cls, hook, getattr(Propagation, hook))
        super().__init_subclass__()

    @abc.abstractmethod
    def gains(self, links: Links) -> Complex[Array, "M ..."]:
        """The complex amplitude that each link carries from its antenna to its user."""

    def check(self, system: System, drops: Drops) -> None:
        """Raise an `InputError` for a scene that the model cannot serve, before any work."""

    def prepare(self, site: Site) -> PyTree:
        """Arrays that depend on `site.system` and `site.drop` alone. A search keeps them, as `links.prepared`."""
        return None

    def fed_gains(self, links: Links, amplitude: Number, turns: Number) -> Complex[Array, "M ..."]:
        """`gains` times the waveguide's part, amplitude·exp(2πj·turns). Override it if the two phases can be joined."""
        air = checked(self.gains(links), links)
        wave = Pair(air.real, air.imag).times(stored(Pair.of_turns(turns).scaled(amplitude)))
        # Recomputed for each reader, a phase would round differently each time, which shows in a precoder at 75 dB.
        return jax.lax.complex(*stored(wave))

    def powers(self, links: Links) -> Float[Array, "M ..."]:
        """|gains|². Override it if there is a cheaper way."""
        return power_of(checked(self.gains(links), links))

    def mean_powers(self, links: Links) -> Float[Array, "M ..."]:
        """The powers without the ripple that a centimetre changes. Maps and agents read them."""
        return self.powers(links)

    def scattering_amplitudes(self, links: Links, gains: Complex[Array, "M ..."]) -> Float[Array, "M ..."]:
        """What `Rician` scales its scattered part by: |gains| or, behind an obstacle, that with no loss in it."""
        lossless = jax.tree.map(_without_loss, links.obstacles, is_leaf=lambda node: isinstance(node, Obstacles))
        site = links.site._replace(drop=links.site.drop.replace_unchecked(obstacles=lossless))
        return root(jnp.where(self.is_clear(links), power_of(gains), self.powers(links._replace(site=site))))

    def paths(self, links: Links, most: int) -> Paths:
        """Up to `most` paths of each link, for `jaxpinch.paths`."""
        raise InputError(f"{type(self).__name__} does not say which paths its gains are made of")

    def sketch(self, middles: Links) -> "Propagation | None":
        """For a model that is costly and ripples, a cheap approximation for `search` to scan the waveguides.

        `middles` are the links from the middle of each cell of each waveguide, (M, K, cells).
        """
        return None

    @property
    def smoothed(self) -> "Propagation | None":
        """For a model that ripples, one that does not. Designs place their antennas with it."""
        return None

    def coarser(self, faces: int) -> "Propagation":
        """A model with nearly the same mean powers that can afford millions of links among this many faces."""
        return self

    def working_bytes(self, system: System, drops: Drops) -> int:
        """Rough memory for one drop, beyond that of the gains themselves."""
        return 0

    def is_clear(self, links: Links) -> Bool[Array, "M ..."]:
        """Whether each link has line of sight."""
        return unobstructed(links.obstacles, links)

    def ceilings(self, first: Links, last: Links, nearest: Links) -> Float[Array, "M K cells"]:
        """A power that no antenna between those of `first` and `last` can pass. `upper_bound` needs it.

        `nearest` has the antenna of each such cell that is nearest to each user.
        """
        raise not_covered(f"{type(self).__name__}, which gives no ceilings")


def _without_loss(group: Obstacles) -> Obstacles:
    return group.replace_unchecked(loss_db=jnp.zeros(group.count))


def checked(values: Array, links: Links) -> Array:
    if (shape := getattr(values, "shape", None)) != links.shape:
        raise InputError(f"the propagation must return an array shaped as links.length_m, {links.shape}, got {shape}")
    return values


def not_covered(what: str) -> InputError:
    return InputError(f"the proof of upper_bound does not cover {what}")


def free_space_amplitude(wavelength_m: float, length_m: Number = 1.0) -> Number:
    return wavelength_m / (4 * math.pi) / length_m
