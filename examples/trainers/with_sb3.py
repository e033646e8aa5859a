"""Stable-Baselines3's PPO on the registered placement task. It needs the `sb3` extra."""

import gymnasium
import numpy as np
from gymnasium.wrappers import RescaleAction, RescaleObservation
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

ONE = np.float32(1)


def make():
    env = gymnasium.make("jaxpinch.rl.gymnasium:jaxpinch/Placement-v0", num_waveguides=2, num_users=2)
    return RescaleObservation(RescaleAction(env, -ONE, ONE), -ONE, ONE)


def random_reward(env):
    env.reset()
    return env.step(env.action_space.sample())[1]


env = make()
env.reset(seed=100)
env.action_space.seed(100)
print(f"random actions: {np.mean([random_reward(env) for _ in range(2000)]):.1f}")
for seed in range(3):
    envs = VecNormalize(make_vec_env(make, 16, seed=16 * seed), norm_obs=False)
    agent = PPO("MlpPolicy", envs, 1e-3, n_steps=64, batch_size=256, policy_kwargs={"log_std_init": -1}, seed=seed)
    mean, _ = evaluate_policy(agent.learn(20_000), make_vec_env(make, 16, seed=100), n_eval_episodes=2000)
    print(f"seed {seed}: {mean:.1f}")
