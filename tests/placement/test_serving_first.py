"""No method gives up a user who could be served."""

import warnings

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, among_twelve_pillars, random_scene

pytestmark = pytest.mark.slow
CLUTTER = jp.RandomLayout(10, 1.5)


@pytest.mark.parametrize(
    ("num_waveguides", "num_users", "beamformer", "objective"),
    [
        (1, 3, "noma", None),
        (1, 3, "wmmse", None),
        (2, 3, "wmmse", "min-power"),
    ],
)
def test_search_is_never_behind_grid(num_waveguides, num_users, beamformer, objective):
    system, drops, _ = random_scene(11, 48, num_waveguides, num_users, CLUTTER, noise_dbm=-90)
    search, grid = (jp.solve(system, drops, name, beamformer, objective=objective) for name in ("search", "grid"))
    assert grid.feasible.any() and (search.feasible >= grid.feasible).all()
    lead = (search.value / grid.value - 1)[grid.feasible]
    assert (-lead if objective == "min-power" else lead).min() > -1e-4


@pytest.mark.parametrize("objective", ["min-power", "max-min"])
def test_the_rank_one_search_serves_as_many_as_grid_and_better(objective):
    system, drops = among_twelve_pillars(77, radius_m=1.7, noise_dbm=-80)
    search, grid = (jp.solve(system, drops, name, objective=objective) for name in ("search", "grid"))
    assert (search.feasible >= grid.feasible).all()
    lead = (search.value / grid.value - 1)[grid.feasible]
    assert (-lead if objective == "min-power" else lead).mean() > 0


@pytest.mark.parametrize(("target_rate", "power_dbm"), [(2.0, 30), (3.0, 30), (0.5, 10), (0.0, 20)])
def test_at_a_low_snr_search_is_never_behind_grid(target_rate, power_dbm):
    system, drops = among_twelve_pillars(77, radius_m=1.7, noise_dbm=-60)
    system = system.replace(target_rate=target_rate, power_dbm=power_dbm)
    search, grid = (jp.solve(system, drops, name) for name in ("search", "grid"))
    assert (search.feasible >= grid.feasible).all()
    serves_no_more = (search.rates >= target_rate).sum(1) <= (grid.rates >= target_rate).sum(1)
    assert (search.sum_rate >= grid.sum_rate - 1e-6)[serves_no_more].all()


@pytest.mark.parametrize(
    ("num_waveguides", "method"), [(1, "grid"), (1, jp.Activation(range(2, 30, 4))), (3, jp.Exhaustive(6))], ids=str
)
def test_a_user_who_is_walled_off_does_not_make_a_search_hide_another(num_waveguides, method):
    system, drops, _ = random_scene(11, 48, num_waveguides, 3, CLUTTER, noise_dbm=-90)
    users, centers = np.array(drops.users), np.array(drops.obstacles.centers)
    users[:, 2] = centers[:, 0]
    with pytest.warns(jp.InputWarning, match="inside a pillar"):
        walled = drops.replace(users=users)
    beside, without = (jp.solve(system, one, method) for one in (walled, drops[:, :2]))
    assert not beside.feasible.any() and without.feasible.mean() > 0.5
    # A discrete method keeps a waveguide on for the third user, which may cost the others a drop.
    assert ((beside.rates[:, :2] >= 0.5).all(1) == without.feasible).mean() > (0.95 if num_waveguides > 1 else 0.99)


def test_a_shortlist_gives_what_the_method_gives_alone():
    class Unlisted(jp.Search):
        def __call__(self, problem, key):
            return super().__call__(problem, key)._replace(iterations=-1)

    system, drops, _ = random_scene(5, 16, 2, 2, jp.RandomLayout(4, 2.5))
    listed, alone = (jp.solve(system, drops, method, "rzf") for method in (jp.Search(), Unlisted()))
    np.testing.assert_allclose(listed.sum_rate, alone.sum_rate, rtol=1e-9)
    assert (alone.placement_iterations == -1).all()


