"""The scoring pipeline in batched PyTorch: the peer that a user would otherwise pick."""

import math

import torch

from benchmarks.numpy_scoring import WAVELENGTH_M


def channel(users, centers, radii, positions, snr=1e15):
    count = positions.shape[-1]
    x, y = positions[..., None], ((torch.arange(count).to(users) + 0.5) * 20 / count)[:, None]
    vx, vy = users[:, None, :, 0] - x, users[:, None, :, 1] - y
    flat = vx * vx + vy * vy
    with torch.no_grad():
        wx, wy = (centers[:, None, :, 0] - x)[:, :, None], (centers[:, None, :, 1] - y)[:, :, None]
        t = ((wx * vx[..., None] + wy * vy[..., None]) / (flat[..., None] + 1e-30)).clamp_(0, 1)
        clear = ((wx - t * vx[..., None]) ** 2 + (wy - t * vy[..., None]) ** 2 > radii[:, None, None] ** 2).all(-1)
    r = torch.sqrt(flat + 2.5**2)
    return torch.polar(
        clear * (snr**0.5 * WAVELENGTH_M / (4 * math.pi)) / r, -2 * math.pi / WAVELENGTH_M * (r + 1.4 * x)
    )


def power(z):
    return torch.addcmul(z.real * z.real, z.imag, z.imag)


def by_lu(matrix, columns):
    return torch.linalg.solve_ex(matrix, columns).result


def by_cholesky(matrix, columns):
    return torch.cholesky_solve(columns, torch.linalg.cholesky_ex(matrix).L)


def sum_rate(h, solve, iterations=20):
    """WMMSE from regularised ZF. Only real powers pass between iterations, and the precoder is never scaled."""
    conjugate, transpose = h.conj().resolve_conj(), h.mT.contiguous()
    eye, others = torch.eye(h.shape[1]).to(h), 1 - torch.eye(h.shape[2]).to(h.real)
    weights, scales = h.real.new_full((len(h), h.shape[2]), 1 / h.shape[2]), None
    for _ in range(iterations + 1):
        beams = solve(torch.baddbmm(eye, conjugate * weights[:, None], transpose), conjugate)
        norms, received = power(beams).sum(1), power(transpose @ beams)
        scales = (norms > 0) / (norms + (norms == 0)) if scales is None else scales
        scales = scales / ((scales * norms).sum(1, keepdim=True) + torch.finfo(others.dtype).tiny ** (1 / 3))
        disturbance = 1 + (received * others * scales[:, None]).sum(2)
        sinr = received.diagonal(dim1=1, dim2=2) * scales / disturbance
        scales = sinr / disturbance
        weights = scales / (1 + sinr)
        weights = weights / (weights.sum(1, keepdim=True) + torch.finfo(others.dtype).tiny ** (1 / 3))
    return torch.log2(1 + sinr).sum(1)


def score(arrays, solve, chunk):
    with torch.inference_mode():
        pieces = zip(*(torch.from_numpy(x.copy()).split(chunk) for x in arrays), strict=True)
        return torch.cat([sum_rate(channel(*piece), solve) for piece in pieces]).numpy()


def gradient(arrays, solve, chunk):
    """Of the total sum rate, in the positions."""
    slopes = []
    for *scene, positions in zip(*(torch.from_numpy(x.copy()).split(chunk) for x in arrays), strict=True):
        positions = positions.clone().requires_grad_()
        slopes += torch.autograd.grad(sum_rate(channel(*scene, positions), solve).sum(), positions)
    return torch.cat(slopes).numpy()
