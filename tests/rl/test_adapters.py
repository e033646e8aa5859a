"""What Gymnasium's and gymnax's wrappers assume, over several episodes."""

import pickle

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector

import jaxpinch as jp
from jaxpinch.rl.gymnasium import GymnasiumEnv, GymnasiumVectorEnv, make_task
from tests.support import KEY, run_python

pytestmark = pytest.mark.filterwarnings("ignore:.*(symmetric and normalized|different from the unwrapped)")

ONE = np.float32(1)
SMALL = {"num_waveguides": 2, "num_users": 2, "beamformer": "mrc"}
GYMNASIUM = tuple(map(int, gymnasium.__version__.split(".")[:2]))
TASKS = {"jaxpinch/Placement-v0": SMALL, "jaxpinch/Mobile-v0": SMALL | {"steps": 3}}
each_task = pytest.mark.parametrize("task", TASKS)
BOTH = {
    "ClipAction": (),
    "ClipReward": (0, 5),
    "DtypeObservation": (np.float64,),
    "FlattenObservation": (),
    "NormalizeObservation": (),
    "NormalizeReward": (),
    "RecordEpisodeStatistics": (),
    "RescaleAction": (-ONE, ONE),
    "RescaleObservation": (-ONE, ONE),
    "ReshapeObservation": ((-1, 2),),
    "TransformReward": (np.negative,),
}
SINGLE = BOTH | {
    "Autoreset": (),
    "DelayObservation": (1,),
    "DiscretizeAction": (4,),
    "DiscretizeObservation": (2, True),
    "FrameStackObservation": (2,),
    "MaxAndSkipObservation": (2,),
    "StickyAction": (0.5,),
    "TimeAwareObservation": (),
    "TimeLimit": (2,),
}


