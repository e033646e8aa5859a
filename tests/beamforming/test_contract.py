"""What every beamformer and every objective must do."""

import chex
import jax
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.beamforming.serving import BEAMFORMERS
from tests.receivers import streams_of
from tests.support import KEY, delivered_rates, slow

pytestmark = pytest.mark.filterwarnings("ignore:.*inside a pillar")

LINEAR = ("wmmse", "zf", "rzf", "mrc", "random")
OPTIMISED = ("multicast", "rate-splitting")
WEIGHTS = np.array([3.0, 1.0])
OBJECTIVES = {
    "sum-rate": ("sum-rate", lambda rates, _: rates.sum(-1)),
    "weighted": (jp.SumRate(WEIGHTS), lambda rates, _: rates @ WEIGHTS),
    "max-min": ("max-min", lambda rates, _: rates.min(-1)),
    "min-power": ("min-power", lambda _, power_w: power_w),
    "efficiency": (jp.EnergyEfficiency(0.05), lambda rates, power_w: rates.sum(-1) / (power_w + 0.05)),
    "own": (
        lambda rates, power_w: jax.numpy.log(rates + 0.1).sum() - power_w,
        lambda r, p: np.log(r + 0.1).sum(-1) - p,
    ),
}


def scene(name):
    """Drop 0 has a user whom nothing reaches, drop 1 two such, and drop 2 two users at one spot."""
    system = jp.System(1 if name == "noma" else 2, noise_dbm=-75, power_dbm=27)
    rng = np.random.default_rng(0)
    users, centers = rng.uniform(1, [29, 19], (12, 2, 2)), np.tile([0.1, 0.1], (12, 1, 1))
    users[1:3, 1], centers[:2, 0] = users[1:3, 0], users[:2, 0]
    return system, jp.Drops(users, jp.Cylinders(centers, 0.05)), rng.uniform(1, 29, (12, system.num_waveguides))


def assert_sound(name, system, drops, positions, solution):
    solution, num_waveguides = jax.device_get(solution), system.num_waveguides
    chex.assert_shape([solution.sum_rate, solution.value, solution.power_w, solution.feasible], (12,))
    chex.assert_shape([solution.precoder, solution.rates], [(12, num_waveguides, 2), (12, 2)])
    chex.assert_tree_all_finite((solution.precoder, solution.rates))
    is_one_message = name == "multicast"
    assert solution.rates[0, 0] == 0 and (solution.rates[0, 1] == 0) == is_one_message and not solution.rates[1].any()
    assert solution.sum_rate == pytest.approx(solution.rates[:, 0] if is_one_message else solution.rates.sum(1))
    assert (solution.feasible == (solution.rates >= 0.5).all(1)).all()
    powers_w = (np.abs(streams_of(solution) if name in OPTIMISED else solution.precoder) ** 2).sum(axis=1)
    assert solution.power_w == pytest.approx(powers_w.mean(1) if name == "time-sharing" else powers_w.sum(1), rel=1e-9)
    assert (powers_w if "uplink" in name else solution.power_w).max() <= system.power_w * (1 + 1e-9)
    if name in (*LINEAR, "waveguide-division"):
        channel = np.asarray(jp.channel(system, drops, positions))
        assert solution.rates == pytest.approx(delivered_rates(channel, solution.precoder, 10**-10.5), abs=1e-7)


def assert_differentiable(value_at, positions, gradient=None):
    gradient = np.asarray(jax.jit(jax.grad(lambda x: value_at(x).sum()))(positions) if gradient is None else gradient)
    step = 1e-7 * np.eye(positions.shape[1])[0]
    differences = (value_at(positions + step) - value_at(positions - step)) / 2e-7
    assert np.isfinite(gradient).all()
    assert gradient[3:, 0] == pytest.approx(
        np.asarray(differences)[3:], rel=5e-3, abs=1e-5 * np.abs(differences[3:]).max()
    )


@pytest.mark.parametrize(
    "name", [slow(name) if name in ("noma", "waveguide-division", *OPTIMISED) else name for name in BEAMFORMERS]
)
def test_a_beamformer_keeps_the_budget_and_reports_what_it_does(name):
    assert_sound(name, *scene(name), jp.evaluate(*scene(name), name, key=KEY))


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMISED)
def test_an_optimised_scheme_has_the_derivative_of_its_optimum(name):
    system, drops, positions = scene(name)

    def rate_at(positions):
        return jp.evaluate(system, drops, positions, name).sum_rate

    gradient, step = jax.jit(jax.grad(lambda x: rate_at(x).sum()))(positions), np.array([1e-5, 0])
    differences = np.asarray(rate_at(positions + step) - rate_at(positions - step)) / 2e-5
    assert np.isfinite(gradient).all()
    np.testing.assert_allclose(gradient[3:, 0], differences[3:], rtol=0.01, atol=0.002 * abs(differences).max())


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in BEAMFORMERS if name not in OPTIMISED])
def test_a_beamformers_powers_serve_an_objective(name):
    system, drops, positions = scene(name)
    fair = jp.evaluate(system, drops, positions, name, objective="max-min")
    assert_sound(name, system, drops, positions, fair)
    # Beside a user who cannot reach the target, one who can is held there.
    is_held = ~fair.feasible & np.isclose(fair.rates.max(1), 0.5, rtol=1e-6)
    assert (is_held | (fair.value >= jp.evaluate(system, drops, positions, name).rates.min(1) - 1e-9)).all()
    assert is_held.sum() <= 2 and np.ptp(fair.rates, axis=1)[2:][~is_held[2:]].max() < 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wmmse", "zf", "noma", "time-sharing", "uplink-sic"])
def test_each_kind_of_power_control_works_under_jit_vmap_and_grad(name):
    system, drops, positions = scene(name)

    def value_at(positions, power_dbm=27.0):
        return jp.evaluate(system.replace(power_dbm=power_dbm), drops, positions, name, objective="max-min").value

    with_slopes = jax.grad(lambda *arguments: ((value := value_at(*arguments)).sum(), value), has_aux=True)
    gradients, values = jax.jit(jax.vmap(with_slopes, (None, 0)))(positions, np.array([20.0, 27.0]))
    assert values[1] == pytest.approx(value_at(positions))
    assert_differentiable(value_at, positions, gradients[1])


@pytest.mark.parametrize("name", [name if name in ("max-min", "min-power") else slow(name) for name in OBJECTIVES])
def test_an_objective_is_its_formula_and_gains_on_the_sum_rates_precoder(name):
    objective, formula = OBJECTIVES[name]
    solution, plain = (jax.device_get(jp.evaluate(*scene("wmmse"), objective=one)) for one in (objective, None))
    assert_sound("wmmse", *scene("wmmse"), solution)
    assert solution.value[2:] == pytest.approx(formula(solution.rates[2:], solution.power_w[2:]))
    gains = (solution.value[2:] - formula(plain.rates[2:], plain.power_w[2:])) * (-1 if name == "min-power" else 1)
    assert gains.min() > -1e-5 and (gains.max() > 1e-2 or name == "sum-rate")
    assert (solution.feasible >= plain.feasible).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["min-power", "own"])
def test_an_objective_has_its_derivative(name):
    """Max-min has its own above, and the rest share the solver of a user's function."""
    system, drops, positions = scene("wmmse")
    assert_differentiable(lambda x: jp.evaluate(system, drops, x, objective=OBJECTIVES[name][0]).value, positions)
