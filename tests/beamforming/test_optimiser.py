"""The optimiser of whole precoders: against SciPy, by differences, and together with everything else."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxpinch as jp
from tests.receivers import assert_is_delivered, heard_w

SYSTEM = jp.System(2, 20, 10, 3, noise_dbm=-90, power_dbm=20, target_rate=1)
DROPS = jp.sample_drops(jax.random.key(5), SYSTEM, 4, 2, others={"targets": 2})
POSITIONS = np.random.default_rng(0).uniform(2, 18, (4, 2))
LIT = jp.SubjectTo("sum-rate", jp.AtLeast(jp.Illumination(), 6e-10))
slow = pytest.mark.slow


def evaluate(objective, beamformer="wmmse", system=SYSTEM, drops=DROPS):
    return jax.device_get(jp.evaluate(system, drops, POSITIONS, beamformer, objective=objective))


def by_slsqp(value_and_slacks, streams, starts=12):
    """The best feasible value over (2, streams) precoders within the budget, or −∞."""

    def at(x):
        beams = (x[::2] + 1j * x[1::2]).reshape(2, streams)
        value, slacks = value_and_slacks(beams)
        return value, np.append(slacks, 1 - x @ x)

    limits = {"type": "ineq", "fun": lambda x: at(x)[1]}
    ends = [
        scipy.optimize.minimize(
            lambda x: -at(x)[0], start, method="SLSQP", constraints=limits, options={"maxiter": 300}
        ).x
        for start in np.random.default_rng(1).normal(0, 0.3, (starts, 4 * streams))
    ]
    return max((at(x)[0] for x in ends if at(x)[1].min() > -1e-7), default=-np.inf)


def rates_of(channel, beams):
    heard = abs(channel.T @ beams) ** 2
    return np.log2(1 + np.diag(heard) / (1 + (heard * (1 - np.eye(*heard.shape))).sum(axis=1)))


def channels(group=None):
    return np.asarray(
        jp.channel(SYSTEM, DROPS.of_group(group) if group else DROPS, POSITIONS) * SYSTEM.transmit_snr**0.5
    )


@pytest.mark.slow
def test_the_sum_rate_under_a_limit_is_as_good_as_scipys():
    solution = evaluate(LIT)
    assert_is_delivered(SYSTEM, DROPS, solution)
    lit_w = heard_w(SYSTEM, DROPS, solution, "targets").sum(-1).min(-1)
    np.testing.assert_allclose(solution.metrics["illumination_w"], lit_w)
    np.testing.assert_array_equal(solution.feasible, (lit_w >= 6e-10) & (solution.rates >= 1).all(-1))
    assert solution.feasible.any() and not solution.feasible.all()
    for users, targets, value, feasible in zip(
        channels(), channels("targets"), solution.value, solution.feasible, strict=True
    ):

        def problem(beams, users=users, targets=targets):
            rates = rates_of(users, beams)
            return rates.sum(), np.append(rates - 1, (abs(targets.T @ beams) ** 2).sum(axis=1) / 600 - 1)

        assert (value if feasible else -np.inf) >= by_slsqp(problem, 3, starts=6) - 2e-3


@slow
def test_the_least_power_for_a_limit_that_dwarfs_the_target_has_a_closed_form():
    """With one target and next to no rate to deliver, all power goes along the target's channel."""
    drops = DROPS.replace(others={"targets": DROPS.others["targets"][:, :1]})
    gain = (abs(np.asarray(jp.channel(SYSTEM, drops.of_group("targets"), POSITIONS))) ** 2).sum(axis=(1, 2))
    for target_rate, needed_w in [(0, 1e-15), (0, 1e-10), (0.5, 1e-10)]:
        system = SYSTEM.replace(noise_dbm=-130, target_rate=target_rate)
        solution = evaluate(jp.SubjectTo("min-power", jp.AtLeast(jp.Illumination(), needed_w)), "wmmse", system, drops)
        assert solution.feasible.all() and solution.converged.all()
        np.testing.assert_allclose(solution.power_w, needed_w / gain, rtol=1e-3)


@slow
def test_a_function_of_the_delivery_needs_no_further_code():
    solution = evaluate(lambda delivery: jnp.log(delivery.received_w("targets") / 1e-12).sum())
    for users, targets, value in zip(channels(), channels("targets"), solution.value, strict=True):

        def problem(beams, users=users, targets=targets):
            return np.log((abs(targets.T @ beams) ** 2).sum(axis=1)).sum(), rates_of(users, beams) - 1

        assert value == pytest.approx(by_slsqp(problem, 3), abs=1e-3)


