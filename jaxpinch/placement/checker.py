"""Try a user's own parts on small, awkward problems."""

import itertools
from collections.abc import Iterable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxpinch.beamforming.linear import Beamformer
from jaxpinch.beamforming.serving import DEFAULT_BEAMFORMER
from jaxpinch.beamforming.table import scheme_for
from jaxpinch.channels import Propagation, gain_ceilings, link_gains, link_powers, placed
from jaxpinch.channels.batch import channel
from jaxpinch.engine import power_of
from jaxpinch.errors import InputError
from jaxpinch.objectives import ObjectiveLike, resolve_objective
from jaxpinch.scene import Drops, Layout, RandomLayout, Region, System, one_drop, sample_drops
from .method import Method, MethodLike
from .methods import resolve_method
from .solve import prepare, solve

SIZES = ((1, 2), (3, 2))
"""Waveguides and users."""


def check_parts(
    *,
    method: MethodLike = "closest",
    beamformer: str | Beamformer = "rzf",
    objective: ObjectiveLike = None,
    propagation: Propagation | None = None,
    layout: Layout | None = None,
    region: Region | None = None,
    sizes: Sequence[tuple[int, int]] = SIZES,
) -> None:
    """Raise an `InputError` that names the first rule which these parts of your own break. Call it in your tests.

    They solve a few drops of each of `sizes`, which are pairs of K and M, with some users in shadow. Results must be
    finite, legal, within the budget and the same in any batch. A propagation must have a finite gradient, and
    `powers` and `ceilings` that agree with its `gains`.
    """
    if not (method := resolve_method(method)).uses_beamformer and beamformer == "rzf":
        beamformer = DEFAULT_BEAMFORMER
    for num_waveguides, num_users in sizes:
        system = System(num_waveguides, noise_dbm=-90, target_rate=0, propagation=propagation)
        if resolve_objective(objective) is not None:
            system = system.replace(target_rate=0.1)
        drops = sample_drops(jax.random.key(0), system, 8, num_users, layout or RandomLayout(8, 2.0), region=region)
        faults: Iterable[str] = [] if propagation is None else _faults_of_propagation(system, drops)
        faults = itertools.chain(faults, _faults_of_results(system, drops, method, beamformer, objective))
        if fault := next(faults, None):
            raise InputError(f"with K = {num_waveguides} and M = {num_users}, {fault}")


def _faults_of_results(
    system: System, drops: Drops, method: Method, beamformer: str | Beamformer, objective: ObjectiveLike
) -> Iterator[str]:
    job = prepare(system, drops, method, beamformer, objective, None, 0)[0]
    found, singly = (solve(system, drops, job.method, beamformer, objective=objective, chunk_size=n) for n in (8, 1))
    for name in ("positions", "precoder", "rates", "value"):
        if not np.isfinite(getattr(found, name)).all():
            yield f"NaN or infinity is in the {name}. A blocked user's channel is zero, so guard each division"
    scheme = scheme_for(job.beamformer, job.objective)
    if not scheme.keeps_budget(found.power_w.max() / system.power_w, drops.num_users):
        most_w = scheme.most_power(drops.num_users) * system.power_w
        yield f"{found.power_w.max():.3g} W is spent of a budget of {most_w:.3g} W"
    if (
        found.feasible != (found.rates >= system.target_rate).all(axis=1) & (found.excess is None or found.excess == 0)
    ).any():
        yield "feasible does not follow from the rates, or antennas are off their waveguides or too close together"
    if not np.allclose(np.median(abs(found.value - singly.value)), 0, atol=1e-4 * abs(found.value).max()):
        yield "the results depend on how the drops are batched"


def _faults_of_propagation(system: System, drops: Drops) -> Iterator[str]:
    drop, antennas = one_drop(drops), placed(system, jnp.linspace(3, 27, system.num_waveguides))
    powers = power_of(link_gains(system, drop, antennas))
    if not np.allclose(link_powers(system, drop, antennas), powers, rtol=1e-4, atol=0):
        yield "the propagation's powers are not |gains|², or are NaN"
    if not np.isfinite(jax.grad(lambda x: power_of(channel(system, drops, x)).sum())(antennas.guided_m)).all():
        yield "the propagation's gradient in the positions is not finite"
    try:
        ceilings = gain_ceilings(system, jnp.linspace(0, 1, 2), drop)[..., 0]
    except InputError:
        return
    if (powers * system.transmit_snr > ceilings * (1 + 1e-4)).any():
        yield "the propagation's gains pass its ceilings"
