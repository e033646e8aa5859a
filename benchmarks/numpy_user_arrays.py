"""The matrix WMMSE as a careful user would write it in batched NumPy. Channels and precoders are (..., K, M, R)."""

import numpy as np


def _adjoint(matrices):
    return matrices.conj().mT


def _to_budget(precoder):
    return precoder / np.sqrt((abs(precoder) ** 2).sum((-3, -2, -1), keepdims=True) + 1e-300)


def _flat(blocks):
    return blocks.reshape(*blocks.shape[:-2], -1)


def _signal_and_disturbance(h, precoder):
    users, count = h.shape[-2:]
    heard = _flat(h).mT @ _flat(precoder)
    heard = heard.reshape(*heard.shape[:-2], users, count, users, count)
    others = _flat(heard * (1 - np.eye(users))[:, None, :, None])
    return np.einsum("...mamb->...mab", heard), others @ _adjoint(others) + np.eye(count)


def rates(h, precoder):
    signal, disturbance = _signal_and_disturbance(h, precoder)
    gain = np.eye(h.shape[-1]) + _adjoint(signal) @ np.linalg.solve(disturbance, signal)
    return np.linalg.slogdet(gain)[1] / np.log(2)


def start(h):
    flat = _flat(h)
    beams = np.linalg.solve(flat.conj() @ flat.mT + flat.shape[-1] * np.eye(flat.shape[-2]), flat.conj())
    return _to_budget((beams / np.sqrt((abs(beams) ** 2).sum(-2, keepdims=True) + 1e-300)).reshape(h.shape))


def step(h, precoder):
    signal, disturbance = _signal_and_disturbance(h, precoder)
    weighted = np.linalg.solve(disturbance, signal)  # U·W
    receivers = weighted @ np.linalg.inv(np.eye(h.shape[-1]) + _adjoint(signal) @ weighted)
    by_user = np.moveaxis(h.conj(), -3, -2)
    left, right = (_flat(np.moveaxis(by_user @ part, -3, -2)) for part in (weighted, receivers))
    loading = (weighted * receivers.conj()).real.sum((-3, -2, -1))[..., None, None] + 1e-100
    return _to_budget(
        np.linalg.solve(left @ _adjoint(right) + loading * np.eye(h.shape[-3]), left).reshape(precoder.shape)
    )


def wmmse(h, iterations, precoder=None):
    precoder = start(h) if precoder is None else _to_budget(precoder)
    for _ in range(iterations):
        precoder = step(h, precoder)
    return precoder


def best_of_starts(h, starts, iterations):
    """The sum rate from regularised ZF and from random precoders."""
    drawn = np.random.default_rng(0).normal(size=(starts - 1, *h.shape, 2)) @ np.array([1, 1j])
    return rates(h, wmmse(h, iterations, np.concatenate([start(h)[None], drawn]))).sum(-1).max(0)