@slow
@pytest.mark.parametrize("objective", [None, "max-min", "min-power"])
def test_each_user_may_have_its_own_target(objective):
    targets = np.array([7.0, 0.5])
    solution = evaluate(objective, system=SYSTEM.replace(target_rate=targets))
    np.testing.assert_array_equal(solution.feasible, (solution.rates >= targets).all(-1))
    scores = {None: solution.value, "max-min": solution.value, "min-power": -np.log(solution.value / 0.1)}[objective]
    for users, score, feasible in zip(channels(), scores, solution.feasible, strict=True):

        def problem(beams, users=users):
            rates = rates_of(users, beams)
            values = {None: rates.sum(), "max-min": rates.min(), "min-power": -np.log((abs(beams) ** 2).sum())}
            return values[objective], rates - targets

        assert (score if feasible else -np.inf) >= by_slsqp(problem, 2) - 2e-3


@slow
@pytest.mark.parametrize("beamformer", ["uplink-mmse", "time-sharing"])
def test_equal_targets_for_each_and_a_loose_limit_give_what_power_control_does(beamformer):
    plain = evaluate("min-power", beamformer)
    loose = jp.SubjectTo("min-power", jp.AtMost("sum-rate", 99))
    own = evaluate(loose, beamformer, SYSTEM.replace(target_rate=[1, 1]))
    assert own.feasible.all()
    np.testing.assert_allclose(own.value, plain.value, rtol=1e-3)


@slow
@pytest.mark.parametrize("noise_dbm", [-120, -70])
@pytest.mark.parametrize("objective", [None, "max-min"])
def test_rate_splitting_is_never_below_wmmse_and_gains_where_users_are_many(objective, noise_dbm):
    system = SYSTEM.replace(noise_dbm=noise_dbm, target_rate=0)
    drops = jp.sample_drops(jax.random.key(6), system, 4, 3)
    split, linear = (evaluate(objective, name, system, drops) for name in ("rate-splitting", "wmmse"))
    assert (split.value >= linear.value - 1e-9).all()
    assert objective is None or split.value.mean() > 1.1 * linear.value.mean()
    heard = heard_w(system, drops, split) / 10 ** (noise_dbm / 10 - 3)
    own, common, private = np.diagonal(heard, axis1=1, axis2=2), heard[..., -1], heard[..., :-1]
    private_rates = np.log2(1 + own / (1 + (private * (1 - np.eye(3))).sum(-1)))
    common_rate = np.log2(1 + common / (1 + private.sum(-1))).min(-1)
    np.testing.assert_allclose(split.sum_rate, private_rates.sum(-1) + common_rate, rtol=1e-6)
    assert (split.rates >= private_rates - 1e-6).all()


def log_values(positions, system):
    return jnp.log(jp.evaluate(system, DROPS, positions, objective=LIT).value)


gradient_of_log_values = jax.jit(jax.grad(lambda *arguments: log_values(*arguments).sum()))


@slow
@pytest.mark.parametrize("noise_dbm", [-120, -90])
def test_the_derivative_at_the_optimum_is_that_of_differences(noise_dbm):
    system = SYSTEM.replace(noise_dbm=noise_dbm)
    way, feasible = np.array([1.0, -0.5]), evaluate(LIT, system=system).feasible
    slope = gradient_of_log_values(POSITIONS, system) @ way
    ahead, behind = (log_values(POSITIONS + step * way, system) for step in (2e-5, -2e-5))
    differences = (ahead - behind) / 4e-5
    np.testing.assert_allclose(slope[feasible], differences[feasible], rtol=0.02, atol=0.3)
    assert abs(differences[feasible]).max() > 3


@slow
def test_it_says_when_it_has_not_converged():
    assert not evaluate(lambda delivery: -jnp.sqrt(abs(delivery.rates[0] - 3))).converged.any()


@slow
def test_zero_forcing_keeps_its_nulls():
    solution = evaluate(jp.Illumination(), "zf")
    heard = heard_w(SYSTEM, DROPS, solution)
    assert heard[:, [0, 1], [1, 0]].max() < 1e-25 and solution.feasible.all()
    assert (solution.value <= evaluate(jp.Illumination()).value * (1 + 1e-4)).all()


@slow
def test_an_eavesdropper_has_its_own_noise():
    secrecy = jp.Secrecy(group="targets")
    deaf = evaluate(secrecy, drops=DROPS.replace(other_noise_dbm={"targets": 30}))
    np.testing.assert_allclose(deaf.value, evaluate(None).sum_rate, rtol=1e-3)


