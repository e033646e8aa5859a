"""One stream on each waveguide."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray

from jaxpinch.channels import is_usable
from jaxpinch.engine import power_of, static
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal
from jaxpinch.solvers.matching import cheapest_matching
from .optimiser.scheme import KeptBeams
from .scheme import FixedBeams, Scheme, check_order
from .streams import Matrix, Streams

BLOCKED_GAIN = 1e-30


class WaveguideDivision(Scheme):
    """Each user has a waveguide of its own and hears the others as interference. The powers serve the objective.

    Waveguides that are left over are silent, so with one user this selects a segment.

    Attributes:
        assignment: Each user's waveguide. By default, the matching with the largest product of gains.
    """

    assignment: tuple[int, ...] | None = static(default=None)

    def __post_init__(self) -> None:
        check_order(self, "assignment")

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse more users than waveguides."""
        if num_waveguides < num_users:
            raise InputError(
                f"waveguide division gives each user a waveguide, so num_waveguides = {num_waveguides} is too few for "
                f"{num_users} users"
            )
        if self.assignment is not None and (
            len(self.assignment) != num_users or max(self.assignment) >= num_waveguides
        ):
            raise InputError(
                f"assignment must give each of {num_users} users one of {num_waveguides} waveguides, counted from 0, "
                f"got {list(self.assignment)}"
            )

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        assignment = self._waveguide_of(known)
        beams = jax.nn.one_hot(assignment, len(known), dtype=known.dtype).T
        scheme = KeptBeams(beams, sends_extra_streams=False) if goal.objective.reads_delivery else FixedBeams(beams)
        return scheme.design(known, goal, key)._replace(assignment=assignment)

    def _waveguide_of(self, known: Matrix) -> Int[Array, " M"]:
        if self.assignment is not None:
            return jnp.array(self.assignment, jnp.int32)
        gains = jax.lax.stop_gradient(power_of(known.T))
        return cheapest_matching(-jnp.log(jnp.where(is_usable(gains), gains, BLOCKED_GAIN)))
