"""The shipped "general" and "mobile" policies, their agents, and the planner."""

import chex
import jax
import numpy as np
import pytest

import jaxpinch as jp
from benchmarks.rl import MOBILE, mean_reward
from tests.support import KEY, random_scene, run_command

WALK = jp.MobileEnv(jp.System(2), 2, beamformer="rzf", motion=jp.Motion(steps=10, antenna_speed_m_per_s=2))


@pytest.mark.slow
def test_the_general_policy_takes_any_scene_and_ignores_the_order_of_users():
    system = jp.System(3, length_m=50, width_m=12, height_m=4)
    drops = jp.sample_drops(KEY, system, 16, 5, jp.Boxes([[20, 6], [35, 3]], [6, 1], 40, heights=3))
    first, second = (jp.solve(system, one, jp.load_policy("general"), "mrc") for one in (drops, drops[:, ::-1]))
    np.testing.assert_array_equal(first.positions, second.positions)


@pytest.mark.slow
def test_the_general_policy_beats_grid_on_a_size_it_never_saw_once_antennas_are_a_centimetre_off(optimised):
    system, drops, _ = random_scene(8, 512, *(size := (3, 3)))
    shaky = system.replace(uncertainty=jp.Uncertainty(antenna_m=0.01))
    placed = (jp.solve(system, drops, method).positions for method in (jp.load_policy("general"), "grid"))
    ours, grid = (jp.evaluate(shaky, drops, positions).sum_rate.mean() for positions in placed)
    assert size not in jp.Generalist().sizes and ours > grid


@pytest.mark.slow
def test_the_mobile_policy_and_the_planner_beat_following_closest():
    closest, policy, planner = (
        mean_reward(MOBILE, one, KEY, 32) for one in ("closest", jp.load_policy("mobile"), "lookahead")
    )
    assert min(policy, planner) > closest + 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lookahead", "mobile"])
def test_plans_stay_within_reach_and_go_on_while_users_stand(method):
    system, drops, _ = random_scene(9, 16, 2, 2)
    motion = jp.Motion(jp.RandomWaypoint(0), steps=8, antenna_speed_m_per_s=1)
    walk = jp.rollout(system, drops, jp.load_policy(method) if method == "mobile" else method, "rzf", motion=motion)
    moves_m = np.abs(np.diff(walk.solution.positions, axis=1))
    assert 0 < moves_m.max() <= 0.2 + 1e-12


@pytest.mark.slow
def test_ppo_learns_for_every_seed_in_one_vmap_and_resumes_from_a_checkpoint(tmp_path):
    agent, keys = jp.PPO(steps=20, envs=32), jax.random.split(KEY, 2)
    policies, metrics = jax.vmap(lambda key: jp.train(WALK, agent, key))(keys)
    assert (metrics["reward"][:, -5:].mean(1) > metrics["reward"][:, :3].mean(1) + 0.5).all()

    def interrupt(done, _):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jp.train_with_checkpoints(WALK, agent, keys[0], tmp_path / "cut.npz", every=10, report=interrupt)
    resumed, whole = (
        jp.train_with_checkpoints(WALK, agent, keys[0], tmp_path / name, every=10) for name in ("cut.npz", "new.npz")
    )
    chex.assert_trees_all_equal(resumed.policy, whole.policy)
    chex.assert_tree_shape_prefix(policies, (2,))


@pytest.mark.slow
@pytest.mark.parametrize("flags", ["--agent ppo --set motion.steps=3", "--agent general --option sizes=[[1,1],[2,2]]"])
def test_the_command_trains_the_new_agents(flags, tmp_path):
    small = "--steps 2 --drops 8 --beamformer rzf --set num_users=2 --set num_waveguides=2 --option envs=2"
    assert "closest" in run_command("train", *f"{flags} {small}".split(), "--out", tmp_path).stdout
    assert jp.load_policy(tmp_path / "policy.npz").weights


@pytest.mark.parametrize(
    ("obstacles", "named"),
    [(jp.Cylinders([[5, 5]], 1, loss_db=9), "loss_db"), (jp.Cylinders([[5, 5]], 1, heights=2), None)],
)
def test_a_policy_refuses_an_observation_of_the_same_length_that_means_something_else(obstacles, named, tmp_path):
    env, agent = jp.Env(jp.System(1), 1, jp.Cylinders([[9, 9]], 1, heights=1), "mrc"), jp.DDPG(steps=1, hidden=(2,))
    agent.policy(env, agent.init(env, KEY)).save(tmp_path / "policy.npz")
    policy, drops = jp.load_policy(tmp_path / "policy.npz"), jp.Drops([[[1, 1]]], obstacles)
    if named is None:
        assert 0 <= jp.solve(env.system, drops, policy, "mrc").positions[0, 0] <= 30
    else:
        with pytest.raises(jp.InputError, match=rf"reads 1 Cylinders \(centers, heights, radii\), got .*{named}"):
            jp.solve(env.system, drops, policy, "mrc")