@slow
def test_a_hidden_target_and_a_blocked_user_spoil_nothing_else():
    pillars = jp.Cylinders([[3.0, 3], [15, 7]], [0.01, 0.01])
    with pytest.warns(jp.InputWarning, match="inside a pillar"):
        drops = jp.Drops(
            [[[3, 3], [9, 5]]] * 2 + [[[5, 3], [9, 5]]] * 2, pillars, others={"targets": [[[8, 8]], [[15, 7]]] * 2}
        )
    solution = evaluate(jp.Localisation([(1, 1), (19, 1), (10, 9)]), drops=drops)
    np.testing.assert_array_equal(solution.feasible, [False, False, True, False])
    assert (solution.rates[:, 1] >= 1).all() and (solution.value[::2] < 1).all()
    np.testing.assert_allclose(solution.value[1::2], 2e6)


@slow
def test_the_bound_under_reflections_is_that_of_the_channels_differences():
    system, receivers_m = SYSTEM.replace(propagation=jp.Multipath(reflections=1)), np.array([[1.0, 1], [19, 2]])
    drops = DROPS.replace(others={"targets": DROPS.others["targets"][:, :1]})
    solution = evaluate(jp.Localisation(receivers_m), system=system, drops=drops)
    listening = system.replace(waveguides=jp.Waveguides(receivers_m, receivers_m + 0.5))

    def echo(shift_m):
        target = jp.Drops(drops.others["targets"] + np.array(shift_m))
        out, back = np.asarray(jp.channel(system, target, POSITIONS)), np.asarray(jp.channel(listening, target, [0, 0]))
        return (back @ out.swapaxes(1, 2) @ np.concatenate([solution.precoder, solution.extra_streams], -1)).reshape(
            4, -1
        )

    slopes = [(echo(step) - echo(-step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    columns = np.stack([*slopes, echo([0, 0]), 1j * echo([0, 0])], axis=-1)
    information = 2 * 256 / 1e-15 * (columns.conj().swapaxes(1, 2) @ columns).real
    np.testing.assert_allclose(solution.value, np.linalg.inv(information)[:, [0, 1], [0, 1]].sum(-1), rtol=1e-3)


@slow
def test_over_a_band_the_illumination_is_that_of_all_subcarriers():
    system, drops = SYSTEM.replace(band=jp.Band(4e8, 3)), DROPS.replace(others={"targets": [(4, 4)]})
    solution = evaluate(jp.Illumination(), system=system, drops=drops)
    np.testing.assert_allclose(solution.value, heard_w(system, drops, solution, "targets").sum(axis=(1, 2, 3)))


@slow
@pytest.mark.parametrize("method", [jp.Grid(points=7), jp.Gradient(steps=20)])
def test_other_methods_improve_on_closest(method):
    found, closest = (jp.solve(SYSTEM, DROPS, one, objective=jp.Illumination()) for one in (method, "closest"))
    gains_db = 10 * np.log10(found.value / closest.value)
    assert found.feasible.all() and gains_db.mean() > 0 and gains_db.max() > 1


@slow
def test_an_environment_shows_the_others_and_charges_for_a_missed_limit():
    env = jp.Env(
        SYSTEM, 2, None, objective=jp.SubjectTo("sum-rate", jp.AtLeast("illumination", 1e-3)), others={"targets": 2}
    )
    observation, state = env.reset(jax.random.key(0))
    np.testing.assert_allclose(observation[4:], state.others["targets"].ravel(), rtol=1e-6)
    step = jax.jit(env.step)(jax.random.key(0), state, jnp.array([5.0, 9.0]))
    assert 0 < step.info["illumination_w"] < 1e-3 and not step.info["feasible"]
    assert step.reward < step.info["sum_rate"] - 25


@pytest.mark.parametrize(
    "settings, cause",
    [
        ({"objective": jp.Secrecy()}, "named 'eavesdroppers', but there are only 'targets'"),
        ({"objective": lambda delivery: delivery.received_w("sensors").sum()}, "named 'sensors'"),
        ({"objective": LIT, "beamformer": "uplink-sic"}, "Illumination .* an uplink"),
        ({"objective": LIT, "beamformer": "time-sharing"}, "Illumination .* time sharing"),
        ({"objective": LIT, "method": "tdma"}, "Illumination .* TDMA"),
        ({"objective": LIT, "method": "discrete-search"}, "cannot serve SubjectTo"),
        ({"objective": jp.Secrecy(group="targets"), "beamformer": "multicast"}, "Secrecy .* 'multicast'"),
        ({"objective": jp.Secrecy(group="targets"), "beamformer": "rate-splitting"}, "Secrecy .* 'rate-splitting'"),
        ({"objective": jp.Localisation([(1, 1)])}, "at least four"),
        ({"system": SYSTEM.replace(target_rate=[1, 2, 3])}, "3 entries, but there are 2 users"),
    ],
)
def test_what_makes_no_sense_is_refused_by_name(settings, cause):
    with pytest.raises(jp.InputError, match=cause):
        jp.solve(**{"system": SYSTEM, "drops": DROPS, "method": "closest"} | settings)