def test_noma_in_closed_form_is_what_power_control_finds():
    system, drops, positions = random_scene(6, 64, 1, 3, noise_dbm=-70, target_rate=1.5)
    closed, climbed = (
        jp.evaluate(system, drops, positions, "noma", objective=o) for o in (None, jp.SumRate([1, 1, 1]))
    )
    assert 0 < closed.feasible.mean() < 1 and (closed.feasible == climbed.feasible).all()
    np.testing.assert_allclose(closed.rates, climbed.rates, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "beamformer", "objective"),
    [("bcd-ao", "wmmse", None), ("closest", "wmmse", None), ("closest", "zf", None), ("closest", "wmmse", "max-min")],
)
def test_a_pillar_of_300_db_acts_as_an_opaque_one(method, beamformer, objective):
    system, drops = among_twelve_pillars(12, radius_m=1.4)
    faint = drops.replace(obstacles=drops.obstacles.replace(loss_db=300))
    opaque, lossy = (jp.solve(system, one, method, beamformer, objective=objective) for one in (drops, faint))
    assert (opaque.feasible == lossy.feasible).all()
    assert lossy.sum_rate == pytest.approx(np.asarray(opaque.sum_rate), abs=1e-3)


def test_a_design_does_not_hide_a_user_to_raise_the_sum_rate():
    system = jp.System(1, noise_dbm=-110, waveguide_y_m=[3.0])
    halves = [jp.Rectangle((7, 14), (8, 8)), jp.Rectangle((23, 14), (8, 8))]
    drops = jp.sample_drops(KEY, system, 64, 2, jp.Walls([[15, 9]], [[15, 20]]), region=halves)
    with warnings.catch_warnings(action="ignore", category=jp.InputWarning):
        designed = jp.design_waveguides(system, drops, beamformer="mrc", rounds=8)
    before, after = (jp.solve(one, drops, beamformer="mrc").feasible.mean() for one in (system, designed))
    assert after >= before > 0.9


def test_a_robust_search_spends_no_more_than_closest():
    system, drops, _ = random_scene(
        13, 32, 2, 2, noise_dbm=-90, target_rate=2, uncertainty=jp.Uncertainty(channel_db=-30)
    )
    search, closest = (jp.solve(system, drops, name, objective="min-power") for name in ("search", "closest"))
    assert np.median(search.power_w / closest.power_w) <= 1


@pytest.mark.parametrize(
    ("errors", "max_outage"), [({"channel_db": -25}, 0.05), ({"user_m": 1e-4, "antenna_m": 0.01}, 0.2)]
)
def test_a_stated_outage_holds_by_monte_carlo_and_is_not_far_too_safe(errors, max_outage):
    system, drops, _ = random_scene(14, 2000, 2, 2, jp.RandomLayout(0), noise_dbm=-90, target_rate=2)
    plain, careful = (
        jp.solve(
            system.replace(uncertainty=jp.Uncertainty(**errors, max_outage=outage)),
            drops,
            "closest",
            objective="min-power",
        )
        for outage in (None, max_outage)
    )
    outage = 1 - careful.feasible[careful.converged].mean()
    assert careful.converged.mean() > 0.8 and plain.feasible.mean() < 0.5
    assert max_outage / 2 < outage < max_outage + 3 * np.sqrt(max_outage / 2000)


def test_search_with_many_antennas_beats_a_plain_scan(optimised):
    system, drops, _ = random_scene(15, 12, 2, 2, antennas_per_waveguide=8, noise_dbm=-90, target_rate=0)

    def scan(problem, key):
        def move(step, positions):
            antenna = jax.numpy.unravel_index(step % positions.size, positions.shape)
            options = jax.vmap(lambda x: positions.at[antenna].set(x))(np.linspace(0, 30, 3000))
            return problem.evaluate(options[jax.vmap(problem.merit)(options).argmax()]).positions

        return jax.lax.fori_loop(0, 3 * 16, move, jp.Closest()(problem, key))

    searched, scanned = (jp.solve(system, drops, method, "rzf", chunk_size=12) for method in ("search", scan))
    assert searched.sum_rate.mean() > scanned.sum_rate.mean()


def test_activation_finds_the_least_power_that_trying_all_patterns_does(optimised):
    system, drops, _ = random_scene(16, 12, 2, 2, noise_dbm=-90, target_rate=3)
    annealed, exact = (
        jp.solve(system, drops, jp.Activation(np.linspace(2, 28, 8), effort), objective="min-power", chunk_size=12)
        for effort in (1, 9)
    )
    assert (10 * np.log10(annealed.power_w / exact.power_w)).max() < 0.05


@pytest.mark.parametrize(("num_users", "most_apart"), [(10, 0.0), (11, 0.05)])
def test_many_users_with_a_target_get_the_same_in_any_order(num_users, most_apart):
    system, drops, positions = random_scene(17, 64, 10, num_users)
    forward, backward = (jp.batch_sumrate(system, one, positions) for one in (drops, drops[:, ::-1]))
    assert (abs(forward - backward) > 1).mean() <= most_apart
