import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.study import learning
from tests.support import KEY, LONE_STUDY, kill_once, random_scene, run_command

TINY = jp.DDPG(steps=600, hidden=(32, 32), learning_rate=2e-3, envs=16, batch_size=64, buffer_size=4096)
LONE = jp.Env(jp.System(1), 1, None, "mrc")
SHIPPED = Path(jp.__file__).parent / "rl" / "default_policy.npz"


@pytest.mark.slow
def test_ddpg_learns_to_follow_a_user_for_every_seed_and_rate_in_one_vmap():
    def policy_for(key, learning_rate):
        return jp.train(LONE, TINY.replace(learning_rate=learning_rate), key).policy

    policies = jax.vmap(policy_for)(jax.random.split(KEY, 3), jnp.array([2e-3, 3e-3, 1e-9]))
    drops = jp.sample_drops(jax.random.key(9), LONE.system, 128, 1)
    random, best = (jp.solve(LONE.system, drops, method, "mrc").sum_rate.mean() for method in ("random", "closest"))
    learned = [
        jp.solve(LONE.system, drops, jax.tree.map(lambda x, i=i: x[i], policies), "mrc").sum_rate.mean()
        for i in range(3)
    ]
    shares = (np.array(learned) - random) / (best - random)
    assert shares[0] > 0.8 and shares[1] > 0.8 and shares[2] < 0.5


@pytest.mark.slow
def test_ddpg_as_a_method_solves_a_single_scene():
    solution = jp.solve(LONE.system, jp.Drops([[[6.0, 9.0]]]), TINY, "mrc", key=KEY)
    assert solution.positions.item() == pytest.approx(6, abs=1)


@pytest.mark.slow
def test_the_sightline_agent_learns():
    env = jp.Env(jp.System(2), 2)
    rewards = jp.train(
        env, jp.Sightline(steps=100, envs=32, candidates=10, width=8, rounds=1, learning_rate=2e-2), KEY
    ).metrics["reward"]
    assert rewards[-20:].mean() > rewards[:5].mean() + 2


@pytest.mark.slow
def test_killed_training_resumes_to_the_same_policy(tmp_path):
    def command(folder, steps=3000):
        room = "--set num_waveguides=1 --set num_users=1 --set layout=none --beamformer mrc --drops 16"
        return (
            f"train {room} --option hidden=[16] --steps {steps} --checkpoint-every 50 --out {tmp_path / folder}".split()
        )

    assert "unseen" in run_command(*command("plain")).stdout
    kill_once(command("killed"), (tmp_path / "killed" / "checkpoint.npz").exists)
    assert not (tmp_path / "killed" / "policy.npz").exists()
    run_command(*command("killed"))
    assert jp.load_policy(tmp_path / "killed" / "policy.npz") == jp.load_policy(tmp_path / "plain" / "policy.npz")
    assert (tmp_path / "killed" / "training.png").exists()
    assert "other settings" in run_command(*command("killed", 4000), status=2).stderr


def test_a_policy_survives_saving_and_ignores_the_order_of_users(tmp_path):
    policy = jp.load_policy("default")
    policy.save(tmp_path / "copy")
    assert jp.load_policy(tmp_path / "copy") == policy
    assert SHIPPED.stat().st_size < 2e6
    system, drops, _ = random_scene(0)
    forward, backward = (
        jp.solve(system, d, policy, "mrc").positions for d in (drops, drops.replace(users=drops.users[:, ::-1]))
    )
    assert (forward == backward).mean() > 0.99


def rewrite(path, **changes):
    contents = dict(np.load(SHIPPED))
    header = json.loads(str(contents["header"])) | changes.pop("header", {})
    np.savez(path, **contents | changes | {"header": json.dumps(header)})


DAMAGE = {
    "no such file": lambda path: None,
    "is damaged or is not a jaxpinch policy": lambda path: path.write_bytes(SHIPPED.read_bytes()[:5000]),
    "Bad CRC": lambda path: path.write_bytes(SHIPPED.read_bytes()[:9000] + b"flipped!" + SHIPPED.read_bytes()[9008:]),
    "Object arrays cannot be loaded": lambda path: rewrite(path, extra=np.array([{}])),
    "has format 99": lambda path: rewrite(path, header={"format_version": 99}),
    "is a jaxpinch checkpoint, not": lambda path: rewrite(path, header={"kind": "jaxpinch checkpoint"}),
    "no known network": lambda path: rewrite(path, header={"actor": "other"}),
    "embed/bias should be": lambda path: rewrite(path, **{"embed/bias": np.zeros(3, np.float32)}),
    "not finite": lambda path: rewrite(path, **{"embed/bias": np.load(SHIPPED)["embed/bias"] * np.nan}),
}


@pytest.mark.parametrize("message", DAMAGE)
def test_a_damaged_policy_is_named(message, tmp_path):
    DAMAGE[message](tmp_path / "policy.npz")
    with pytest.raises(jp.InputError, match=message):
        jp.load_policy(tmp_path / "policy.npz")


def test_a_mismatched_policy_is_refused():
    with pytest.raises(jp.InputError, match=r"trained for 4 waveguides.*got 3 waveguides"):
        jp.solve(jp.System(3), jp.Drops(np.ones((1, 4, 2))), jp.load_policy("default"))
    with pytest.raises(jp.InputError, match="trained on other obstacles"):
        jp.solve(
            LONE.system,
            jp.Drops(np.ones((1, 1, 2)), jp.Cylinders([[5, 5]], 1)),
            TINY.policy(LONE, TINY.init(LONE, KEY)),
        )


@pytest.mark.slow
def test_overwriting_resumes_its_own_checkpoint_and_keeps_another_until_it_saves(tmp_path):
    path, agent, done = tmp_path / "checkpoint.npz", jp.DDPG(steps=4, hidden=(4,)), []

    def train(key, stop_at=None):
        def report(steps, _):
            done.append(steps)
            if steps == stop_at:
                raise KeyboardInterrupt

        jp.train_with_checkpoints(LONE, agent, key, path, every=2, report=report, overwrite=True)

    with pytest.raises(KeyboardInterrupt):
        train(KEY, stop_at=2)
    train(KEY)
    train(jax.random.key(1))
    assert done == [2, 4, 2, 4]
    kept = path.read_bytes()
    run_command("train", "--overwrite", "--out", tmp_path, "--set", "sweep.power_dbm=[0,10]", status=2)
    assert path.read_bytes() == kept


@pytest.mark.parametrize("targets", [{"count": 2}, {"table": {"drops": [[[9, 9, 1], [5, 5, 2]]]}}])
def test_training_has_the_scenarios_other_receivers(targets, monkeypatch, tmp_path):
    def inspect(env, *_, **__):
        drop = env.reset(KEY)[1]
        assert drop.others["targets"].shape == (2, 2) and ("table" in targets) == (drop.other_heights is not None)
        raise KeyboardInterrupt

    monkeypatch.setattr(learning, "train_with_checkpoints", inspect)
    scenario = jp.load_scenario(LONE_STUDY | {"others": {"targets": targets}, "objective": "illumination"})
    with pytest.raises(KeyboardInterrupt):
        learning.train_in(scenario, TINY, tmp_path / "checkpoint.npz", 1, lambda *_: None)
