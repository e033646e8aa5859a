"""Ways of serving users, as beams and gains that any objective's power control can work on."""

from collections.abc import Collection
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from jaxpinch.channels import rate
from jaxpinch.engine import Record, Target, checks, power_of, reciprocal, root, unwrapped
from jaxpinch.errors import InputError
from jaxpinch.objectives import Goal, Objective, Rates, Scalar, Verdict
from jaxpinch.scene import System
from .power_control.allocate import allocate
from .power_control.network import Allocation, Gains, Network, Powers, fixed_gains, sinr_at
from .streams import Matrix, Streams, Transmission

BUDGET_ROUNDING = 1e-4


class Scheme(Record):
    """A way of serving users, to pass where a beamformer goes. Subclass it and override what differs.

    As it stands, it is a downlink of matched beams whose powers serve the objective. `channel` is the true one, and
    `known` is what the transmitter takes it to be; both are (K, M), in units where the noise and the budget are 1.

    Attributes:
        is_downlink: Set it to False on the class if `upper_bound` does not cover the scheme.
    """

    is_downlink: ClassVar[bool] = True
    wraps_beamformer: ClassVar[bool] = False
    keeps_own_powers: ClassVar[bool] = False

    def beams(self, known: Matrix) -> Matrix:
        """Each user's beam, of any length."""
        return known.conj()

    def gains(self, channel: Matrix, known: Matrix, beams: Matrix) -> Gains:
        """Entry (m, i) is what a unit of stream i's power adds where stream m is decoded. The beams have length 1."""
        return power_of(jnp.matmul(channel.T, beams, precision="highest"))

    def airtime(self, num_users: int) -> float:
        """The share of the time or the band that each stream has."""
        return 1.0

    def check(self, num_waveguides: int, num_users: int, goal: Goal) -> None:
        """Refuse what the scheme cannot serve."""

    def check_system(self, system: System, num_users: int, goal: Goal) -> None:
        """The same, for what needs more of the system."""

    def uses_optimiser(self, num_waveguides: int, goal: Goal) -> bool:
        """If so, a search ranks by its estimates and asks for few exact scores."""
        return goal.objective.reads_delivery and not self.keeps_own_powers

    def copies(self, num_users: int) -> int:
        """How many users get each message. It counts once in the sum rate."""
        return 1

    def judge(self, sent: Transmission | Streams, goal: Goal) -> Verdict:
        delivery = goal.delivery(sent.rates, sent.power, sent.precoder, sent.extra_streams)
        return goal.judge(delivery._replace(copies=self.copies(len(sent.rates))))

    def most_power(self, num_users: int) -> float:
        """In budgets. A transmission that spends more is neither feasible nor converged."""
        return 1.0

    def keeps_budget(self, power: Scalar, num_users: int) -> Bool[Array, ""]:
        return power <= self.most_power(num_users) * (1 + BUDGET_ROUNDING)

    def is_sound(self, sent: Transmission) -> Bool[Array, ""]:
        is_finite = jnp.isfinite(sent.rates).all() & jnp.isfinite(sent.precoder).all()
        return is_finite & self.keeps_budget(sent.power, len(sent.rates))

    def allocate(self, network: Network, goal: Goal) -> Allocation:
        return allocate(network, goal, separable=network.limits.shape[1])

    def design(self, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Streams:
        check_rates_suffice(f"{type(self).__name__}, a scheme of gains alone", goal.objective)
        num_users, beams = known.shape[1], of_unit_length(self.beams(known))
        believed = self.gains(known, known, beams)
        if believed.shape != (num_users, num_users):
            raise InputError(f"the scheme's gains must have shape {(num_users, num_users)}, got {believed.shape}")
        network = Network(fixed_gains(believed), jnp.ones((1, num_users)), self.airtime(num_users))
        return with_allocation(self, known, beams, self.allocate(network, goal))

    def over_band(self, known: Complex[Array, "F K M"], goal: Goal, key: PRNGKeyArray) -> Streams | None:
        """One design for all subcarriers, along a first axis, or None to have each designed alone."""
        return None

    def serve(self, channel: Matrix, known: Matrix, goal: Goal, key: PRNGKeyArray) -> Transmission:
        """Design on `known` and deliver on `channel`. Override it for a scheme that gains cannot describe."""
        return self.design(known, goal, key).delivered(channel, goal)

    def __call__(self, channel: Matrix, target_rate: Target, key: PRNGKeyArray) -> Matrix:
        return self.serve(channel, channel, Goal(None, target_rate, 1.0), key).precoder


class FixedBeams(Scheme):
    """A linear downlink that keeps these directions."""

    directions: Matrix

    def beams(self, known: Matrix) -> Matrix:
        # A beamformer may have left out a user whom the objective wants.
        return jnp.where((self.directions == 0).all(axis=0), known.conj(), self.directions)


def with_allocation(scheme: Scheme, known: Matrix, beams: Matrix, allocation: Allocation) -> Streams:
    """Beams of length 1 with these powers, whose rates follow from the scheme's gains."""
    powers, rates_on = allocation.powers, Partial(_rates_by_gains, scheme, known, beams, allocation.powers)
    return Streams(beams * root(powers), rates_on(known), powers.sum(), rates_on, *allocation[1:])


def _rates_by_gains(scheme: Scheme, known: Matrix, beams: Matrix, powers: Powers, channel: Matrix) -> Rates:
    return scheme.airtime(len(powers)) * rate(sinr_at(scheme.gains(channel, known, beams), powers))


def of_unit_length(beams: Matrix) -> Matrix:
    """A zero beam, for a user out of reach, becomes a uniform one, so that power which is given to it is spent."""
    scales = root(reciprocal(power_of(beams).sum(axis=0)))
    return jnp.where(scales > 0, beams * scales, len(beams) ** -0.5).astype(complex)


def check_rates_suffice(name: str, objective: Objective) -> None:
    """For a scheme whose precoder is not what other receivers hear."""
    for part in objective.parts:
        if part.reads_delivery:
            raise InputError(
                f"{type(unwrapped(part)).__name__} needs to know what other receivers hear, so it cannot go with {name}"
            )


def check_order(record: Record, name: str) -> None:
    """Keep a field that lists users or waveguides, each at most once, as a tuple."""
    if (given := getattr(record, name)) is None:
        return
    if isinstance(given, str) or not isinstance(given, Collection | jax.Array) or getattr(given, "ndim", 1) != 1:
        raise InputError(f"{name} must be a list of indices, got {given!r:.60}")
    indices = tuple(checks.count(name, index, at_least=0) for index in given)
    if len(set(indices)) < len(indices):
        raise InputError(f"{name} repeats an index: {list(indices)}")
    record.set_checked(**{name: indices})


def decoding_ranks(order: tuple[int, ...] | None, priority: Float[Array, " M"]) -> Int[Array, " M"]:
    """Each user's place in `order` or, without one, by rising `priority`."""
    if order is not None and sorted(order) != list(range(len(priority))):
        raise InputError(f"order must list each of the {len(priority)} users once, got {list(order)}")
    return jnp.argsort(jnp.argsort(priority) if order is None else jnp.array(order))
