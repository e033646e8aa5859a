"""The agent that sees observations and rewards alone."""

import ast

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, ROOT

SYSTEM = jp.System(1, noise_dbm=-90)
SMALL = jp.ActorCritic(steps=120, episodes=64, width=8, learning_rate=0.01)


@pytest.mark.parametrize("name", ["actor_critic", "observers", "readings", "networks"])
def test_the_agent_imports_nothing_of_the_simulator(name):
    tree = ast.parse((ROOT / "jaxpinch" / "rl" / f"{name}.py").read_text("utf-8"))
    for_types = {id(node) for branch in tree.body if isinstance(branch, ast.If) for node in ast.walk(branch)}
    allowed = {
        "jaxpinch.engine",
        "jaxpinch.engine.own_code",
        "jaxpinch.errors",
        "jaxpinch.files.archives",
        "networks",
        "observers",
        "readings",
        "policy",
    }
    for node in (node for node in ast.walk(tree) if id(node) not in for_types):
        if isinstance(node, ast.ImportFrom) and (node.level or node.module.startswith("jaxpinch")):
            assert node.module in allowed
        assert not isinstance(node, ast.Import) or not node.names[0].name.startswith("jaxpinch")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "env":
            assert node.attr in ("reset", "step", "episode_steps", "reading", "describe")


class Homing(jp.Env):
    """Its own observation, state and reward. It may end early, at a third step that would pay for the wrong action."""

    episode_steps = 3

    def reset(self, key):
        goal_m = 30 * jax.random.uniform(key)
        return 1e-4 * goal_m[None], {"goal_m": goal_m, "step": 0}

    def step(self, key, state, action):
        reward = -abs(action[0] - state["goal_m"]) * jnp.where(state["step"] < 2, 1, -10)
        later = state | {"step": state["step"] + 1}
        return jp.rl.environment.Step(1e-4 * state["goal_m"][None], later, reward, later["step"] >= 2, {})


@pytest.mark.slow
def test_it_learns_a_users_own_task_for_every_seed_in_one_vmap_and_resumes(tmp_path):
    env, keys = Homing(SYSTEM, 1, None), jax.random.split(KEY, 2)
    policies, metrics = jax.vmap(lambda key: jp.train(env, SMALL, key))(keys)
    for seed in range(2):
        actions = jax.tree.map(lambda leaf, seed=seed: leaf[seed], policies).act([[5e-4], [15e-4], [25e-4]])
        np.testing.assert_allclose(actions[:, 0], [5, 15, 25], atol=2)
    assert not np.array_equal(*metrics["reward"])

    def stop(done, _):
        if done == 60:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jp.train_with_checkpoints(env, SMALL, KEY, tmp_path / "a.npz", every=60, report=stop)
    resumed, whole = (
        jp.train_with_checkpoints(env, SMALL, KEY, tmp_path / name, every=60) for name in ("a.npz", "b.npz")
    )
    chex.assert_trees_all_equal(resumed, whole)
    resumed.policy.save(tmp_path / "policy.npz")
    assert jp.load_policy(tmp_path / "policy.npz").act([7e-4]) == resumed.policy.act([7e-4])


def test_a_subclass_of_several_steps_must_say_so():
    class Silent(Homing):
        episode_steps = 1

    with pytest.raises(jp.InputError, match="unless the class sets episode_steps"):
        jp.train(Silent(SYSTEM, 1, None), SMALL, KEY)


@pytest.mark.slow
def test_it_follows_a_walking_user_and_serves_as_a_method():
    motion = jp.Motion(steps=4, antenna_speed_m_per_s=30)
    env = jp.MobileEnv(SYSTEM, 1, None, "mrc", motion=motion)
    policy, _ = jp.train(env, SMALL, KEY)
    drops = jp.sample_drops(KEY, SYSTEM, 32, 1)
    learnt, best = (
        jp.rollout(SYSTEM, drops, one, "mrc", motion=motion).solution.sum_rate.mean() for one in (policy, "closest")
    )
    assert learnt > best - 0.05
    observation, state = env.reset(KEY)
    assert env.act(policy, state, KEY) == pytest.approx(np.asarray(policy.act(observation)))


@pytest.mark.slow
def test_it_traces_on_the_other_environments():
    two = SYSTEM.replace(antennas_per_waveguide=2)
    boxes = jp.Boxes([[9, 4]], [[2, 2]])
    envs = [jp.SharesEnv(two, 1, None, "mrc"), jp.ActivationEnv(SYSTEM, 1, None, "mrc", candidates_m=[3, 9, 20])]
    for env in (*envs, jp.Env(two, 2, boxes, "mrc")):
        policy, _ = jax.eval_shape(lambda env=env: jp.train(env, SMALL, KEY))
        actions = jax.eval_shape(jp.Policy.act, policy, np.zeros((5, env.observation_size)))
        assert actions.shape == (5, *env.highest_action.shape)


@pytest.mark.slow
def test_the_shipped_policy_passes_the_simple_rule_from_gymnasiums_observations():
    import gymnasium

    envs, policy = gymnasium.make_vec("jaxpinch.rl.gymnasium:jaxpinch/Placement-v0", 8192), jp.load_policy("placement")
    observations, _ = envs.reset(seed=0)
    actions = policy.act(observations)
    assert envs.step(actions)[1].mean() > 90.5
    seen = observations[:16]
    drops = jp.Drops(seen[:, :8].reshape(-1, 4, 2), jp.Cylinders(seen[:, 8:16].reshape(-1, 4, 2), seen[:, 16:]))
    np.testing.assert_allclose(jp.solve(jp.System(), drops, policy, "mrc").positions, actions[:16], atol=1e-4)
    with pytest.raises(jp.InputError, match="trained on other obstacles"):
        jp.solve(jp.System(), drops.replace(obstacles=None), policy)