def with_size(name, arguments, size):
    return ((size // 2, 2),) if name == "ReshapeObservation" else arguments


@pytest.mark.slow
@each_task
def test_every_standard_wrapper_keeps_observations_in_its_space(task):
    for name, arguments in SINGLE.items():
        env = gymnasium.make(f"jaxpinch.rl.gymnasium:{task}", max_episode_steps=5, **TASKS[task])
        if not hasattr(wrappers, name):
            continue
        env = getattr(wrappers, name)(env, *with_size(name, arguments, env.observation_space.shape[0]))
        seen, done = [env.reset(seed=0)[0]], False
        env.action_space.seed(0)
        for _ in range(8):
            seen += [env.reset()[0]] if done else []
            observation, reward, terminated, truncated, _ = env.step(env.action_space.sample())
            seen, done = [*seen, observation], terminated or truncated
            assert np.isfinite(reward), name
        assert all(one in env.observation_space for one in seen) and np.ptp(seen, axis=0).max() > 0.1, name


@pytest.mark.slow
@each_task
def test_every_standard_vector_wrapper_runs_on_make_vec(task):
    for name, arguments in (BOTH | {"DictInfoToList": ()}).items():
        envs = gymnasium.make_vec(task, 3, **TASKS[task])
        envs = getattr(vector, name)(envs, *with_size(name, arguments, envs.single_observation_space.shape[0]))
        envs.reset(seed=[1, 2, 3])
        for _ in range(9):
            observations, rewards, *_ = envs.step(envs.action_space.sample())
            assert np.isfinite(rewards).all() and np.isfinite(observations).all(), name
            if name == "NormalizeObservation" and GYMNASIUM < (1, 3):
                continue  # That wrapper kept the bounds of the observations that it was given.
            space = envs.observation_space
            assert np.float32(observations) in gymnasium.spaces.Box(space.low, space.high, dtype=space.dtype), name


@pytest.mark.older_jax
@pytest.mark.slow
@pytest.mark.parametrize("mode", AutoresetMode)
@each_task
def test_episode_statistics_are_right_in_every_autoreset_mode(task, mode):
    if mode == AutoresetMode.SAME_STEP and GYMNASIUM < (1, 4):
        pytest.skip("this Gymnasium's own wrapper drops the reward that follows a reset in the same step")
    envs = vector.RecordEpisodeStatistics(gymnasium.make_vec(task, 3, autoreset_mode=mode, **TASKS[task]))
    envs.reset(seed=0)
    returns, episodes = np.zeros(3), 0
    for _ in range(12):
        observations, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())
        returns += rewards
        if (done := terminated | truncated).any():
            np.testing.assert_allclose(info["episode"]["r"], returns)
            assert (info["episode"]["l"] == TASKS[task].get("steps", 1)).all() and returns.any()
            assert ("final_obs" in info) == (mode == AutoresetMode.SAME_STEP)
            returns, episodes = np.zeros(3), episodes + 1
            if mode == AutoresetMode.DISABLED:
                assert (envs.reset(options={"reset_mask": done})[0] != observations).any()
    assert episodes >= 3


def test_a_reset_mask_restarts_only_its_episodes():
    envs = gymnasium.make_vec("jaxpinch/Mobile-v0", 3, **TASKS["jaxpinch/Mobile-v0"])
    envs.reset(seed=0)
    before = envs.step(envs.action_space.sample())[0]
    after, _ = envs.reset(options={"reset_mask": np.array([False, True, False])})
    assert (before == after).all(axis=1).tolist() == [True, False, True]
    steps = [envs.step(envs.action_space.sample()) for _ in range(4)]
    assert [step[3].tolist() for step in steps[1:3]] == [[True, False, True], [False, True, False]]
    assert steps[2][1][0] == 0 and steps[2][4]["_sum_rate"].tolist() == [False, True, False]


def test_bounds_are_true_and_infinite_only_where_nothing_is_known():
    racks = (jp.Boxes([[-16, 0]], [[6, 1]], -30, loss_db=np.inf), jp.Cylinders([[3, 3]], 1, heights=2))
    system = jp.System(2, origin_m=(-15, -10))
    envs = GymnasiumVectorEnv(jp.Env(system, 2, racks, "mrc"), 50)
    assert envs.single_observation_space.is_bounded() and envs.reset(seed=0)[0] in envs.observation_space
    unsure = GymnasiumEnv(jp.Env(system.replace(uncertainty=jp.Uncertainty(user_m=1)), 2, racks))
    assert np.isinf(unsure.observation_space.high).tolist() == [True] * 4 + [False] * 10


def test_a_setting_that_no_task_has_is_named():
    with pytest.raises(jp.InputError, match="Did you mean 'noise_dbm'"):
        gymnasium.make("jaxpinch/Placement-v0", noise_db=-90)


@pytest.mark.slow
@each_task
def test_a_task_passes_gymnasiums_checks_renders_and_pickles(task):
    env = gymnasium.make(
        task, render_mode="rgb_array", uncertainty=jp.Uncertainty(0.01), objective="max-min", **TASKS[task]
    )
    check_env(env.unwrapped)
    env.reset(seed=0)
    first, copy = env.render(), pickle.loads(pickle.dumps(env.unwrapped))
    assert env.step(np.float32([2, 28]))[1] == copy.step(np.float32([2, 28]))[1]
    assert first.dtype == np.uint8 and first.shape[2] == 3 and first.shape == env.render().shape
    assert (first != env.render()).any()


@pytest.mark.slow
@pytest.mark.parametrize(("task", "reward"), [("jaxpinch/Placement-v0", 76.3101), ("jaxpinch/Mobile-v0", 74.6949)])
def test_a_versions_task_never_changes(task, reward):
    env = make_task(task)

    def second_reward(key):
        action = np.array([6.0, 12, 18, 24])
        return env.step(key, env.step(key, env.reset(key)[1], action).state, action).reward

    assert float(jax.jit(jax.vmap(second_reward))(jax.random.split(KEY, 64)).mean()) == pytest.approx(reward, abs=1e-3)


WORKERS = """
import gymnasium, jax, jaxpinch as jp, jaxpinch.rl.gymnasium
{before}
envs = gymnasium.make_vec("jaxpinch/Placement-v0", 2, "async", {{"context": {context!r}}}, num_users=2, beamformer="zf")
try:
    envs.reset_async(seed=0)
    print(envs.reset_wait(timeout=120)[0].shape)
except RuntimeError as error:
    print(error)
envs.close(terminate=True)
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "context", "printed"),
    [
        ("", "fork", "(2, 16)"),
        ("jax.numpy.ones(3).sum()", "fork", "'spawn'"),
        ("jax.numpy.ones(3).sum()", "spawn", "(2, 16)"),
    ],
)
def test_workers_work_or_name_the_remedy(before, context, printed):
    assert printed in run_python(WORKERS.format(before=before, context=context))


@pytest.mark.older_jax
@pytest.mark.slow
def test_gymnaxs_wrappers_scan_and_its_parameters_take_effect():
    adapter = pytest.importorskip("jaxpinch.rl.gymnax").GymnaxEnv(make_task("jaxpinch/Mobile-v0", **SMALL, steps=3))
    from gymnax.wrappers import purerl

    env, params = purerl.LogWrapper(purerl.FlattenObservationWrapper(adapter)), adapter.default_params

    @jax.jit
    def play(params):
        def advance(state, key):
            _, state, reward, *_, info = env.step(key, state, env.action_space(params).sample(key), params)
            return state, (reward, info["returned_episode_returns"], info["returned_episode_lengths"])

        return jax.lax.scan(advance, env.reset(KEY, params)[1], jax.random.split(KEY, 6))[1]

    rewards, returns, lengths = map(np.asarray, play(params))
    assert returns[-1] == pytest.approx(rewards[3:].sum(), rel=1e-5) and lengths[-1] == 3
    assert play(params.replace(max_steps_in_episode=5))[2][-1] == 5
    assert play(params.replace(env=params.env.replace(motion=jp.Motion(steps=2))))[2][-1] == 2
    assert play(params.replace(env=params.env.replace(system=jp.System(2, power_dbm=-60))))[0].max() < rewards.min()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "length"),
    [({}, 50), ({"max_episode_steps": 60}, 60), ({"steps": 70}, 70), ({"steps": 7, "max_episode_steps": 9}, 7)],
)
def test_episodes_are_as_long_from_make_as_from_make_vec(settings, length):
    settings |= {"num_waveguides": 1, "num_users": 1, "layout": None, "beamformer": "mrc"}
    for env in (gymnasium.make("jaxpinch/Mobile-v0", **settings), gymnasium.make_vec("jaxpinch/Mobile-v0", **settings)):
        env.reset(seed=0)
        assert next(step for step in range(1, 99) if env.step(env.action_space.sample())[3]) == length


def test_observations_keep_their_precision_at_survey_coordinates():
    settings = {"num_waveguides": 1, "num_users": 1, "beamformer": "mrc"}
    near, far = (gymnasium.make("jaxpinch/Placement-v0", origin_m=m, **settings) for m in ((0, 0), (5e5, 5.5e6)))
    seen = far.reset(seed=1)[0]
    assert seen == pytest.approx(near.reset(seed=1)[0], abs=1e-5) and seen in far.observation_space
