import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxpinch as jp
from benchmarks import numpy_discrete
from jaxpinch.engine.arithmetic import near_argmax
from jaxpinch.placement.discrete.bcd import surrogate_weights
from jaxpinch.placement.discrete.model import assign
from tests.support import KEY, delivered_rates, load_reference, random_scene, slow

SIX = jp.System(6)
METHODS = [
    "bcd-ao",
    "swap-matching",
    "random-closest",
    "hungarian-random",
    "fix-antenna",
    "random-random",
    slow("discrete-search"),
]


def tables_of(drops, index, **settings):
    users, centers, radii = (
        np.asarray(x)[index] for x in (drops.users, drops.obstacles.centers, drops.obstacles.radii)
    )
    return numpy_discrete.power_tables(users, centers, radii, **settings)


def slots_of(solution):
    return np.rint(np.asarray(solution.positions) / 0.3).astype(int) - 1


@pytest.mark.parametrize("shape", [(1, 1), (6, 6), (3, 5), (8, 8), (6, 9)])
def test_the_assignment_has_scipys_value(shape):
    rng = np.random.default_rng(0)
    # Few distinct gains make ties; the blocked share runs from none to all.
    gains = rng.choice([1e6, 2e6, 5e7], (200, *shape)) * (
        rng.random((200, *shape)) >= np.linspace(0, 1, 200)[:, None, None]
    )
    gains[::2] *= rng.uniform(0.5, 2, gains[::2].shape)
    without_matching = 0
    for gain, user_of in zip(gains, np.asarray(jax.jit(jax.vmap(assign))(gains)), strict=True):
        weights = np.where(gain > 0, np.log2(1 + gain / (1 + gain @ (1 - np.eye(shape[1])))), -1e4)
        best = weights[linear_sum_assignment(weights, maximize=True)].sum()
        assert sorted(user_of) == list(range(shape[1]))
        assert weights[np.arange(shape[0]), np.argsort(user_of)[: shape[0]]].sum() == pytest.approx(best, abs=1e-8)
        without_matching += best < 0
    assert 0 < without_matching < 200


def test_near_argmax_is_argmax_with_ties_to_the_first():
    values = np.random.default_rng(0).integers(-9, 3, (300, 37)) * np.geomspace(1e-20, 1e20, 300)[:, None]
    values[:100, 5:30], values[100:200] = -np.inf, -abs(values[100:200]) - 1
    values[100:200] = np.round(values[100:200])
    np.testing.assert_array_equal(near_argmax(jnp.asarray(values)), values.argmax(1))


def test_the_surrogate_is_the_derivative_of_the_sum_rate():
    gains, user_of = jnp.asarray(np.random.default_rng(1).uniform(0, 50, (4, 4))), jnp.array([2, 0, 3, 1])
    serves = np.eye(4)[np.asarray(user_of)].T
    derivative = jax.grad(lambda g: jnp.log2(1 + (g * serves).sum(1) / (1 + (g * (1 - serves)).sum(1))).sum())(gains)
    for waveguide in range(4):
        np.testing.assert_allclose(surrogate_weights(gains, user_of, waveguide), derivative[:, waveguide], rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["shortfall", "printed"])
def test_bcd_takes_the_steps_of_the_numpy_version(rule):
    _, drops, _ = random_scene(0, 128, 6, 6, jp.GridLayout(1.0))
    starts = slots_of(jp.solve(SIX, drops, "hungarian-random", key=KEY))
    solution = jax.device_get(jp.solve(SIX, drops, jp.BCDAO(rule=rule), key=KEY))
    compared = 0
    for index, start in enumerate(starts):
        tables = tables_of(drops, index)
        gains = tables[np.arange(6), :, start]
        if (gains[np.arange(6), numpy_discrete.hungarian(gains)] == 0).any():
            continue  # With blocked users the best assignment can be a tie, which solvers break differently.
        slots, user_of, history = numpy_discrete.bcd_ao(tables, start, rule)
        np.testing.assert_allclose(solution.history[index, : len(history)], history, rtol=1e-10)
        assert solution.placement_iterations[index] == len(history) - 1
        assert (slots_of(solution)[index] == slots).all() and (solution.assignment[index] == np.argsort(user_of)).all()
        compared += 1
    assert compared > 120
    np.testing.assert_allclose(solution.history[:, -1], solution.sum_rate)


@pytest.mark.parametrize(("name", "mean", "feasible"), [("discrete_r1", 13.9, 0.64), ("discrete_r2", 42.3, 0.66)])
def test_bcd_is_as_good_as_the_reference_rule(name, mean, feasible):
    solution = jp.solve(SIX, load_reference(name)[1][np.arange(1024) % 64], "bcd-ao", key=KEY)
    # Two standard errors of the difference of two such means.
    assert solution.sum_rate.mean() > mean - 2 * solution.sum_rate.std() * (2 / 1024) ** 0.5
    assert solution.feasible.mean() > feasible - 2 * (2 * feasible * (1 - feasible) / 1024) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["discrete_r1", "discrete_r2"])
