"""Each mechanism through the searches, multipath, studies, environments, float32 and an accelerator's path."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, as_on_a_gpu

BASE = jp.System(2, noise_dbm=-90, power_dbm=10)
DROPS = jp.sample_drops(KEY, BASE, 4, 2, jp.RandomLayout(2))
PILOTS = jp.Uncertainty(pilots=jp.Pilots(0, estimator="lmmse"))
HASTY = jp.Search(0.25)
CASES = {
    "user arrays": (BASE.replace(antennas_per_user=2), HASTY, "wmmse"),
    "shares": (BASE.replace(antennas_per_waveguide=2), jp.Shares("closest", together=True, effort=0.25), "rzf"),
    "pooled band": (BASE.replace(band=jp.Band(400e6, 3, pooled=True)), HASTY, "zf"),
    "pilots": (BASE.replace(fading=jp.Rician(10), uncertainty=PILOTS), HASTY, "rzf"),
}
each_case = pytest.mark.parametrize(("system", "method", "beamformer"), CASES.values(), ids=CASES)


def spread(system):
    return np.linspace(5, 25, np.prod(system.position_shape)).reshape(system.position_shape)


@pytest.mark.slow
@each_case
def test_a_search_among_reflections_beats_the_closest_places(system, method, beamformer):
    system = system.replace(propagation=jp.Multipath(1, walls=None), target_rate=0)
    found = jp.solve(system, DROPS, method, beamformer)
    again, simple = (
        jp.batch_sumrate(system, DROPS, one.positions, beamformer, shares=one.shares)
        for one in (found, jp.solve(system, DROPS, "closest", beamformer))
    )
    np.testing.assert_allclose(found.sum_rate, again, rtol=1e-6)
    assert again.mean() > simple.mean() + 0.3


@pytest.mark.slow
@each_case
def test_float32_and_an_accelerators_path_agree(system, method, beamformer):
    shares = np.array([[0.7, 0.3], [0.1, 0.6]]) if system.antennas_per_waveguide > 1 else None
    expected = jp.evaluate(system, DROPS, spread(system), beamformer, shares=shares)
    with as_on_a_gpu(), jax.enable_x64(False):
        drops = jp.Drops(np.asarray(DROPS.users), jax.tree.map(np.float32, DROPS.obstacles), key=KEY)
        rough = jp.evaluate(system, drops, spread(system), beamformer, shares=shares)
        assert rough.rates.dtype == np.float32 and (rough.sum_rate > 1).all()
    if system.fading is None:  # Draws differ with the precision.
        assert (rough.feasible == expected.feasible).all()
        np.testing.assert_allclose(np.asarray(rough.sum_rate), expected.sum_rate, rtol=0.02)


@pytest.mark.slow
def test_a_study_with_several_mechanisms_is_repeated_by_solve(tmp_path):
    (tmp_path / "study.toml").write_text("""
        drops = 4
        num_users = 1
        layout = "none"
        beamformer = "mrc"
        methods = ["closest", {name = "shares", method = {name = "fixed", positions_m = [[9, 21]]}, effort = 0.25}]
        sweep.system.uncertainty.pilots.power_dbm = [-30, 10]
        [system]
        num_waveguides = 1
        antennas_per_waveguide = 2
        antennas_per_user = 2
        noise_dbm = -90
        uncertainty.pilots = {power_dbm = 0, coherence = 40, patterns = [[1, 1], [1, 0]]}
    """)
    jp.run_study(tmp_path / "study.toml", tmp_path / "study.nc")
    results = jp.load_results(tmp_path / "study.nc").sel(power_dbm=10)
    errors = jp.Uncertainty(pilots=jp.Pilots(10, coherence=40, patterns=[[1, 1], [1, 0]]))
    system = jp.System(1, noise_dbm=-90, antennas_per_waveguide=2, antennas_per_user=2, uncertainty=errors)
    found = jp.solve(system, jp.sample_drops(KEY, system, 4, 1), jp.Shares(jp.Fixed([[9, 21]]), effort=0.25), "mrc")
    for name in ("sum_rate", "shares", "couplings"):
        np.testing.assert_allclose(results[name].sel(method_name="shares"), getattr(found, name))
    assert results.shares.sel(method_name="closest").isnull().all()


@pytest.mark.slow
def test_a_scenario_pools_its_band():
    system = {"num_waveguides": 2, "noise_dbm": -90, "power_dbm": 10, "band": {"width_hz": 400e6, "subcarriers": 3}}
    study = {"drops": 4, "num_users": 2, "system": system, "methods": ["closest"], "beamformer": "zf"}
    summary = jp.run_study(study | {"layout": {"count": 2}, "sweep": {"system.band.pooled": [False, True]}})
    pooled = jp.solve(CASES["pooled band"][0], DROPS, "closest", "zf").sum_rate.mean()
    assert summary.sum_rate[0] < summary.sum_rate[1] == pytest.approx(float(pooled))


@pytest.mark.slow
@each_case
def test_an_environment_rewards_what_evaluate_gives(system, method, beamformer):
    has_shares = isinstance(method, jp.Shares)
    env = (jp.SharesEnv if has_shares else jp.Env)(system, drops=DROPS[0], beamformer=beamformer)
    shares = np.array([[0.8, 0.2], [0.3, 0.3]]) if has_shares else None
    action = np.stack([spread(system), shares * [[1.2], [1]]], -1) if has_shares else spread(system)
    step = jax.jit(env.step)(KEY, env.reset(KEY)[1], action)
    expected = jp.evaluate(system, DROPS, spread(system), beamformer, shares=shares)
    np.testing.assert_allclose(step.info["rates"], expected.rates[0], rtol=1e-5)


@pytest.mark.slow
def test_chosen_shares_are_an_action_and_are_kept_on_the_way():
    system, method = jp.System(1, antennas_per_waveguide=2), jp.Shares(jp.Fixed([[6, 20]]), effort=0.25)
    drops = jp.Drops([[[6, 10]]])
    env = jp.SharesEnv(system, drops=drops, beamformer="mrc")
    action = jax.jit(lambda state: env.act(method, state, KEY))(env.reset(KEY)[1])
    assert action[0, :, 0].tolist() == [6, 20] and action[0, 0, 1] > 0.9
    with pytest.raises(jp.InputError, match="no shares; use a SharesEnv"):
        jax.eval_shape(lambda state: jp.Env(system, 1, None, "mrc").act(method, state, KEY), env.reset(KEY)[1])
    walk = jp.rollout(system, drops, method, "mrc", motion=jp.Motion(steps=2, antenna_speed_m_per_s=1))
    assert (walk.solution.shares[0, :, 0, 0] > 0.9).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["user arrays", "pooled band", "pilots"])
def test_other_methods_trace_and_have_the_mechanisms_shapes(name):
    system = CASES[name][0]
    expected = jax.eval_shape(lambda: jp.channel(system, DROPS, spread(system))).shape
    for method in ("search", "gradient", "conventional-array", jp.Activation([2, 6, 10, 14, 18], effort=0.01)):
        assert (
            jax.eval_shape(lambda one=method: jp.solve(system, DROPS, one, CASES[name][2])).precoder.shape == expected
        )


ARRAYS, SHARES, POOLED = (CASES[name][0] for name in ("user arrays", "shares", "pooled band"))


def with_pilots(system=BASE, **settings):
    return system.replace(uncertainty=jp.Uncertainty(pilots=jp.Pilots(0, **settings)))


def score(system, *arguments, **options):
    return jp.evaluate(system, DROPS, spread(system), *arguments, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: score(ARRAYS, "noma"), "NOMA.* cannot go with antennas_per_user"),
        (lambda: score(ARRAYS, jp.WMMSE(rule="printed")), "printed.* cannot go with antennas_per_user"),
        (lambda: score(ARRAYS, "zf"), "more waveguides than the 2 antennas"),
        (lambda: score(ARRAYS, "mrc", objective="max-min"), "cannot serve MaxMin"),
        (lambda: score(ARRAYS, objective=jp.SubjectTo("sum-rate", jp.AtMost("min-power", 1))), "SubjectTo reads"),
        (lambda: score(ARRAYS.replace(band=POOLED.band)), "pooled band cannot go with antennas_per_user"),
        (lambda: score(ARRAYS.replace(band=jp.Band(1e8, 2)), objective="min-power"), "MinPower over a band"),
        (lambda: score(with_pilots(ARRAYS), "uplink-sic"), "needs an exact channel"),
        (lambda: jp.solve(ARRAYS, DROPS, "bcd-ao"), "BCDAO .* antennas_per_user"),
        (lambda: jp.upper_bound(ARRAYS, DROPS), "users with several antennas"),
        (lambda: score(POOLED, "noma"), "linear downlink, not NOMA"),
        (lambda: score(POOLED, objective="energy-efficiency"), "pooled band serves .* not EnergyEfficiency"),
        (lambda: jp.solve(POOLED, DROPS, "tdma"), "TDMA .* pooled band"),
        (lambda: score(SHARES, shares=[[0.5, 0.6], [0.5, 0.5]]), r"sum of shares\[0\] must be at most 1"),
        (lambda: score(SHARES, shares=[[-0.1, 0.6], [0.5, 0.5]]), "at least 0"),
        (lambda: score(SHARES, shares=[0.5, 0.5]), "shares must have shape"),
        (lambda: score(SHARES, shares=np.eye(2), active=np.eye(2)), "active or shares"),
        (lambda: score(SHARES.replace(coupled_share=0.5), shares=np.eye(2)), "coupled_share fixes"),
        (lambda: jp.solve(BASE, DROPS, "shares"), "several antennas on a waveguide"),
        (lambda: jp.Shares("tdma"), "not TDMA"),
        (lambda: jp.Shares("lookahead"), "around Lookahead"),
        (lambda: jp.Uncertainty(channel_db=-20, pilots=jp.Pilots(0)), "pilots or channel_db"),
        (lambda: jp.Pilots(0, patterns=[[1, 0], [0, 0]]), "each with an antenna on"),
        (lambda: jp.Pilots(0, patterns=[[1, 0], [1]]), "rows of 0 and 1"),
        (lambda: score(with_pilots(length=1)), "cannot be orthogonal for 2"),
        (lambda: score(with_pilots(SHARES, coherence=4)), "take 4 symbols"),
        (lambda: score(with_pilots(patterns=[[1, 1]])), "for 2 antennas, but a waveguide has 1"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()


def test_lmmse_with_nothing_to_learn_warns():
    with pytest.warns(jp.InputWarning, match="knows the channel without"):
        with_pilots(estimator="lmmse")
