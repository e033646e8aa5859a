"""The scoring pipeline as a careful user would write it in NumPy or in plain JAX.

Most functions take any leading batch axes, and the array library as `xp`.
"""

import functools
import itertools

import numpy as np
from scipy import optimize

WAVELENGTH_M = 3e8 / 28e9


def channel(users, centers, radii, positions, xp=np, snr=1e15):
    """The paper's room, in units where the noise and the budget are 1."""
    count = positions.shape[-1]
    x, y = positions[..., None], ((xp.arange(count) + 0.5) * 20 / count)[:, None]
    vx, vy = users[..., None, :, 0] - x, users[..., None, :, 1] - y
    wx, wy = (centers[..., None, :, 0] - x)[..., None, :], (centers[..., None, :, 1] - y)[..., None, :]
    flat = vx**2 + vy**2
    t = xp.clip((wx * vx[..., None] + wy * vy[..., None]) / (flat[..., None] + 1e-300), 0, 1)
    clear = ((wx - t * vx[..., None]) ** 2 + (wy - t * vy[..., None]) ** 2 > radii[..., None, None, :] ** 2).all(-1)
    r = xp.sqrt(flat + 2.5**2)
    return clear * snr**0.5 * WAVELENGTH_M / (4 * np.pi * r) * xp.exp(-2j * np.pi * (r + 1.4 * x) / WAVELENGTH_M)


def _power(z):
    return z.real**2 + z.imag**2


def _to_budget(precoder, xp):
    return precoder / xp.sqrt(_power(precoder).sum((-2, -1), keepdims=True) + 1e-300)


def _signal_and_disturbance(h, precoder, xp):
    received = h.mT @ precoder
    return xp.diagonal(received, axis1=-2, axis2=-1), (_power(received) * (1 - xp.eye(h.shape[-1]))).sum(-1) + 1


def start(h, xp=np):
    beams = xp.linalg.solve(h.conj() @ h.mT + h.shape[-1] * xp.eye(h.shape[-2]), h.conj())
    return _to_budget(beams / xp.sqrt(_power(beams).sum(-2, keepdims=True) + 1e-300), xp)


def step(h, precoder, xp=np):
    signal, disturbance = _signal_and_disturbance(h, precoder, xp)
    weights = _power(signal) / ((disturbance + _power(signal)) * disturbance)
    loading = (weights.sum(-1) + 1e-100)[..., None, None] * xp.eye(h.shape[-2])
    matrix = (h.conj() * weights[..., None, :]) @ h.mT + loading
    return _to_budget(xp.linalg.solve(matrix, h.conj() * (signal / disturbance)[..., None, :]), xp)


def rates(h, precoder, xp=np):
    signal, disturbance = _signal_and_disturbance(h, precoder, xp)
    return xp.log2(1 + _power(signal) / disturbance)


def wmmse_rates(h, iterations=20):
    precoder = start(h)
    for _ in range(iterations):
        precoder = step(h, precoder)
    return rates(h, precoder)


def best_over_subsets(h, iterations=100):
    """The best sum rate of WMMSE run on each subset of the users in turn."""
    subsets = itertools.product((False, True), repeat=h.shape[-1])
    return np.max([wmmse_rates(h[..., list(subset)], iterations).sum(-1) for subset in subsets if any(subset)], axis=0)


def best_with_target(h, target_rate, rng, tries=12):
    """One drop's best sum rate that meets the target, by SLSQP on the dual uplink's powers; NaN if it finds none.

    It starts from every choice of strong and weak users, and from `tries` random powers.
    """
    count, gram = h.shape[1], h.conj().T @ h
    faint = -np.log(1 + gram.diagonal().real)

    @functools.lru_cache(maxsize=1)
    def rates_and_slopes(*log_powers):
        powers = np.exp(log_powers) / np.exp(log_powers).sum()
        errors = np.linalg.inv(np.eye(count) + gram * np.sqrt(np.outer(powers, powers)))
        mse = errors.diagonal().real
        slopes = (np.eye(count) - _power(errors) / mse[:, None]) / np.log(2)
        return -np.log2(mse), slopes - np.outer(slopes.sum(1), powers)

    def climb(start):
        constraint = {"fun": lambda x: rates_and_slopes(*x)[0] - target_rate, "jac": lambda x: rates_and_slopes(*x)[1]}
        options = {"jac": True, "bounds": [(-40, 0)] * count, "constraints": constraint | {"type": "ineq"}}
        end = optimize.minimize(lambda x: [-part.sum(0) for part in rates_and_slopes(*x)], start, **options)
        return rates_and_slopes(*end.x)[0]

    ends = (climb(faint * start) for start in (*itertools.product((0, 1), repeat=count), *rng.random((tries, count))))
    return max((rates.sum() for rates in ends if rates.min() > target_rate - 1e-6), default=np.nan)