def test_discrete_search_reaches_the_best_known(name):
    data, drops = load_reference(name)
    solution = jp.solve(SIX, drops, "discrete-search", key=KEY)
    assert solution.feasible.all()
    assert solution.sum_rate.mean() >= 0.99 * data["best_known"].mean()


@pytest.mark.slow
def test_discrete_search_finds_the_exhaustive_optimum(optimised):
    system, drops, _ = random_scene(1, 128, 3, 3, jp.GridLayout(1.5))
    best, found = (jp.solve(system, drops, method, key=KEY).sum_rate for method in ("exhaustive", "discrete-search"))
    assert np.isclose(found, best, rtol=1e-9).mean() >= 0.99


@pytest.mark.slow
def test_discrete_search_finds_the_optimum_among_few_candidates():
    system, drops, _ = random_scene(2, 10, 3, 3, jp.GridLayout(2.0))
    best = jp.solve(system, drops, jp.Exhaustive(candidates=6))
    found = jp.solve(system, drops, jp.DiscreteSearch(candidates=6), key=KEY, chunk_size=10)
    chex.assert_trees_all_close((found.sum_rate, found.feasible), (best.sum_rate, best.feasible))


@pytest.mark.slow
@pytest.mark.parametrize("target_rate", [0.5, 3.0])
def test_exhaustive_equals_a_plain_enumeration(target_rate):
    system, drops, _ = random_scene(2, 10, 3, 3, jp.GridLayout(2.0), target_rate=target_rate)
    solution = jp.solve(system, drops, jp.Exhaustive(candidates=6))
    for index in range(10):
        gains = tables_of(drops, index, candidates=6)[np.arange(3), :, np.array(list(np.ndindex(6, 6, 6)))]
        rates = np.concatenate([numpy_discrete.rates(gains, list(order)) for order in itertools.permutations(range(3))])
        feasible, total = max(zip(rates.min(1) >= target_rate, rates.sum(1), strict=True))
        assert (solution.feasible[index].item(), solution.sum_rate[index].item()) == (feasible, pytest.approx(total))


@pytest.mark.parametrize("method", [*METHODS, "exhaustive"])
def test_every_method_reports_what_it_transmits_with_idle_waveguides_silent(method):
    system, drops, _ = random_scene(3, 16, 3, 2, jp.DiamondLayout())
    solution = jax.device_get(jp.solve(system, drops, method, key=KEY))
    channel = jp.channel(system, drops, solution.positions)
    np.testing.assert_allclose(solution.rates, delivered_rates(channel, solution.precoder, 1e-15), atol=1e-9)
    np.testing.assert_allclose(abs(solution.precoder) ** 2, np.eye(3)[solution.assignment].mT / 3)
    assert (solution.assignment[:, 0] != solution.assignment[:, 1]).all()
    np.testing.assert_allclose(solution.positions, 0 if method == "fix-antenna" else 0.3 * (slots_of(solution) + 1))


def test_swap_matching_ends_where_no_swap_helps():
    _, drops, _ = random_scene(4, 20, 6, 6, jp.GridLayout(2.0))
    solution = jp.solve(SIX, drops, "swap-matching", key=KEY)
    for index in range(20):
        tables, user_of = tables_of(drops, index), np.argsort(solution.assignment[index])
        nearest = abs(np.asarray(drops.users)[index, :, :1] - 0.3 * np.arange(1, 101)).argmin(1)
        assert (slots_of(solution)[index] == nearest[user_of]).all()
        for a, b in itertools.combinations(range(6), 2):
            trial = np.array(user_of)
            trial[[a, b]] = trial[[b, a]]
            assert (
                numpy_discrete.rates(tables[np.arange(6), :, nearest[trial]], trial).sum()
                <= solution.sum_rate[index] + 1e-9
            )


@pytest.mark.parametrize(
    ("system", "method", "message"),
    [
        (jp.System(3), "bcd-ao", "num_waveguides = 3 is too few for 6 users"),
        (SIX, "exhaustive", "the limit is 200,000,000"),
        (jp.System(6, antennas_per_waveguide=2), "discrete-search", "one antenna on a waveguide"),
    ],
)
def test_what_a_method_cannot_do_is_refused(system, method, message):
    with pytest.raises(jp.InputError, match=message):
        jp.solve(system, jp.Drops(np.ones((1, 6, 2))), method)
