"""Settings that would be misread or ignored. Every other test fails on a warning, which shows that none is spurious."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch import plots
from tests.support import KEY, LONE_STUDY

SYSTEM, DROPS, OUTSIDE = jp.System(1), jp.Drops([[[6.0, 9.0]]]), jp.Drops([[[6.0, 21.0]]])
PILLAR = jp.Cylinders([[6, 9.5]], 1.0)
TRACK = jp.Track([[[1.0, 1.0]], [[2.0, 1.0]], [[31.0, 1.0]]])
SLOW = jp.Motion(steps=2, antenna_speed_m_per_s=1)
CASES = {
    "carrier_hz = 28 has": lambda: jp.System(carrier_hz=28),
    "carrier_hz = 28000 has": lambda: SYSTEM.replace(carrier_hz=28e3),
    "noise_dbm = 1e-12 looks like watts": lambda: jp.System(noise_dbm=1e-12),
    "noise_dbm = 90 looks like": lambda: jp.load_scenario({"sweep": {"noise_dbm": [-90, 90]}}),
    "refractive_index = 0.7": lambda: jp.System(refractive_index=0.7),
    "1 of 1 users are outside the room of 30 m × 20 m, the first at (6, 21)": lambda: jp.channel(SYSTEM, OUTSIDE, [1]),
    "users are outside the room of 5 m": lambda: jp.solve(SYSTEM.replace(length_m=5), DROPS, "closest", "mrc"),
    "the first at (-6, 9)": lambda: jp.Env(SYSTEM, drops=jp.Drops([[[-6.0, 9.0]]])),
    "1 of 1 users are inside a pillar": lambda: jp.Drops(DROPS.users, PILLAR),
    "1 of 2 pillars are outside": lambda: jp.Env(layout=jp.Cylinders([[-0.5, 5], [-1.5, 5]], 1.0)),
    "1 of 2 boxes are outside": lambda: jp.Env(layout=jp.Boxes([[31, 5], [5000, 5]], [4, 1])),
    "1 of 3 points of the track are outside": lambda: jp.MobileEnv(SYSTEM, 1, motion=jp.Motion(TRACK)),
    "the track has 2 points, but": lambda: jp.MobileEnv(motion=jp.Motion(jp.Track(TRACK.users[:2]), steps=1)),
    "Env ignores user_height_m": lambda: jp.Env(SYSTEM, drops=DROPS, user_height_m=1),
    "Env ignores num_users": lambda: jp.Env(SYSTEM, 2, drops=DROPS),
    "Env ignores layout": lambda: jp.Env(SYSTEM, layout=jp.GridLayout(), drops=DROPS),
    "WMMSE ignores max_iterations": lambda: jp.WMMSE(iterations=5, qos=False, max_iterations=9),
    "FixAntenna ignores candidates": lambda: jp.FixAntenna(7),
    "MRC() ignores target_rate": lambda: jp.precode(np.ones((1, 1)), beamformer="mrc", target_rate=1),
    "FixAntenna does its own transmission": lambda: jp.solve(SYSTEM, DROPS, "fix-antenna", "mrc"),
    "ignores the beamformer MRC()": lambda: jp.run_study(LONE_STUDY | {"methods": ["fix-antenna"]}),
    "Sightline trains on MMSE beams": lambda: jp.Sightline().check(jp.Env(beamformer="mrc")),
    "power_dbm is both set and swept": lambda: jp.load_scenario(None, {"power_dbm": 1, "sweep.power_dbm": [2, 3]}),
    "user_height_m is ignored": lambda: jp.run_study(
        LONE_STUDY | {"users": {"drops": [[[1, 1, 1]]]}, "user_height_m": 2}
    ),
    "own Solution is kept as it is, but positions[0, 0] must be on the waveguide": lambda: jp.solve(
        SYSTEM, DROPS, lambda problem, key: problem.evaluate([9.0]).replace(positions=jnp.array([40.0])), "mrc"
    ),
    "the placement is for 2 drops but 1 are given": lambda: plots.plot_drop(SYSTEM, DROPS, np.ones((2, 1))),
}


@pytest.mark.parametrize("message", CASES)
def test_a_doubtful_setting_is_named_at_the_callers_line(message):
    with pytest.warns(jp.InputWarning, match=re.escape(message)) as caught:
        CASES[message]()
    assert {warning.filename for warning in caught if warning.category is jp.InputWarning} == {__file__}


def of_another_shape(problem, key):
    return problem.evaluate(jnp.ones(1)).replace(positions=jnp.ones((2, 1)))


def act(env, method):
    return jax.eval_shape(lambda: env.act(method, env.reset(KEY)[1], KEY))


REFUSED = {
    "user_height_m must be below": lambda: jp.Env(user_height_m=3),
    "cannot keep to antenna_speed_m_per_s": lambda: jp.rollout(SYSTEM, DROPS, of_another_shape, "mrc", motion=SLOW),
    "TDMA gives turns": lambda: act(jp.Env(SYSTEM, 1), "tdma"),
    "ConventionalArray gives coordinates": lambda: act(jp.Env(SYSTEM, 1), "conventional-array"),
    "Activation gives candidates": lambda: act(jp.Env(SYSTEM, 1), jp.Activation([1, 2])),
    "Closest gives distances": lambda: act(jp.ActivationEnv(SYSTEM, 1, candidates_m=[1, 2]), "closest"),
    "gives shape (2, 1), but actions are (1,)": lambda: act(jp.Env(SYSTEM, 1, None, "mrc"), of_another_shape),
    "above the 1 m at which Multipath": lambda: jp.channel(
        jp.System(1, height_m=1, propagation=jp.Multipath()), DROPS, [1]
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_give_a_wrong_result_is_refused(message):
    with pytest.raises(jp.InputError, match=re.escape(message)):
        REFUSED[message]()


def test_a_long_track_is_walked_to_its_end():
    assert [jp.Motion(jp.Track(np.ones((length, 1, 2)))).steps for length in (3, 70)] == [50, 70]


def test_a_scenarios_beamformer_serves_the_methods_that_take_one():
    assert len(jp.run_study(LONE_STUDY | {"methods": ["closest", "fix-antenna"]})) == 2


@pytest.fixture(scope="module")
def drops():
    return jp.sample_drops(KEY, jp.System(), 6, 4, jp.RandomLayout(), user_height_m=1)


@pytest.mark.parametrize(
    "index",
    [-1, np.uint8(2), jnp.array(3), np.s_[::-2], [4, -6], range(2), np.arange(6) > 3, jnp.array([1, 1]), [], ...],
    ids=repr,
)
def test_drops_index_as_numpy_does_and_keep_their_axis(drops, index):
    rows, picked = np.atleast_1d(np.arange(6)[index]), drops[index]
    for name in ("users", "user_heights", "key"):
        np.testing.assert_array_equal(getattr(picked, name), np.asarray(getattr(drops, name))[rows], strict=True)
    np.testing.assert_array_equal(picked.obstacles.centers, np.asarray(drops.obstacles.centers)[rows], strict=True)


@pytest.mark.parametrize("users", [np.s_[:2], [0, 1], np.arange(4) < 2], ids=repr)
def test_a_second_index_picks_users_and_leaves_the_obstacles(drops, users):
    assert drops[1:, users] == drops[1:].replace(users=drops.users[1:, :2], user_heights=1)


@pytest.mark.parametrize(
    "index",
    [
        6,
        -7,
        [0, 6],
        jnp.arange(4, 9),
        np.ones(5, bool),
        np.zeros((2, 2), int),
        1.0,
        None,
        True,
        np.s_[:, 4],
        np.s_[:, :, 0],
    ],
    ids=repr,
)
def test_an_index_that_numpy_would_refuse_or_that_breaks_the_shape_is_refused(drops, index):
    with pytest.raises(IndexError):
        drops[index]
