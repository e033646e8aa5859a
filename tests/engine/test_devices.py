"""A caller's own placement of data, with two devices."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, random_scene, run_python

SCENE = """
import jax, jax.numpy as jnp, numpy as np, jaxpinch as jp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P
system, key, devices = jp.System(2, noise_dbm=-80), jax.random.key(0), jax.devices()
drops, mesh = jp.sample_drops(key, system, 8, 2, jp.RandomLayout()), Mesh(devices, ("i",))
two, keys = jnp.array([[3.0, 9.0], [20.0, 12.0]]), jax.random.split(key, 2)

def sharded(function):
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=P("i"), out_specs=P("i")))

def same(got, expected):
    np.testing.assert_allclose(got, expected, rtol=1e-6)
"""
EVERY_WAY = """
env = jp.MobileEnv(system, 2, beamformer="mrc")

def total(x):
    return jp.evaluate(system, drops, x, "mrc").value.sum()

def episode(key):
    return env.step(key, env.reset(key)[1], two[0]).reward

totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(two)
same(jax.grad(total)(jax.device_put(two[0], devices[1])), slopes[0])
x, pinned_key = jax.device_put((two[0], key), devices[1])
same(jp.evaluate(system, drops, x, "mrc", key=pinned_key).value.sum(), totals[0])
same(jax.pmap(total)(two), totals)
same(jax.jit(jax.vmap(total))(jax.device_put(two, NamedSharding(mesh, P("i")))), totals)
same(sharded(jax.grad(total))(two), slopes)
same(sharded(episode)(keys), jax.jit(jax.vmap(episode))(keys))
"""
SOLVERS = """
for options in ({}, {"objective": "max-min"}, {"beamformer": jp.WMMSE(3, False)}):
    at = sharded(jax.value_and_grad(lambda x: jp.evaluate(system, drops, x, **options).value.sum()))
    (totals, slopes), step = at(two), np.array([1e-6, 0])
    np.testing.assert_allclose(slopes[:, 0], (at(two + step)[0] - at(two - step)[0]) / 2e-6, rtol=0.01)
    print(*totals)
"""
SEARCH = """
def best(key):
    return jp.solve(system, drops[:2], "search", "rzf", key=key).sum_rate

print(*sharded(best)(keys).ravel())
"""


def printed_by(program):
    return np.array(run_python(SCENE + program, JAX_NUM_CPU_DEVICES="2").split(), float)


@pytest.mark.slow
def test_grad_pmap_and_shard_map_give_the_plain_numbers():
    run_python(SCENE + EVERY_WAY, JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
def test_each_solver_has_its_values_and_derivatives_under_shard_map():
    system, drops, _ = random_scene(0, 8, 2, 2, noise_dbm=-80)
    expected = [
        jp.evaluate(system, drops, positions, **options).value.sum()
        for options in ({}, {"objective": "max-min"}, {"beamformer": jp.WMMSE(3, False)})
        for positions in ([3, 9], [20, 12])
    ]
    np.testing.assert_allclose(printed_by(SOLVERS), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_search_runs_under_shard_map():
    system, drops, _ = random_scene(0, 8, 2, 2, noise_dbm=-80)
    expected = [jp.solve(system, drops, "search", "rzf", key=key).sum_rate[:2] for key in jax.random.split(KEY, 2)]
    np.testing.assert_allclose(printed_by(SEARCH), np.ravel(expected), rtol=1e-6)


PLACED = """
import jax, numpy as np, jaxpinch as jp
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from tests.support import counting_compiles
PRELUDE
system, key, (first, second, *_) = jp.System(2, noise_dbm=-80), jax.random.key(0), jax.devices()
drops, x = jp.sample_drops(key, system, 64, 2, jp.RandomLayout()), np.array([3.0, 20.0])

def own(channel, target_rate, key):
    return channel.conj() / jax.numpy.sqrt((abs(channel) ** 2).sum() + 1e-30)

def rates(drops):
    return jp.solve(system, drops, "closest", "mrc").sum_rate + jp.batch_sumrate(system, drops, x, own)

def slope(drops):
    return jax.grad(lambda x: jp.batch_sumrate(system, drops, x, "mrc").sum())(x)

def same(got, want):
    np.testing.assert_allclose(got, want, rtol=1e-6)
    return got

expected, slopes = np.asarray(rates(drops)), np.asarray(slope(drops))
with jax.default_device(second):
    assert same(rates(drops), expected).devices() == {second}
assert rates(drops).devices() == {first} and not rates(drops).committed
assert same(rates(jax.device_put(drops, second)), expected).devices() == {second}
for kind in (AxisType.Explicit, AxisType.Auto):
    mesh = jax.make_mesh((2, 2), ("a", "b"), (kind, kind))
    sharded = jax.device_put(drops, by_drop := NamedSharding(mesh, P("a")))
    assert same(rates(sharded), expected).sharding == by_drop
    with counting_compiles() as compiles:
        rates(sharded)
    assert not compiles
    same(jax.jit(rates)(sharded), expected)
    with jax.set_mesh(mesh):
        same(jax.jit(slope)(sharded), slopes)
        odd = jp.sample_drops(key, system, 7, 2, jp.RandomLayout())
        assert len(same(rates(odd), expected[:7]).devices()) == 4
    if kind == AxisType.Explicit and jax.default_backend() == "gpu":
        assert (jp.batch_sumrate(system, sharded, x) >= jp.batch_sumrate(system, sharded, x, own) - 1e-6).mean() > 0.9
"""


@pytest.mark.slow
@pytest.mark.parametrize("prelude", ["", "jax.default_backend = lambda: 'gpu'"])
def test_results_go_where_jax_would_put_them(prelude):
    run_python(PLACED.replace("PRELUDE", prelude), JAX_NUM_CPU_DEVICES="4")
