"""BCD-AO for one drop in NumPy and SciPy, written from the paper's section III. K = M."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.numpy_scoring import WAVELENGTH_M

TOLERANCE = 1e-13


def power_tables(users, centers, radii, candidates=100, snr=1e15):
    """P·|h|²/σ², (K, M, N), in the paper's room."""
    count = len(users)
    x, y = np.arange(1, candidates + 1) * 30 / candidates, ((np.arange(count) + 0.5) * 20 / count)[:, None, None]
    vx, vy = users[:, :1] - x, users[:, 1:] - y
    flat = vx**2 + vy**2
    clear = np.ones(flat.shape, bool)
    for (cx, cy), radius in zip(centers, radii, strict=True):
        t = np.clip(((cx - x) * vx + (cy - y) * vy) / flat, 0, 1)
        clear &= (cx - x - t * vx) ** 2 + (cy - y - t * vy) ** 2 > radius**2
    return clear * snr / count * (WAVELENGTH_M / (4 * np.pi)) ** 2 / (flat + 2.5**2)


def hungarian(gains):
    """Each waveguide's user, from gains (K, M)."""
    weights = np.log2(1 + gains / (1 + (1 - np.eye(len(gains))) @ gains))
    return linear_sum_assignment(np.where(gains > 0, weights.max() - weights, 1e4))[1]


def powers(gains, user_of):
    """Each user's signal and interference, for gains (..., K, M)."""
    serves = np.eye(len(user_of))[user_of]
    return (gains * serves).sum(-2), (gains * (1 - serves)).sum(-2)


def rates(gains, user_of):
    signal, interference = powers(gains, user_of)
    return np.log2(1 + signal / (interference + 1))


def bcd_ao(tables, slots, rule="shortfall", shortlist=20, target=0.5, max_sweeps=40):
    """The last slots and assignment, and the sum rate at the start and after each sweep."""
    slots, gains = slots.copy(), tables[np.arange(len(slots)), :, slots]
    user_of, record = hungarian(gains), 0
    history = [rates(gains, user_of).sum()]
    while len(history) <= max_sweeps:
        improved = False
        for k, table in enumerate(tables):
            signal, interference = powers(gains, user_of)
            total = signal + interference + 1
            weights = np.where(np.arange(len(total)) == user_of[k], 1 / total, 1 / total - 1 / (interference + 1))
            usable = np.flatnonzero(table[user_of[k]] > 0)
            listed = usable[np.argsort(-(weights @ table[:, usable]), kind="stable")[:shortlist]]
            # Row 0 is the present state; the whole shortlist is evaluated in one go.
            trials = np.repeat(gains[None], len(listed) + 1, axis=0)
            trials[1:, k] = table[:, listed].T
            trial_rates = rates(trials, user_of)
            gain, lacking = trial_rates.sum(1), np.maximum(target - trial_rates, 0).sum(1)
            accept = (gain > gain[0] + TOLERANCE) & (lacking == 0)
            if rule == "shortfall" and lacking[0] > 0:
                accept |= lacking < lacking[0] - TOLERANCE
                accept |= (gain > gain[0] + TOLERANCE) & (lacking <= lacking[0] + TOLERANCE)
            if accept.any():
                slots[k], gains, improved = listed[accept.argmax() - 1], trials[accept.argmax()], True
        now = rates(gains, user_of)
        history.append(now.sum())
        if not improved:
            proposal = hungarian(gains)
            new = rates(gains, proposal)
            if new.sum() <= max(now.sum() + TOLERANCE, record) or new.min() < target <= now.min():
                break
            user_of, record = proposal, new.sum()
    return slots, user_of, history
