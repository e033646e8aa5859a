"""No cache or fingerprint may outlive what it was made from."""

import dataclasses
import functools
import importlib
import os
import pickle
import shutil
import sys
import threading
import types
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpinch as jp
from jaxpinch.rl.gymnasium import GymnasiumEnv
from tests.support import DATA, KEY, LONE_STUDY, counting_compiles, slow

SYSTEM, DROPS = jp.System(1), jp.Drops([[[6.0, 9.0]]])
AGENT = jp.DDPG(steps=2, hidden=(4,), envs=2, batch_size=2, buffer_size=4)
config = types.ModuleType("config")
level = 0.0


def read_global():
    return level


class Holder:
    shared = 0.0

    def __init__(self):
        self.lock, self.itself, self.table = threading.Lock(), self, {"deep": [np.zeros(2)]}

    def read(self):
        return self.table["deep"][0][1]

    @property
    def of_class(self):
        return self.shared


@dataclasses.dataclass(slots=True)
class Slotted:
    value: float = 0.0


def ways_to_hold_a_setting():
    """Each is a function that reads the setting, and one that changes it."""
    holder, slotted, items, cell, table = Holder(), Slotted(), [0.0], 0.0, np.zeros(5000)

    def set_cell(value):
        nonlocal cell
        cell = value

    return {
        "closure": (lambda: cell, set_cell),
        "global of a helper": (lambda: read_global(), lambda value: globals().update(level=value)),
        "module": (lambda: config.level, lambda value: setattr(config, "level", value)),
        "array in a bound method": (holder.read, lambda value: holder.table["deep"][0].fill(value)),
        "class attribute": (lambda: holder.of_class, lambda value: setattr(Holder, "shared", value)),
        "slot": (lambda: slotted.value, lambda value: setattr(slotted, "value", value)),
        "partial": (functools.partial(sum, items), lambda value: items.__setitem__(0, value)),
        "computed name": (lambda: getattr(config, "LEVEL".lower()), lambda value: setattr(config, "level", value)),
        "environment": (lambda: float(os.environ["LEVEL"]), lambda value: os.environ.update(LEVEL=str(value))),
        "large table": (lambda: jnp.asarray(table)[4000], lambda value: table.__setitem__(4000, value)),
        "decorated": (jax.vmap(lambda: cell, axis_size=1), set_cell),
    }


@pytest.mark.parametrize("way", ways_to_hold_a_setting())
def test_an_own_method_reads_its_present_setting_and_compiles_only_for_a_new_one(way):
    read, write = ways_to_hold_a_setting()[way]

    def method(problem, key):
        return jnp.zeros(1) + read()

    for x_m in (3.0, 15.0):
        write(x_m)
        assert jp.solve(SYSTEM, DROPS, method, "mrc").positions.item() == x_m
    write(3.0)
    with counting_compiles() as compiles:
        assert jp.solve(SYSTEM, DROPS, method, "mrc").positions.item() == 3
    assert not compiles


def test_an_unchanged_function_is_compiled_once_for_any_numbers_even_if_it_is_made_anew():
    def rate(dbm):
        return jp.batch_sumrate(SYSTEM.replace(power_dbm=dbm), DROPS, [6], lambda h, *_: h.conj() / abs(h)).item()

    first = rate(20)
    with counting_compiles() as compiles:
        assert rate(30) - first == pytest.approx(np.log2(10))
    assert not compiles


