"""The default WMMSE against the best that NumPy and SciPy find from many starts."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxpinch as jp
from benchmarks import numpy_scoring
from jaxpinch.beamforming.kernels import enumeration, starts
from jaxpinch.beamforming.kernels.enumeration import gains_from_minors, gram_minors
from tests.support import KEY, random_scene, slow

NOISE_DBM = [-120, -90, -60]


def solved(size, num_drops, noise_dbm, target_rate, beamformer="wmmse"):
    """Channels over the noise, and the solution on them."""
    scene = random_scene(11, num_drops, *size, noise_dbm=noise_dbm, target_rate=target_rate)
    channels = np.asarray(jp.channel(*scene)) * 10 ** ((30 - noise_dbm) / 20)
    return channels, jax.device_get(jp.evaluate(*scene, beamformer))


def uplink_sinr(h, powers):
    weighted = h * np.sqrt(powers)
    return 1 / np.linalg.inv(np.eye(len(powers)) + weighted.conj().T @ weighted).diagonal().real - 1


@pytest.mark.parametrize("noise_dbm", NOISE_DBM)
@pytest.mark.parametrize("size", [(4, 4), (2, 4), slow((5, 3)), slow((6, 6)), slow((3, 7)), slow((2, 9))], ids=str)
def test_without_a_target_it_matches_the_best_subset_of_users(size, noise_dbm):
    channels, solution = solved(size, 48, noise_dbm, 0)
    best = numpy_scoring.best_over_subsets(channels, 40)
    # Beyond eight users a local search chooses the subset.
    assert solution.sum_rate.mean() > (0.998 if size[1] <= 8 else 0.99) * best.mean()
    np.testing.assert_allclose(solution.rates, numpy_scoring.rates(channels, solution.precoder), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("noise_dbm", NOISE_DBM)
def test_one_waveguide_gives_all_to_the_strongest_user(noise_dbm):
    channels, solution = solved((1, 3), 100, noise_dbm, 0)
    np.testing.assert_allclose(solution.sum_rate, np.log2(1 + (abs(channels[:, 0]) ** 2).max(1)), atol=1e-9)


@pytest.mark.parametrize("noise_dbm", NOISE_DBM)
def test_one_waveguide_holds_all_but_one_user_at_the_target(noise_dbm):
    channels, solution = solved((1, 3), 100, noise_dbm, 0.25)
    gains = np.maximum(abs(channels[:, 0]) ** 2, 1e-100)
    # SINR = p/(1 − p + 1/g), so the target takes this power whatever the others get.
    least = (1 - 2**-0.25) * (1 + 1 / gains)
    rest = np.maximum(1 - least.sum(1, keepdims=True) + least, 0)
    best, possible = 0.5 + np.log2(1 + rest / (1 - rest + 1 / gains)).max(1), least.sum(1) < 1
    np.testing.assert_array_equal(solution.feasible, possible)
    np.testing.assert_allclose(solution.sum_rate[possible], best[possible], rtol=0.002)


@pytest.mark.parametrize(("size", "noise_dbm"), [((2, 4), -120), ((2, 4), -75), ((4, 4), -75)], ids=str)
def test_with_a_target_it_matches_slsqp_from_many_starts(size, noise_dbm):
    channels, solution = solved(size, 8, noise_dbm, 0.5)
    best = np.array([numpy_scoring.best_with_target(h, 0.5, np.random.default_rng(0), tries=0) for h in channels])
    known = ~np.isnan(best)
    assert known.sum() >= 5 and solution.feasible[known].all()
    assert solution.sum_rate[known].mean() > 0.998 * best[known].mean()


@pytest.mark.slow
@pytest.mark.parametrize(("size", "num_drops"), [((2, 4), 2000), ((3, 9), 64)], ids=str)
def test_it_meets_the_target_wherever_the_papers_start_does(size, num_drops):
    ours, papers = (solved(size, num_drops, -90, 0.5, name)[1] for name in ("wmmse", jp.WMMSE(iterations=20)))
    assert papers.feasible.mean() > 0.5 and ours.feasible[papers.feasible].all()
    assert ours.sum_rate[papers.feasible].mean() > papers.sum_rate[papers.feasible].mean()


@pytest.mark.parametrize(("noise_dbm", "target_rate"), [(-120, 0.5), (-90, 0.5), (-60, 0.5), (-90, 0.2), (-100, 1.0)])
@pytest.mark.parametrize("size", [(2, 4), (4, 4)], ids=str)
def test_it_converges_where_users_share_a_direction(size, noise_dbm, target_rate):
    channels, solution = solved(size, 2000, noise_dbm, target_rate)
    assert solution.converged.mean() >= 0.998
    np.testing.assert_allclose(solution.rates, numpy_scoring.rates(channels, solution.precoder), atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("target_rate", [0.5, 1.0])
def test_the_slowest_drops_end_where_slsqp_finds_no_more(target_rate):
    channels, solution = solved((2, 3), 256, -75, target_rate)
    slowest = np.argsort(np.where(solution.feasible, -solution.iterations, 0))[:8]
    for h, precoder in zip(channels[slowest], solution.precoder[slowest], strict=True):

        def rates(x, h=h):
            return numpy_scoring.rates(h, (x.view(complex) / np.linalg.norm(x)).reshape(2, 3))

        start, limit = precoder.ravel().view(float), {"type": "ineq", "fun": lambda x: rates(x) - target_rate}
        best = optimize.minimize(lambda x: -rates(x).sum(), start, method="SLSQP", constraints=limit)
        assert rates(best.x).min() < target_rate - 1e-7 or -best.fun < rates(start).sum() + 1e-3


@pytest.mark.parametrize("size", [(1, 1), (3, 3), (2, 5)], ids=str)
def test_the_polynomial_gives_the_uplink_sinr(size):
    rng = np.random.default_rng(0)
    h, powers = 30 * rng.normal(size=(*size, 2)) @ [1, 1j], rng.random((size[1], 3))
    h[:, -1] = 2j * h[:, 0]
    gains = jax.jit(lambda h: gains_from_minors(gram_minors(h.real, h.imag), jnp.asarray(powers)))(h)
    np.testing.assert_allclose(powers * gains, np.transpose([uplink_sinr(h, q) for q in powers.T]), rtol=1e-8)


def test_the_polynomial_stays_finite_at_any_snr():
    h = np.random.default_rng(0).normal(size=(5, 5, 2)) @ [1, 1j] * np.array([0, 1e-9, 1e4, 1e17])[:, None, None]
    for use_float64 in (True, False):
        with jax.enable_x64(use_float64):
            chex.assert_tree_all_finite(
                jax.jit(jax.vmap(lambda h: gains_from_minors(gram_minors(h.real, h.imag), jnp.eye(5))))(h)
            )


@pytest.mark.slow
@pytest.mark.parametrize(("size", "noise_dbm"), [((3, 11), -90), ((11, 11), -120)])
def test_the_local_search_nears_the_best_subset(size, noise_dbm):
    system, drops, positions = random_scene(3, 12, *size, noise_dbm=noise_dbm)
    channels = np.asarray(jp.channel(system, drops, positions)) * np.sqrt(system.transmit_snr)
    found = np.asarray(jax.jit(jax.vmap(lambda h: starts.most_promising(h, 0.0)))(channels)) > 1e-3

    def sum_rate(h, subset):
        chosen = h[:, np.flatnonzero(subset)]
        return -np.log2(
            np.linalg.inv(np.eye(sum(subset)) + chosen.conj().T @ chosen / sum(subset)).diagonal().real
        ).sum()

    subsets = [subset for subset in itertools.product((0, 1), repeat=size[1]) if 0 < sum(subset) <= size[0]]
    best = [max(sum_rate(h, subset) for subset in subsets) for h in channels]
    assert np.mean(list(map(sum_rate, channels, found))) > 0.998 * np.mean(best)


@pytest.mark.slow
@pytest.mark.parametrize("size", [(5, 5), (3, 5)])
def test_ceilings_rule_out_no_subset_that_trying_all_would_choose(size):
    system, drops, positions = random_scene(4, 64, *size)
    channels = np.moveaxis(np.asarray(jp.channel(system, drops, positions)), 0, -1) * np.geomspace(1e4, 3e7, 64)
    constants, equal = (
        ((channels.real, -channels.imag), np.full((5, 64), 0.7)),
        starts.equal_starts(5, np.zeros(64, bool), 2),
    )
    choices = [jax.jit(choose) for choose in (enumeration.among_all, enumeration.among_all_by_ceilings)]
    for has_target in (False, True):
        plain, pruned = (choose(has_target, constants, equal) for choose in choices)
        np.testing.assert_allclose(pruned.uplink[0], plain.uplink[0], atol=1e-12)
        np.testing.assert_array_equal(pruned.worthwhile, plain.worthwhile)


@pytest.mark.slow
@pytest.mark.parametrize(("noise_dbm", "target_rate"), [(-120, 0), (-60, 0.5)])
def test_the_searches_follow_the_choice_of_users(noise_dbm, target_rate):
    system, drops, _ = random_scene(1, 32, 2, 4, noise_dbm=noise_dbm, target_rate=target_rate)
    closest, grid, gradient, search = (
        jp.solve(system, drops, method, key=KEY) for method in ("closest", "grid", "gradient", "search")
    )
    assert search.sum_rate.mean() > grid.sum_rate.mean() and search.feasible.mean() >= grid.feasible.mean()
    share = 0.5 if target_rate else 0.7
    assert (gradient.sum_rate - closest.sum_rate).mean() > share * (grid.sum_rate - closest.sum_rate).mean()


@pytest.mark.slow
def test_search_does_no_worse_for_having_no_target():
    system, drops, _ = random_scene(5, 64, 3, 3, jp.RandomLayout(10, 2.0))
    bound, free = (jp.solve(system.replace(target_rate=target), drops, key=KEY).sum_rate for target in (0.5, 0))
    assert free.mean() > bound.mean() - 0.1
