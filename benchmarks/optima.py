"""How close the default WMMSE comes to the best optimum that plain NumPy and SciPy find."""

import jax
import numpy as np

import jaxpinch as jp
from benchmarks import numpy_scoring
from benchmarks.harness import table

NOISE_DBM = (-120, -90, -75, -60)
SINGLE_START = jp.WMMSE(iterations=200)


def channels(num_waveguides, num_users, num_drops):
    system, key = jp.System(num_waveguides), jax.random.key(100 * num_waveguides + num_users)
    drops = jp.sample_drops(key, system, num_drops, num_users, jp.RandomLayout())
    return np.asarray(jp.channel(system, drops, jp.solve(system, drops, "random", "mrc", key=key).positions))


def sum_rates(h, beamformer, target_rate=0):
    """Zero where the target is missed."""
    rates = numpy_scoring.rates(h, np.asarray(jp.precode(h, 1, 1, beamformer, target_rate)))
    return rates.sum(1) * (rates >= target_rate).all(1)


def shares(sizes, num_drops, best_of, target_rate):
    rows = []
    for size in sizes:
        gains, cells = channels(*size, num_drops), []
        for noise_dbm in NOISE_DBM:
            h = gains * 10 ** ((30 - noise_dbm) / 20)
            best = best_of(h)
            known = ~np.isnan(best)
            found = (sum_rates(h, beamformer, target_rate)[known] for beamformer in ("wmmse", SINGLE_START))
            cells.append("{:.2f} ({:.1f})".format(*(100 * rates.mean() / best[known].mean() for rates in found)))
        rows.append([", ".join(map(str, size)), *cells])
    return ["K, M", *(f"{noise_dbm} dBm" for noise_dbm in NOISE_DBM)], rows


def without_target():
    sizes = [(1, 3), (1, 7), (2, 2), (2, 5), (3, 7), (4, 4), (4, 6), (5, 3), (6, 6), (6, 7), (3, 9)]
    title = "Percent of the best WMMSE over all subsets of users; in brackets, from one start"
    table(title, *shares(sizes, 128, numpy_scoring.best_over_subsets, 0))


def with_target():
    rng = np.random.default_rng(0)

    def best_of(h):
        return np.array([numpy_scoring.best_with_target(one, 0.5, rng) for one in h])

    title = "Percent of the best SLSQP result that meets a target of 0.5; in brackets, from one start"
    table(title, *shares([(1, 2), (2, 4), (4, 4), (3, 5)], 32, best_of, 0.5))