PARTS = """
import jax.numpy as jnp, jaxpinch as jp
from typing import NamedTuple

def level():
    from .settings import LEVEL
    return LEVEL

class Air(jp.Propagation):
    def gains(self, links):
        return level() * jp.LineOfSight().gains(links)

class Fixed(jp.Method):
    def __call__(self, problem, key):
        return jnp.full(1, level())

class Timed(jp.Scheme):
    def airtime(self, num_users):
        return level()

class Beams(NamedTuple):
    gain: float

    def __call__(self, channel, target_rate, key):
        return self.gain * level() * jnp.ones_like(channel)

class Worth(jp.Objective):
    def __call__(self, rates, power_w):
        return level() * rates.sum()

class Screen(jp.Obstacles):
    def clearance_m(self, start, end):
        return jnp.zeros_like(start[0] + end[0]) + level() - 0.75

def of_delivery(delivery):
    return level() * delivery.least(delivery.rates)
"""
USES = {
    "propagation": lambda own: abs(jp.channel(SYSTEM.replace(propagation=own.Air()), DROPS, [6])),
    "method": lambda own: jp.solve(SYSTEM, DROPS, own.Fixed(), "mrc").positions,
    "pytree": lambda own: abs(jp.evaluate(SYSTEM, DROPS, [6], own.Beams(0.5)).precoder),
    "scheme": lambda own: jp.batch_sumrate(SYSTEM, DROPS, [6], own.Timed()),
    "objective": lambda own: jp.evaluate(SYSTEM, DROPS, [6], "mrc", objective=own.Worth()).value,
    "delivery": lambda own: jp.evaluate(SYSTEM, DROPS, [6], objective=own.of_delivery).value,
    "shape under multipath": lambda own: abs(
        jp.channel(
            SYSTEM.replace(propagation=jp.Multipath(0)),
            DROPS.replace_unchecked(obstacles=own.Screen([[5, 5]]), user_heights=jnp.ones((1, 1))),
            [6],
        )
    ),
}


