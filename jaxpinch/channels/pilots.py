"""The channel as pilots show it. It is a propagation, so whatever makes a channel can make its estimate."""

import functools
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PRNGKeyArray, PyTree

from jaxpinch.engine import Number, Stream, from_db, key_from, phasor, power_of, reciprocal, short_sum
from jaxpinch.engine.precision import in_callers_precision
from jaxpinch.scene import Drops, System, pilots_of
from jaxpinch.scene.effects import Pilots, Uncertainty
from jaxpinch.solvers.small_systems import solve_dominant
from .chance import air_of
from .feeds import Antennas, feed_gains, sharing_blockage
from .gains import link_gains, links_of
from .links import Links, Site
from .model import Propagation

Gains = Complex[Array, "M ..."]


def as_estimated(system: System, misplaced_m: Float[Array, "M 2"]) -> System:
    """A system with no errors, whose channel is the estimate. Each user is believed to be this far from its place."""
    estimated = Estimated(system, misplaced_m)
    return system.replace_unchecked(propagation=estimated, fading=None, blockage=None, uncertainty=None)


def pilot_noise(system: System, pilots: Pilots, senders: int) -> Float[Array, ""]:
    """The variance of what one slot observes, in the unit of a squared gain."""
    return from_db(system.noise_dbm - pilots.power_dbm) * system.antennas_per_user / pilots.symbols(senders)


def airtime_of(system: System, num_users: int) -> float:
    """The share of the time that any pilots leave for data."""
    pilots = pilots_of(system)
    return pilots.airtime(system.antennas_per_waveguide, num_users * system.antennas_per_user) if pilots else 1.0


class Estimated(Propagation):
    """It must be asked about all the antennas at once. Other receivers send no pilots, and their gains are true."""

    is_random = True

    truth: System
    misplaced_m: Float[Array, "M 2"]

    def prepare(self, site: Site) -> PyTree:
        return air_of(self.truth).prepare(site)

    def gains(self, links: Links) -> Gains:
        (at, drop), truth, pilots = links.site, self.truth, cast(Pilots, pilots_of(self.truth))
        system = at.replace_unchecked(propagation=truth.propagation, fading=truth.fading, blockage=truth.blockage)
        antennas = Antennas(*links.antenna, links.guided_m, links.fading_index, links.fading_index)
        amplitude, turns = feed_gains(system, antennas)
        feed, true = amplitude * phasor(turns), link_gains(system, drop, sharing_blockage(system, antennas))
        if drop.group is not None:
            return true / feed
        noise = pilot_noise(system, pilots, drop.num_users)
        noise /= 1 if truth.coupled_share is None else truth.coupled_share
        prior = None
        if pilots.estimator == "lmmse":
            mean, variance = self._prior(system, drop, antennas)
            prior = mean * feed, variance * amplitude**2 / noise
        sampler = functools.partial(_normal, self._subcarrier(at))
        if pilots.patterns is None:
            seen = true + jnp.sqrt(noise) * links.draw(Stream.PILOTS, links.fading_index, sampler)
            return (seen if prior is None else prior[0] + prior[1] / (1 + prior[1]) * (seen - prior[0])) / feed
        pilots.airtime(system.antennas_per_waveguide, drop.num_users)
        patterns = np.array(pilots.patterns) / np.sqrt(np.sum(pilots.patterns, axis=1, keepdims=True))
        with in_callers_precision():
            draws = sampler(Stream.PILOTS.of(key_from(drop.key)), (*true.shape[:2], len(patterns)))
        seen = _times(patterns, true.reshape(*true.shape[:2], -1)) + jnp.sqrt(noise) * draws
        if prior is None:
            return _times(np.linalg.pinv(patterns), seen).reshape(true.shape) / feed
        mean, variance = (part.reshape(*true.shape[:2], -1) for part in prior)
        correction = jax.vmap(jax.vmap(functools.partial(_lmmse, patterns)))(variance, seen - _times(patterns, mean))
        return (mean + correction).reshape(true.shape) / feed

    def _prior(self, system: System, drop: Drops, antennas: Antennas) -> tuple[Gains, Float[Array, "M ..."]]:
        """The mean and the variance of the air's gains, from where the users are believed to be."""
        believed = drop.replace_unchecked(users=drop.users + jnp.repeat(self.misplaced_m, drop.points_per_user, axis=0))
        links = links_of(system.replace_unchecked(fading=None, blockage=None), believed, antennas)
        direct = links.model.gains(links)
        level_share = 1 - (links.antenna_z_m - links.user_z_m) ** 2 / links.squared_length_m2
        spread = 2 * jnp.pi * cast(Uncertainty, self.truth.uncertainty).user_m / links.wavelength_m
        in_phase = jnp.exp(-(spread**2) * level_share / 2)
        clear: Number = 1.0 if system.blockage is None else system.blockage.chance_clear(links.length_m)
        mean, variance = clear * in_phase * direct, clear * (1 - clear * in_phase**2) * power_of(direct)
        if system.fading is None:
            return mean, variance
        k_factor, scattered = from_db(system.fading.k_factor_db), links.model.scattering_amplitudes(links, direct) ** 2
        return jnp.sqrt(k_factor / (k_factor + 1)) * mean, (k_factor * variance + scattered) / (k_factor + 1)

    def _subcarrier(self, at: System) -> Number:
        """Its number, since each has noise of its own."""
        if (band := self.truth.band) is None:
            return 0
        above_hz = at.carrier_hz - band.frequencies_hz(self.truth.carrier_hz)[0]
        return jnp.round(above_hz * reciprocal(jnp.asarray(band.width_hz)) * band.subcarriers).astype(jnp.int32)


def _normal(subcarrier: Number, key: PRNGKeyArray, shape: tuple[int, ...]) -> Complex[Array, "..."]:
    return jax.random.normal(jax.random.fold_in(key, subcarrier), shape, complex)


def _times(matrix: Float[np.ndarray, "rows n"], vectors: Complex[Array, "... n"]) -> Complex[Array, "... rows"]:
    return short_sum(jnp.asarray(matrix, float) * vectors[..., None, :], -1)


def _lmmse(
    patterns: Float[np.ndarray, "slots N"], variance: Float[Array, " N"], surprise: Complex[Array, " slots"]
) -> Complex[Array, " N"]:
    """V·Aᵀ·(A·V·Aᵀ + I)⁻¹·surprise, with the variances over the noise."""
    covariance = jnp.eye(len(patterns)) + _times(patterns, patterns * variance)
    solved = solve_dominant(covariance, jnp.stack([surprise.real, surprise.imag], axis=1))[0]
    return variance * _times(patterns.T, jax.lax.complex(*solved.T))
