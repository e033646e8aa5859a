"""One iteration of `algorithm_3`, on the powers of the dual uplink."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpinch.engine import negligible
from .planes import Beams, Vector, fold, total


class Iterate(NamedTuple):
    uplink: Vector
    scales: Vector
    sinr: Vector


class Last(NamedTuple):
    """What is differentiated of the last iterate. With rates in place of SINRs, a gradient needs none of its values."""

    uplink: Vector
    scales: Vector
    nats: Vector


class Run(NamedTuple):
    """Where one start has got to. `best` is its result, once it has `found` one."""

    now: Iterate
    best: Iterate
    found: Bool[Array, " T"]
    iterations: Int[Array, " T"]
    converged: Bool[Array, " T"]
    done: Bool[Array, " T"]


def reweighted(sinr: Array, inverse_disturbance: Array) -> tuple[Array, Array]:
    """The step that every tuned form takes: w·|u|², which are the next uplink powers, and the beams' scales |w·u|²."""
    scales = sinr * inverse_disturbance
    return scales / (sinr + 1), scales


def through_rates(
    sinr: Array, quiet: Array, weights_bar: Array, scales_bar: Array, nats_bar: Array
) -> tuple[Array, Array]:
    """The reverse mode of `reweighted` and of the rates: the cotangents of a user's signal and interference."""
    mse = 1 / (sinr + 1)
    scales_bar = scales_bar + weights_bar * mse
    sinr_bar = (nats_bar - weights_bar * sinr * quiet * mse) * mse + scales_bar * quiet
    return sinr_bar * quiet, -(scales_bar * quiet + sinr_bar) * sinr * quiet


def ascend(beams: Beams, run: Run, least_gain: Float[Array, " T"], limit: int, stops_early: bool) -> Run:
    """A run starts from regularised ZF, with `now.scales` for its powers."""
    is_first = run.iterations == 0
    reachable = beams.inverse_norms < 0.5 / negligible(least_gain)
    scales = jnp.where(is_first, jnp.where(reachable, beams.inverse_norms, 0), 1) * run.now.scales
    scales = scales / (total(scales / beams.inverse_norms) + negligible(scales))
    disturbance = beams.leakage(scales) + 1
    sinr = beams.own * scales / disturbance
    weights, next_scales = reweighted(sinr, 1 / disturbance)

    converged = ~is_first & (fold(jnp.multiply, (sinr + 1) / (run.now.sinr + 1)) < least_gain)
    done = (run.iterations >= limit) | (converged & stops_early)
    now = Iterate(weights / (total(weights) + negligible(weights)), next_scales, sinr)
    return Run(now, Iterate(run.now.uplink, scales, sinr), jnp.ones_like(done), run.iterations + ~done, converged, done)
