import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from benchmarks import numpy_scoring
from jaxpinch.placement.search.update import errors_without, sinr_with_each
from tests.support import KEY, among_twelve_pillars, random_scene


@pytest.mark.slow
def test_grid_matches_the_reference(general, optimised):
    data, drops = general
    solution = jp.solve(jp.System(), drops, "grid", key=KEY)
    assert solution.sum_rate.mean().item() == pytest.approx(data["grid"].mean(), abs=0.5)
    assert solution.converged.all()
    np.testing.assert_allclose(solution.positions / 1.25, np.rint(solution.positions / 1.25), atol=1e-12)


@pytest.mark.older_jax
@pytest.mark.slow
def test_search_is_the_default_and_nears_the_best_known(general, optimised):
    data, drops = general
    solution = jp.solve(jp.System(), drops, key=KEY)
    assert solution.sum_rate.mean() > data["best_known"].mean() - 0.3
    assert solution.feasible.all()


@pytest.mark.slow
@pytest.mark.parametrize(("noise_dbm", "target_rate"), [(-60, 0.5), (-60, 2.0), (-50, 0.5)])
def test_search_beats_grid_at_low_snr(noise_dbm, target_rate):
    system, drops = among_twelve_pillars(0, radius_m=0.5, noise_dbm=noise_dbm, target_rate=target_rate)
    grid, search = (jp.solve(system, drops, method) for method in ("grid", "search"))
    assert search.sum_rate.mean() > grid.sum_rate.mean()
    assert search.feasible.mean() >= grid.feasible.mean()


@pytest.mark.slow
@pytest.mark.parametrize(("num_waveguides", "num_users", "beamformer"), [(3, 2, "zf"), (2, 2, "mrc")])
def test_search_beats_grid_with_other_counts_and_beamformers(num_waveguides, num_users, beamformer):
    system, drops, _ = random_scene(1, 64, num_waveguides, num_users)
    grid, search = (jp.solve(system, drops, method, beamformer, key=KEY) for method in ("grid", "search"))
    assert search.sum_rate.mean() > grid.sum_rate.mean()
    assert search.feasible.mean() >= grid.feasible.mean()


def test_search_beats_grid_in_a_small_system():
    system, drops, _ = random_scene(4, 8, 2, 2)
    grid, search = (jp.solve(system, drops, method, "rzf", key=KEY) for method in ("grid", "search"))
    assert search.sum_rate.mean() > grid.sum_rate.mean() and search.feasible.all()


def test_the_rank_one_update_gives_the_uplink_mmse_sinr():
    system, drops, positions = random_scene(2, 5)
    for rows in np.asarray(jp.channel(system, drops, positions)) * 1e6:
        errors = np.linalg.inv(np.eye(4) + rows.T @ rows.conj())
        sinr = sinr_with_each(errors_without(jnp.asarray(rows), 2), jnp.asarray(rows[2, :, None]))
        np.testing.assert_allclose(1 + sinr[:, 0], 1 / np.diag(errors).real, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("noise_dbm", [-120, -60])
def test_gradient_improves_on_its_start_and_never_returns_less(general, noise_dbm):
    system = jp.System(noise_dbm=noise_dbm)
    start, end = (jp.solve(system, general[1], method, key=KEY).sum_rate for method in ("closest", "gradient"))
    assert (end >= start - 1e-9).all()
    assert end.mean() > start.mean() + 1


def test_the_shipped_policy_beats_closest(general):
    for system in (jp.System(), jp.System(target_rate=0)):
        policy, closest = (jp.solve(system, general[1], method) for method in (jp.load_policy("default"), "closest"))
        assert policy.sum_rate.mean() >= closest.sum_rate.mean() + 2


@pytest.mark.slow
def test_the_smooth_model_tends_to_the_exact_one_and_has_gradients_in_the_obstacles():
    system, drops, positions = random_scene(3, 8, 2, 2, jp.RandomLayout(3, 2.0))
    sharp = jp.channel(system.replace(sharpness_per_m=1e6), drops, positions)
    np.testing.assert_allclose(sharp, jp.channel(system, drops, positions), atol=1e-15)

    def total(shift):
        pillars = jp.Cylinders(drops.obstacles.centers + shift[:2], drops.obstacles.radii + shift[2])
        return jp.batch_sumrate(
            system.replace(sharpness_per_m=2.0), jp.Drops(drops.users, pillars), positions, "mrc"
        ).sum()

    differences = [(total(1e-6 * step) - total(-1e-6 * step)) / 2e-6 for step in np.eye(3)]
    assert min(np.abs(differences)) > 1e-2
    np.testing.assert_allclose(jax.grad(total)(jnp.zeros(3)), differences, rtol=1e-5)


@pytest.mark.slow
def test_solve_works_under_a_callers_jit_and_vmap():
    system, drops, _ = random_scene(4, 8, 2, 2)

    def run(power_dbm):
        return jp.solve(system.replace(power_dbm=power_dbm), drops, "grid", "mrc", key=KEY).sum_rate

    np.testing.assert_allclose(jax.jit(jax.vmap(run))(jnp.array([-50.0, 30.0])), [run(-50), run(30)], rtol=1e-8)


def test_tdma_in_an_empty_room_has_its_closed_form():
    system, drops, _ = random_scene(5, 10, layout=jp.RandomLayout(0))
    distances = (np.asarray(drops.users)[..., 1:] - np.asarray(system.y_m)) ** 2 + 2.5**2
    snr = (1e15 * (numpy_scoring.WAVELENGTH_M / (4 * np.pi)) ** 2 / distances).sum(-1)
    solution = jp.solve(system, drops, "tdma")
    np.testing.assert_allclose(solution.rates, np.log2(1 + snr) / 4, rtol=1e-9)
    chex.assert_shape(solution.positions, (10, 4, 4))
    for turn in range(4):
        channel = jp.channel(system, drops, solution.positions[:, turn])
        received = abs((channel * solution.precoder)[..., turn].sum(1)) ** 2
        np.testing.assert_allclose(1e15 * received, snr[:, turn], rtol=1e-6)


def test_tdma_steps_out_of_a_shadow():
    drops = jp.Drops([[[15.0, 16.0]]], jp.Cylinders([[15, 13]], [1.0]))
    assert jp.solve(jp.System(1), drops, "closest", "mrc").sum_rate == 0
    assert jp.solve(jp.System(1), drops, "tdma").sum_rate > 20
