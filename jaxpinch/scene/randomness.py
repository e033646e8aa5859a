"""Random parts of the channel. Each link's draw comes from the drop's key and stays as antennas move."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxpinch.engine import checks
from jaxpinch.engine.arithmetic import from_db
from jaxpinch.engine.records import Record, static


class Rician(Record):
    """Scattering beside the direct path: h = √(κ/(κ + 1))·h_LoS + √(1/(κ + 1))·|h_LoS|·w, w ~ CN(0, 1).

    The direct part is whatever the system's propagation gives. Obstacles that block cut only that part.

    Attributes:
        k_factor_db: κ, the power of a clear direct path over the mean scattered power.
    """

    k_factor_db: float = 10.0

    def __post_init__(self) -> None:
        checks.number_fields(self, "k_factor_db", at_least=-200, at_most=200)

    def mix(self, direct: Complex[Array, "..."], scattered: Complex[Array, "..."]) -> Complex[Array, "..."]:
        """Weigh two parts of equal power."""
        k_factor = from_db(self.k_factor_db)
        return (jnp.sqrt(k_factor) * direct + scattered) * jax.lax.rsqrt(k_factor + 1)


class StochasticBlockage(Record):
    """A link of 3-D length r is clear with probability exp(−φ·r^exponent), on top of any obstacles.

    Attributes:
        phi: φ, per metre or per square metre.
        exponent: 1 or 2.
        together_m: Antennas that are closer than this share their draw, as one body would block them all. With 0,
            each has its own.
    """

    phi: float = 0.1
    exponent: int = static(default=1)
    together_m: float = 0.3

    def __post_init__(self) -> None:
        checks.number_fields(self, "phi", "together_m", at_least=0)
        checks.count_fields(self, "exponent", at_most=2)

    def is_clear(self, distance_m: Float[Array, "..."], uniform: Float[Array, "..."]) -> Bool[Array, "..."]:
        """Whether a link with this draw from [0, 1) is clear."""
        return uniform < jnp.exp(-self.phi * distance_m**self.exponent)
