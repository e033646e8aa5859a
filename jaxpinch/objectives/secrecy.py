"""Rates that eavesdroppers cannot follow."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxpinch.channels import rate
from jaxpinch.engine import checks, power_of, static
from .base import GroupObjective, Rates, Scalar
from .delivery import Delivery

FAINT_SINR = 1e-5
"""Keeps the inverse of a leak finite in a null."""


class Secrecy(GroupObjective):
    """The sum over users of the rate less what the eavesdroppers get of that stream, or 0 if they get more.

    It is in bit/s/Hz. To an eavesdropper, as to a user, all other streams are interference.

    Attributes:
        pooled: The eavesdroppers combine what they hear, with an MMSE receiver. Otherwise the best one counts.
        jamming: Also send artificial noise, which everyone hears.
        group: The eavesdroppers' name in `Drops.others`.
    """

    unit = "bit/s/Hz"
    title = "Secrecy rate"
    needs_private_streams = True
    metric_name = "secrecy_rate"

    pooled: bool = checks.field(checks.flag, False)
    jamming: bool = checks.field(checks.flag, False)
    group: str = static(default="eavesdroppers")

    def of_delivery(self, delivery: Delivery) -> Scalar:
        return jnp.maximum(delivery.rates - self._leaks(delivery), 0).sum()

    def to_optimise(self, delivery: Delivery) -> Scalar:
        """A stream that leaks more than it delivers counts against it, so that it is turned away or down."""
        return (delivery.rates - self._leaks(delivery)).sum()

    def _leaks(self, delivery: Delivery) -> Rates:
        heard = delivery.heard(self.group) / jnp.sqrt(delivery.others.noise_w[self.group])[:, None]
        num_users = len(delivery.rates)
        is_other = ~jnp.eye(num_users, heard.shape[1], dtype=bool)
        if self.pooled and len(heard) > 1:
            return rate(jax.vmap(_pooled_sinr)(heard.T[:num_users], heard * is_other[:, None]))
        powers = power_of(heard)
        sinr = powers.T[:num_users] / (1 + (powers * is_other[:, None]).sum(axis=2))
        return rate(1 / delivery.least(1 / (sinr + FAINT_SINR)) - FAINT_SINR)

    def count_extra_streams(self, group_sizes: Mapping[str, int]) -> int:
        return group_sizes[self.group] * self.jamming


def _pooled_sinr(wanted: Complex[Array, " R"], unwanted: Complex[Array, "R streams"]) -> Scalar:
    """xᴴ·(I + U·Uᴴ)⁻¹·x, as what is left of (x, 0) once the columns of (U, I) are projected out."""
    count = unwanted.shape[1]
    columns = jnp.vstack([jnp.hstack([unwanted, wanted[:, None]]), jnp.eye(count, count + 1)])
    for _ in range(count):
        first, columns = columns[:, :1], columns[:, 1:]
        columns -= first * ((first.conj() * columns).sum(axis=0) / power_of(first).sum())
    return power_of(columns).sum()