@pytest.mark.parametrize("use", [use if use in list(USES)[:3] else slow(use) for use in USES])
def test_a_part_follows_its_setting_whatever_its_module_is_called(use, tmp_path, monkeypatch):
    (tmp_path / "wave").mkdir()  # Python has a module of this name too.
    for name, text in {"__init__": "", "settings": "LEVEL = 1.0", "parts": PARTS}.items():
        (tmp_path / "wave" / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    with mock.patch.dict(sys.modules):
        sys.modules.pop("wave", None)
        own, settings = (importlib.import_module(f"wave.{name}") for name in ("parts", "settings"))
    for module in (own, settings, types.ModuleType("wave")):
        monkeypatch.setitem(sys.modules, module.__name__, module)
    whole, settings.LEVEL = USES[use](own).item(), 0.5
    assert whole > 0 and USES[use](own).item() == pytest.approx(0 if "shape" in use else whole / 2, rel=1e-4)
    settings.LEVEL = 1.0
    with counting_compiles() as compiles:
        assert USES[use](own).item() == whole
    assert not compiles


def test_a_class_that_is_edited_and_a_copy_that_jax_made_are_fresh():
    class Fixed(jp.Method):
        def __call__(self, problem, key):
            return jnp.ones(1)

    def placed(method):
        return jp.solve(SYSTEM, DROPS, method, "mrc").positions.item()

    assert placed(Fixed()) == 1
    Fixed.__call__, x_m = lambda *_: jnp.full(1, x_m), 2.0
    copy = jax.tree.map(jnp.asarray, jp.Env(SYSTEM, 1, None, "mrc", lambda rates, _: 0 * rates.sum() + x_m))
    step = jax.jit(lambda env: env.step(KEY, env.reset(KEY)[1], jnp.ones(1)).reward)
    for x_m in (2.0, 3.0):
        assert placed(Fixed()) == step(copy) == x_m


def test_code_that_changes_its_own_state_as_it_is_traced_still_runs():
    calls = []

    def beamformer(channel, target_rate, key):
        calls.append(1)
        return jnp.ones_like(channel)

    assert jp.batch_sumrate(SYSTEM, DROPS, [6], beamformer) == pytest.approx(
        jp.batch_sumrate(SYSTEM, DROPS, [6], "mrc")
    )


def test_two_closures_of_one_function_stay_apart():
    def scaled(gain):
        return lambda channel, *_: gain * jnp.ones_like(channel)

    for gains in ((1.0, 0.5), (0.5, 0.5), (0.25, 1.0)):
        assert tuple(jp.evaluate(SYSTEM, DROPS, [6], scaled(gain)).precoder.real.item() for gain in gains) == gains


@pytest.mark.slow
def test_own_pytrees_layouts_and_shapes_are_fresh_too_and_under_a_callers_grad():
    class Scaled(NamedTuple):
        gain: float

        def __call__(self, channel, target_rate, key):
            return self.gain * share * jnp.ones_like(channel)

    class Everywhere(jp.Obstacles):
        def clearance_m(self, start, end):
            return jnp.zeros_like(start[0] + end[0]) + share - 0.75

    def layout(system, key):
        return jp.Cylinders(jnp.array([[5.0, 5.0]]), share)

    def amplitude(beamformer, gain):
        return jnp.sqrt(jnp.exp2(jp.batch_sumrate(SYSTEM, DROPS, [6], beamformer(gain))[0]) - 1)

    def closing_over(gain):
        return lambda *arguments: Scaled(gain)(*arguments)

    share = 1.0
    blocked, slopes = DROPS.replace(obstacles=Everywhere([[5, 5]])), []
    for share in (1.0, 0.5):
        slopes += [jax.grad(amplitude, 1)(make, 1.0).item() / share for make in (Scaled, closing_over)]
        assert jp.sample_drops(KEY, SYSTEM, 1, 1, layout).obstacles.radii.item() == share
        assert jp.line_of_sight(SYSTEM, blocked, [6]).item() == (share == 1)
    assert slopes == pytest.approx([slopes[0]] * 4)


@pytest.mark.slow
def test_an_environment_follows_its_rewards_attributes():
    class Reward:
        def __call__(self, rates, target_rate):
            return 0 * rates.sum() + self.value

    reward = Reward()
    reward.value = 0.0
    env = jp.Env(SYSTEM, 1, None, "mrc", reward)
    adapter, step = GymnasiumEnv(env), jax.jit(jp.Env.step)
    adapter.reset(seed=np.int16(0))
    for reward.value in (1.0, 2.0):
        assert adapter.step([3.0])[1] == step(env, KEY, env.reset(KEY)[1], jnp.ones(1)).reward == reward.value


@pytest.mark.slow
def test_a_checkpoint_resumes_only_with_the_reward_that_made_it(tmp_path):
    def train(weights):
        env = jp.Env(SYSTEM, 1, None, "mrc", lambda rates, target: (weights * rates).mean())
        return jp.train_with_checkpoints(env, AGENT, KEY, tmp_path / "run.npz").metrics["reward"]

    np.testing.assert_array_equal(train(np.ones(4000)), train(np.ones(4000)))
    with pytest.raises(jp.InputError, match="other settings of your reward"):
        train(np.ones(4000) - (np.arange(4000) == 2000))


@pytest.mark.slow
def test_a_checkpoint_of_another_precision_is_refused(tmp_path):
    env = jp.Env(SYSTEM, 1, None, "mrc")
    jp.train_with_checkpoints(env, AGENT, KEY, tmp_path / "run.npz")
    with jax.enable_x64(False), pytest.raises(jp.InputError, match="from a run in float64"):
        jp.train_with_checkpoints(env, AGENT, KEY, tmp_path / "run.npz")


def test_the_first_releases_checkpoint_of_an_own_reward_resumes_with_a_warning(tmp_path):
    shutil.copy(DATA / "own_reward_checkpoint.npz", tmp_path / "run.npz")
    env = jp.Env(SYSTEM, 1, None, "mrc", doubled)
    with pytest.warns(jp.InputWarning, match="cannot be compared"):
        rewards = jp.train_with_checkpoints(env, AGENT, KEY, tmp_path / "run.npz").metrics["reward"]
    np.testing.assert_array_equal(rewards, np.load(DATA / "own_reward_checkpoint.npz")["metrics/reward"])
    with pytest.raises(jp.InputError, match="other settings"):
        jp.train_with_checkpoints(env.replace(reward=lambda rates, _: rates.sum()), AGENT, KEY, tmp_path / "run.npz")


def doubled(rates, target_rate):
    return 2 * rates.sum()


def test_jaxs_random_streams_are_part_of_a_compiled_program():
    with jax.threefry_partitionable(False):
        old_streams = jp.sample_drops(KEY, SYSTEM, 1, 1)
    assert old_streams != jp.sample_drops(KEY, SYSTEM, 1, 1)


def test_drops_keep_their_values_when_the_callers_array_changes():
    # JAX shares only memory that is aligned like its own.
    spare = np.ones(40)
    users = spare[-spare.ctypes.data % 64 // 8 :][:32].reshape(16, 1, 2)
    drops = jp.Drops(users)
    users += 1
    assert (drops.users == 1).all()


@pytest.mark.parametrize("in_place", [False, True])
def test_results_are_those_of_the_file_as_it_is_now(in_place, tmp_path):
    path, other = tmp_path / "results.nc", tmp_path / "other.nc"
    first = jp.run_study(LONE_STUDY, path).sum_rate[0]
    old = jp.load_results(path)
    assert pickle.loads(pickle.dumps(old)).sum_rate.mean() == pytest.approx(first)
    second = jp.run_study(LONE_STUDY | {"seed": 1}, other if in_place else path, overwrite=True).sum_rate[0]
    if in_place:
        shutil.copyfile(other, path)
    assert jp.load_results(path).sum_rate.mean() == pytest.approx(second) != first
    assert jp.load_scenario(path).seed == 1
    with pytest.raises(jp.InputError, match="holds other results"):
        jp.run_study(LONE_STUDY, path)
    old.close()
    with pytest.raises(jp.InputError, match="has been replaced"):
        old.sum_rate.load()


def test_chunks_of_other_software_are_not_reused(tmp_path, monkeypatch):
    def stop(done, _total):
        if done:
            raise KeyboardInterrupt

    with monkeypatch.context() as older:
        older.setattr("jaxpinch.engine.settings.source_digest", lambda: "older")
        older.setattr(
            "jaxpinch.study.setups.solve", lambda system, drops, *_, **__: jp.evaluate(system, drops, [0], "mrc")
        )
        with pytest.raises(KeyboardInterrupt):
            jp.run_study(LONE_STUDY, tmp_path / "results.nc", progress=stop)
    jp.run_study(LONE_STUDY, tmp_path / "results.nc")
    assert (xr.load_dataset(tmp_path / "results.nc").positions > 0).all()
    assert [path.name for path in tmp_path.iterdir()] == ["results.nc"]


def test_another_policy_file_replaces_the_one_stored_in_results(tmp_path):
    stored = DATA / "format1" / "results.nc"
    policy = jp.load_policy(DATA / "format1" / "policy.npz")
    policy.replace(weights=jax.tree.map(lambda weights: weights + 1, policy.weights)).save(tmp_path / "new.npz")
    old, new = jp.load_scenario(stored), jp.load_scenario(stored, {"methods.stored.path": str(tmp_path / "new.npz")})
    assert old.methods[1]["contents_base64"] != new.methods[1]["contents_base64"]
    with pytest.raises(jp.InputError, match="cannot be swept"):
        jp.load_scenario(stored, {"sweep.methods.stored.path": ["a.npz", "b.npz"]})


def test_a_scenario_object_runs_as_it_is_and_with_the_policy_that_it_names(tmp_path):
    swept = jp.load_scenario(LONE_STUDY, {"sweep.system.power_dbm": [0]})
    jp.run_study(swept, tmp_path / "a.nc")
    assert jp.load_results(tmp_path / "a.nc").scenario_id == swept.fingerprint
    own = LONE_STUDY | {"methods": [{"name": "policy", "path": str(DATA / "format1" / "policy.npz")}]}
    assert jp.run_study(jp.Scenario(**own)).sum_rate[0] == jp.run_study(own).sum_rate[0]
