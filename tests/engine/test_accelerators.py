"""All that can be checked for a GPU without one."""

import types

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.engine import devices
from jaxpinch.placement.methods import METHODS, resolve_method
from tests.support import KEY, SMALL_METHODS, delivered_rates, random_scene, slow


def cheapest(name):
    return "rzf" if resolve_method(SMALL_METHODS.get(name, name)).uses_beamformer else "wmmse"


HOT = {
    "sample_drops": lambda system, *_: jp.sample_drops(KEY, system, 8, 2, jp.RandomLayout()).users,
    "evaluate": lambda *scene: jp.evaluate(*scene).precoder,
    "gradient of batch_sumrate": lambda system, drops, x: jax.grad(lambda x: jp.batch_sumrate(system, drops, x).sum())(
        x
    ),
    "max-min": lambda *scene: jp.evaluate(*scene, objective="max-min").value,
    "efficiency": lambda *scene: jp.evaluate(*scene, "uplink-sic", objective="energy-efficiency").value,
    "zf": lambda *scene: jp.batch_sumrate(*scene, "zf"),
    "rollout": lambda system, drops, _: jp.rollout(system, drops, "closest", "rzf").outage,
    "sightline": lambda system, *_: jp.train(jp.Env(system, 2), jp.Sightline(steps=2, rounds=1), KEY).policy.weights,
} | {
    name: lambda system, drops, _, name=name: (
        jp.solve(system, drops, SMALL_METHODS.get(name, name), cheapest(name)).rates
    )
    for name in METHODS
}
BACKEND = jax.make_user_context()


@pytest.fixture
def as_if_on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with BACKEND("gpu"):  # Or JAX would reuse what other tests have traced for the CPU.
        yield


@pytest.mark.parametrize("name", [name if name in ("evaluate", "bcd-ao") else slow(name) for name in HOT])
def test_it_lowers_for_cuda_with_no_host_callback(name, as_if_on_a_gpu):
    system, drops, positions = random_scene(0, 8, 2, 2)
    exported = jax.export.export(
        jax.jit(lambda x, power: HOT[name](system.replace(power_dbm=power), drops, x)), platforms=["cuda"]
    )
    text = exported(positions, 30.0).mlir_module()
    assert "callback" not in text.replace("no_host_callback", "") and "xla_cpu" not in text


@pytest.mark.slow
def test_the_loop_that_a_gpu_runs_gives_the_same_numbers(monkeypatch):
    scene, beamformer = random_scene(1, 100, 2, 2, noise_dbm=-60), jp.WMMSE(qos=False)
    expected = jp.batch_sumrate(*scene, beamformer)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    np.testing.assert_allclose(jp.batch_sumrate(*scene, beamformer, chunk_size=37), expected, rtol=1e-9)


def test_chunks_follow_the_device_and_its_memory():
    def gpu(gibibytes):
        return types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})

    assert devices.chunk_drops(4096, jax.devices("cpu")[0]) == 4096
    assert [devices.chunk_drops(4096, gpu(size)) for size in (2, 8)] == [2**17, 2**19]
    assert devices.chunk_drops(2**40, gpu(8)) == 1


@pytest.mark.parametrize("size", [4, slow(9)])
def test_float32_stays_finite_where_rounding_swamps_the_noise(size):
    system, drops, positions = random_scene(2, 500, size, size, layout=jp.RandomLayout(8, 2.0))
    channel = np.asarray(jp.channel(system, drops, positions))
    with jax.enable_x64(False):
        for noise_w in (1e-15, 1e-18, 1e-21):
            chex.assert_tree_all_finite(jp.precode(channel, 1.0, noise_w, "rzf"))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*inside a pillar")
@pytest.mark.parametrize(
    ("method", "beamformer"), [("search", "rzf"), ("discrete-search", "wmmse"), ("bcd-ao", "wmmse")]
)
def test_the_searches_hold_up_in_float32(method, beamformer):
    def mean():
        system, drops = jp.System(3), jp.Drops(users, jp.Cylinders([[10, 7], [20, 13]], 2.0))
        return jp.solve(system, drops, method, beamformer, key=KEY).sum_rate.mean().item()

    users = np.random.default_rng(0).uniform(0, [30, 20], (512, 3, 2))
    exact = mean()
    with jax.enable_x64(False):
        assert mean() == pytest.approx(exact, rel=0.01)


@pytest.mark.slow
def test_float32_is_finite_and_close_in_the_mean(optimised):
    system, drops, positions = random_scene(2, 50_000)
    exact, channel = jax.device_get((jp.evaluate(system, drops, positions), jp.channel(system, drops, positions)))
    users, centers = np.asarray(drops.users), np.asarray(drops.obstacles.centers)
    with jax.enable_x64(False):
        rough = jax.device_get(jp.evaluate(system, jp.Drops(users, jp.Cylinders(centers, 1.0)), positions))
    assert rough.sum_rate.dtype == jnp.float32 and np.isfinite(rough.precoder).all()
    assert rough.sum_rate.mean() == pytest.approx(exact.sum_rate.mean(), rel=0.001)
    assert rough.feasible.mean() == pytest.approx(exact.feasible.mean(), abs=0.001)
    # The manual warns of this: phases rounded to float32 do not null the true channel.
    assert delivered_rates(channel, rough.precoder, 1e-15).sum(1).mean() < rough.sum_rate.mean() - 1


@pytest.mark.slow
def test_float32_holds_up_with_eight_waveguides(optimised):
    system, drops, positions = random_scene(3, 2000, 8, 8)
    exact, users, centers = jax.device_get(
        (jp.batch_sumrate(system, drops, positions), drops.users, drops.obstacles.centers)
    )
    with jax.enable_x64(False):
        rough = np.asarray(jp.batch_sumrate(system, jp.Drops(users, jp.Cylinders(centers, 1.0)), positions))
    assert rough.mean() == pytest.approx(exact.mean(), rel=0.005)
