import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import RecordEpisodeStatistics

import jaxpinch as jp
from jaxpinch.rl.gymnasium import GymnasiumEnv, GymnasiumVectorEnv
from tests.support import KEY

SMALL = {"system": jp.System(2), "num_users": 2, "beamformer": "zf"}
BANDIT = jp.Env(**SMALL)
WALK = jp.MobileEnv(**SMALL, motion=jp.Motion(steps=3, step_s=0.5, antenna_speed_m_per_s=2.0))
ACTION = np.array([3.0, 21.0])


def drop_in(observation):
    users, centers, radii = np.split(np.asarray(observation, float)[:16], [4, 12])
    return users.reshape(2, 2), centers.reshape(4, 2), radii


def test_the_state_and_reward_are_the_papers():
    observation, drop = BANDIT.reset(KEY)
    for seen, true in zip(
        drop_in(observation), (drop.users, drop.obstacles.centers, drop.obstacles.radii), strict=True
    ):
        np.testing.assert_allclose(seen, true, rtol=1e-6)
    rates = np.asarray(jp.evaluate(BANDIT.system, jp.Drops(drop.users[None], drop.obstacles), ACTION, "zf").rates[0])
    for target in (0.5, rates[0], 90.0):
        step = jax.jit(jp.Env.step)(BANDIT.replace(system=jp.System(2, target_rate=target)), KEY, drop, ACTION)
        expected = rates.sum() - 10 * 0.01 * np.logaddexp(0, (target - rates) / 0.01).sum()
        assert step.reward.item() == pytest.approx(expected) and step.done


@pytest.mark.slow
def test_an_environment_can_replay_given_drops_with_several_antennas():
    system = jp.System(2, antennas_per_waveguide=2)
    drops = jp.sample_drops(KEY, system, 3, 2, jp.Boxes([[9, 9]], [[2, 1]]))
    env = jp.Env(system, drops=drops, beamformer="mrc")
    _, states = jax.vmap(env.reset)(jax.random.split(KEY, 50))
    np.testing.assert_array_equal(np.unique(states.users, axis=0), np.unique(drops.users, axis=0))
    step = env.step(KEY, env.reset(KEY)[1], jnp.full((2, 2), 40.0))
    positions = np.tile([30 - system.spacing_m, 30], (2, 1))
    assert np.isclose(jp.batch_sumrate(system, drops, positions, "mrc"), step.info["sum_rate"]).sum() == 1


def test_in_the_mobile_environment_antennas_travel_and_users_walk():
    observation, state = WALK.reset(KEY)
    for count in (1, 2, 3):
        before = observation
        observation, state, _, done, _ = jax.jit(jp.MobileEnv.step)(WALK, jax.random.key(count), state, ACTION)
        np.testing.assert_allclose(observation[-2:], [15 - count, 15 + count])
        np.testing.assert_allclose(np.linalg.norm(drop_in(observation)[0] - drop_in(before)[0], axis=1), 0.5, rtol=1e-4)
        assert done == (count == 3)


@pytest.mark.filterwarnings("ignore:.*symmetric and normalized")
@pytest.mark.parametrize("env", [BANDIT, WALK], ids=["bandit", "walk"])
def test_the_gymnasium_adapter_passes_its_checks(env):
    check_env(GymnasiumEnv(env), skip_render_check=True)


@pytest.mark.slow
@pytest.mark.parametrize(("env", "length"), [(BANDIT, 1), (WALK, 3)], ids=["bandit", "walk"])
def test_the_vector_adapter_ends_episodes_and_resets(env, length):
    envs = RecordEpisodeStatistics(GymnasiumVectorEnv(env, 5))
    envs.reset(seed=0)
    for _ in range(3):
        total = 0
        for _ in range(length):
            observations, rewards, terminated, truncated, info = envs.step(envs.action_space.sample())
            total += rewards
        assert (terminated if length == 1 else truncated).all() and observations in envs.observation_space
        np.testing.assert_allclose(info["episode"]["r"], total)
        assert (info["episode"]["l"] == length).all()
        assert not np.allclose(observations, envs.step(envs.action_space.sample())[0])


@pytest.mark.older_jax
@pytest.mark.slow
@pytest.mark.parametrize(("env", "length"), [(BANDIT, 1), (WALK, 3)], ids=["bandit", "walk"])
def test_the_gymnax_adapter_runs_under_vmap(env, length):
    adapter = pytest.importorskip("jaxpinch.rl.gymnax").GymnaxEnv(env)
    params, keys = adapter.default_params, jax.random.split(KEY, 4)
    observations, states = jax.vmap(adapter.reset, (0, None))(keys, params)
    assert adapter.observation_space(params).contains(observations[0])
    for count in range(1, length + 1):
        actions = jax.vmap(adapter.action_space(params).sample)(keys)
        expected = jax.vmap(env.step)(keys, states.episode, actions).reward
        _, states, rewards, terminated, truncated, _ = jax.vmap(adapter.step, (0, 0, 0, None))(
            keys, states, actions, params
        )
        np.testing.assert_allclose(rewards, expected, rtol=1e-6)
        assert ((terminated | truncated) == (count == length)).all()


@pytest.mark.slow
def test_an_objective_sets_the_reward_and_a_region_the_users():
    env = jp.Env(jp.System(2), 2, beamformer="zf", objective="min-power", region=jp.Disc((9, 9), 2))
    observation, state = jax.jit(env.reset)(KEY)
    step = jax.jit(env.step)(KEY, state, np.array([8.0, 10.0]))
    assert np.linalg.norm(observation[:4].reshape(2, 2) - 9, axis=1).max() <= 2
    assert np.asarray(step.info["rates"]) == pytest.approx(0.5)
    assert step.reward == pytest.approx(-10 * np.log10(step.info["power_w"]) - 2 * 10 * 0.01 * np.log(2))
