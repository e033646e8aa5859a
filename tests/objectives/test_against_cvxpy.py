"""Fresh random problems against semidefinite programs. Each objective has at least 105: 35 for each of three sizes."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxpinch as jp
from benchmarks.semidefinite import LeastBound, MostReceived
from tests.receivers import assert_is_delivered

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Solution may be inaccurate")]
RECEIVERS_M = np.array([[3, 0.5], [17, 5], [8, 9.5]])
NOISES_DBM, DROPS, SINR = np.linspace(-120, -60, 5), 7, 5.0


def echo_derivatives(system, positions, target):
    """Of g·tᵀ in the target's x and y and the reflection's two parts, written out for free space."""

    def with_slopes(points_m, guided_m):
        offsets_m = target - points_m
        range_m, wavenumber = np.sqrt((offsets_m**2).sum(axis=1) + system.height_m**2), 2 * np.pi / system.wavelength_m
        gains = np.exp(-1j * wavenumber * (range_m + system.refractive_index * guided_m)) / (2 * wavenumber * range_m)
        return gains, gains * (-1 / range_m - 1j * wavenumber) * offsets_m.T / range_m

    (t, dt), (g, dg) = with_slopes(np.column_stack([positions, system.y_m]), positions), with_slopes(RECEIVERS_M, 0)
    return np.array([*(np.outer(dg[i], t) + np.outer(g, dt[i]) for i in (0, 1)), np.outer(g, t), 1j * np.outer(g, t)])


@pytest.mark.parametrize("num_waveguides, num_users, num_others", [(2, 2, 3), (5, 1, 4), (8, 4, 2)])
@pytest.mark.parametrize("name", ["illumination", "harvest", "localisation"])
def test_the_optimum_is_that_of_the_semidefinite_program(name, num_waveguides, num_users, num_others):
    rng = np.random.default_rng([num_waveguides, len(name)])
    num_others = 1 if name == "localisation" else num_others
    if name == "localisation":
        objective, program = jp.Localisation(RECEIVERS_M), LeastBound(num_waveguides, num_users, SINR)
    else:
        objective = jp.Illumination() if name == "illumination" else jp.Harvest(1.0, group="targets")
        program = MostReceived(
            num_waveguides, num_users, SINR, num_others, cp.min if name == "illumination" else cp.sum
        )
    # Clarabel gives up on a few problems, so more are drawn until each noise has its share.
    compared = dict.fromkeys(NOISES_DBM, 0)
    for noise_dbm in np.tile(NOISES_DBM, 10):
        if compared[noise_dbm] >= DROPS:
            continue
        system = jp.System(num_waveguides, 20, 10, 3, noise_dbm=noise_dbm, target_rate=np.log2(1 + SINR))
        key = jax.random.key(rng.integers(2**31))
        drops = jp.sample_drops(key, system, DROPS, num_users, others={"targets": num_others})
        positions = rng.uniform(0, 20, (DROPS, num_waveguides))
        solution = jax.device_get(jp.evaluate(system, drops, positions, objective=objective))
        assert_is_delivered(system, drops, solution)
        users = np.asarray(jp.channel(system, drops, positions) * system.transmit_snr**0.5)
        others = np.asarray(jp.channel(system, drops.of_group("targets"), positions))
        if name == "localisation":
            targets = np.asarray(drops.others["targets"][:, 0])
            others = [
                echo_derivatives(system, *pair) * (2 * 256 / 1e-15) ** 0.5
                for pair in zip(positions, targets, strict=True)
            ]
        for drop in range(DROPS):
            optimum = program(users[drop], others[drop])
            if optimum is not None and np.isnan(optimum):
                continue
            compared[noise_dbm] += 1
            assert solution.feasible[drop] == (optimum is not None)
            if optimum is not None:
                assert solution.converged[drop]
                np.testing.assert_allclose(solution.value[drop], optimum, rtol=1e-3)
    assert min(compared.values()) >= DROPS, "Clarabel gave up too often"
