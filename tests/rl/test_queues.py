"""The task with queues, against exact values from dynamic programming."""

import itertools
import json

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import jaxpinch as jp
import jaxpinch.rl.gymnasium
from benchmarks.rl import mean_reward
from tests.support import DATA, KEY, slow


def small_problem(number):
    data = json.loads((DATA / "queues" / f"queues.{number}.json").read_text())
    given = data["inputs"]
    system = jp.System(1, **{name: given[name] for name in ("length_m", "width_m", "power_dbm", "noise_dbm")})
    pillars = jp.Cylinders(*([one[name] for one in given["pillars"]] for name in ("center_m", "radius_m")))
    names = ("stops_m", "start_stop", "steps", "arrival_packets", "arrival_probability", "start_queues", "queue_cap")
    settings = {name: given[name] for name in (*names, "drop_penalty")}
    settings["packets_per_bit_per_hz"] = given["bandwidth_hz"] * given["step_s"] / given["packet_bits"]
    drops = jp.Drops([given["users_m"]], pillars)
    return jp.QueueEnv(system, drops=drops, start_in_burst=1, burst_end=0, **settings), data


def exact_value(env, chances_of):
    """Of a policy, from the environment's own transitions out of every state."""
    first, sizes = env.reset(KEY)[1], (len(env.stops_m), env.queue_cap + 1, env.queue_cap + 1)
    places = np.indices(sizes).reshape(3, -1).T
    states = jax.vmap(lambda place: first._replace(stops=place[:1], queues=place[1:].astype(float)))(places)

    @jax.jit
    def moved(arrives, action):
        certain = env.replace_unchecked(arrival_probability=arrives)
        return jax.vmap(certain.step, (None, 0, None))(KEY, states, action)

    outcomes, p = [], np.asarray(env.arrival_probability)
    for chances, action in zip(np.transpose(chances_of(states)), np.arange(3)[:, None], strict=True):
        for arrives in np.array(list(itertools.product((0.0, 1.0), repeat=2))):
            step = moved(arrives, action)
            later = np.ravel_multi_index(np.c_[step.state.stops, step.state.queues].astype(int).T, sizes)
            outcomes.append((chances * np.where(arrives, p, 1 - p).prod(), np.asarray(step.reward), later))
    values = np.zeros(len(places))
    for _ in range(env.steps):
        values = sum(chance * (reward + values[later]) for chance, reward, later in outcomes)
    return values[np.ravel_multi_index(np.r_[first.stops, first.queues].astype(int), sizes)]


def value_of(env, method):
    return exact_value(env, lambda states: np.eye(3)[jax.vmap(lambda state: env.act(method, state, KEY)[0])(states)])


@pytest.mark.parametrize("number", [slow(1), 2])
def test_the_simple_rules_have_their_exact_values(number):
    env, data = small_problem(number)
    assert env.reset(KEY)[1].service[0].tolist() == data["service_packets"]
    for rule in ("stay", "max-weight", "chase"):
        assert value_of(env, rule) == pytest.approx(data["values"][rule.replace("-", "_")], rel=1e-9)
    assert env.steps * mean_reward(env, "random", KEY, 20_000) == pytest.approx(data["values"]["random"], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("number", [1, 2])
def test_the_agent_comes_within_a_tenth_of_the_optimum(number, optimised):
    env, data = small_problem(number)
    policy, _ = jp.train(env, jp.ActorCritic(steps=600), KEY)
    assert 1 - 1e-9 <= value_of(env, policy) / data["values"]["optimal"] < 1.1


def test_waveguides_serve_in_turn_and_bursts_have_their_statistics():
    env = jp.QueueEnv(jp.System(2, power_dbm=-6, noise_dbm=-90), 2, None)
    state = env.reset(KEY)[1]
    state = state._replace(service=0 * state.service + np.array([4, 3]), queues=np.array([6.0, 5.0]))
    keys, bursts = jax.random.split(KEY, 20_000), np.array([True, False])
    step = jax.jit(jax.vmap(env.step, (0, None, None)))(keys, state._replace(bursts=bursts), np.array([0, 2]))
    assert step.info["served"][0].tolist() == [4, 3] and step.state.stops[0].tolist() == [7, 9]
    assert np.mean(step.state.queues, axis=0).tolist() == pytest.approx([2 + 5, 2], abs=0.15)
    assert np.mean(step.state.bursts, axis=0).tolist() == pytest.approx([0.9, 1 / 30], abs=0.007)
    np.testing.assert_array_equal(
        step.observation[0, 4:], np.r_[step.state.queues[0], step.state.bursts[0], 7, 9, 4, 3, 4, 3]
    )


@pytest.mark.slow
def test_gymnasium_runs_the_shipped_policy_in_a_batch_and_draws_it():
    check_env(gymnasium.make("jaxpinch/Queues-v0", render_mode="rgb_array", steps=5).unwrapped, skip_render_check=True)
    envs, policy, backlog = (
        gymnasium.make_vec("jaxpinch/Queues-v0", 512, render_mode="rgb_array"),
        jp.load_policy("queues"),
        0,
    )
    observations, _ = envs.reset(seed=0)
    for _ in range(100):
        actions = np.asarray(policy.act(observations))
        assert actions in envs.action_space
        observations, rewards, terminated, truncated, _ = envs.step(actions)
        backlog -= rewards.mean() / 100
    assert truncated.all() and not terminated.any() and observations in envs.observation_space and backlog < 20
    assert envs.unwrapped._episodes.frame(0).std() > 10


@pytest.mark.slow
def test_the_baselines_rank_as_they_should():
    env = jaxpinch.rl.gymnasium.make_task("jaxpinch/Queues-v0")
    rewards = [mean_reward(env, rule, KEY, 1024) for rule in ("stay", "max-weight", "parked", "chase", "tuned")]
    assert rewards == sorted(rewards) and rewards[-1] > -18 and env == jp.QueueEnv()


@pytest.mark.older_jax
def test_gymnax_truncates_an_episode():
    pytest.importorskip("gymnax")
    from jaxpinch.rl.gymnax import GymnaxEnv

    env, ends = GymnaxEnv(jp.QueueEnv(steps=2)), []
    _, state = env.reset(KEY, env.default_params)
    for _ in range(2):
        _, state, _, *flags, _ = env.step(KEY, state, env.action_space().sample(KEY), env.default_params)
        ends.append(bool(flags[-1]))
    assert ends == [False, True]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.QueueEnv(beamformer="zf"), "takes no beamformer"),
        (lambda: jp.QueueEnv(jp.System(antennas_per_waveguide=2)), "one antenna on each"),
        (lambda: jp.QueueEnv(arrival_packets=[1, 2]), "one number or 4"),
        (lambda: jp.QueueEnv(stops_m=[0, 31]), "stops_m.* on the waveguide"),
        (lambda: jp.QueueEnv(stops_m=[4, 2]), "gap between stops_m"),
        (lambda: jp.QueueEnv(stops_m=[2, 4], start_stop=2), "start_stop must be at most 1"),
        (lambda: jp.QueueEnv().step(KEY, None, [0, 1, 2, 16]), "0, 1 or 2"),
        (lambda: jp.QueueEnv().act("closest", None, KEY), "unknown rule"),
        (lambda: jp.solve(jp.System(), jp.Drops([[[1, 1]]]), jp.load_policy("queues")), "policy.act"),
        (lambda: jp.load_policy("queues").act(np.zeros(20)), "observations of 36 numbers"),
        (lambda: jp.load_policy("default").act(np.zeros(20)), "more than an observation"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(jp.InputError, match=message):
        call()
