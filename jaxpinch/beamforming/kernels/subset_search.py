"""Whom to serve when there are too many users to try every subset: add, drop or swap one while that helps.

Moves are priced on one matrix, I + G/s with the s members swept out as in stepwise regression. A member's
diagonal entry is then minus its uplink MSE, and sweeping on a user takes it in or out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxpinch.beamforming.kernels.linear_algebra import product
from jaxpinch.beamforming.plain_beams import plain_beams, uplink_gains
from jaxpinch.engine import loops
from jaxpinch.engine.arithmetic import power_of, select
from jaxpinch.radio.rates import rate

SWAPPED_MEMBERS = 8
"""Only the least useful members are offered for a swap."""
MOVES_A_USER = 4


class _Subset(NamedTuple):
    members: Bool[Array, " M"]
    sinr: Float[Array, " M"]
    swept: Complex[Array, "M M"]


def good_subset(channel: Complex[Array, "K M"], thinned: int) -> Bool[Array, "M thinned"]:
    """A subset that no single move improves and then, in further columns, ever fewer of its strongest users."""
    num_waveguides, num_users = channel.shape

    def move(state: tuple[_Subset, Bool[Array, " M"], Int[Array, ""]]) -> tuple[_Subset, Array, Array]:
        old, proposal, moves_left = state
        new = _describe(channel, proposal)
        rises = rate(new.sinr).sum() > rate(old.sinr).sum()
        return select(rises, new, old), _best_neighbour(new), jnp.where(rises, moves_left - 1, 0)

    strongest = jnp.arange(num_users) == power_of(channel).sum(axis=0).argmax()
    first = strongest | (num_users <= num_waveguides)
    nobody = _Subset(first, jnp.zeros(num_users), jnp.zeros((num_users, num_users), channel.dtype))
    start = (nobody, first, jnp.int32(MOVES_A_USER * min(channel.shape)))
    members, sinr, _ = loops.while_loop(lambda state: state[2] > 0, move, start)[0]
    # One fewer at first, and then in growing steps.
    steps = jnp.arange(thinned)
    left_out = jnp.maximum(steps, members.sum() * steps**2 // thinned**2)
    ranks = jnp.argsort(jnp.argsort(jnp.where(members, -sinr, 1)))
    return ranks[:, None] < jnp.maximum(members.sum() - left_out, 1)


def _describe(channel: Complex[Array, "K M"], members: Bool[Array, " M"]) -> _Subset:
    share = 1 / members.sum(dtype=float)
    beams = plain_beams(channel, members * share)
    sinr = share * uplink_gains(beams, members * share)
    diagonal = jnp.where(members, -1 / (1 + sinr), 1 + sinr)
    swept = jnp.where(jnp.eye(len(members), dtype=bool), diagonal, share * product(channel.T, beams.matrix))
    return _Subset(members, members * sinr, swept)


def _best_neighbour(subset: _Subset) -> Bool[Array, " M"]:
    members, _, swept = subset
    eye = jnp.eye(len(members), dtype=bool)

    def toggle_each(members: Bool[Array, " M"], swept: Complex[Array, "M M"]) -> tuple[Array, Array]:
        """Row j: the members and the sum rate once user j has come or gone."""
        diagonal = jnp.diagonal(swept).real
        mse = jnp.where(eye, 1 / diagonal[:, None], power_of(swept) / diagonal[:, None] - diagonal)
        after = members ^ eye
        # The members' power changes with their number.
        sinr = jnp.maximum(1 / mse - 1, 0) * subset.members.sum() / after.sum(axis=1, keepdims=True)
        sum_rates = jnp.where(after, jnp.log(1 + sinr.astype(jnp.float32)), 0).sum(axis=1)
        return after, jnp.where(jnp.isfinite(sum_rates), sum_rates, 0)

    def swap_out(user: Int[Array, ""]) -> tuple[Array, Array]:
        after, sum_rates = toggle_each(
            members ^ eye[user], swept - swept[:, user, None] * swept[user] / swept[user, user]
        )
        return after, jnp.where(members[user] & ~members, sum_rates, 0)

    toggled = toggle_each(members, swept)
    least_useful = jnp.argsort(jnp.where(members, -toggled[1], 1))[:SWAPPED_MEMBERS]
    options, sum_rates = jax.tree.map(
        lambda one, several: jnp.concatenate([one, jax.lax.collapse(several, 0, 2)]),
        toggled,
        jax.vmap(swap_out)(least_useful),
    )
    return options[sum_rates.argmax()]
