"""A caller's own placement of data, with two devices."""

import pytest

from tests.support import run_python

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np, jaxpinch as jp
from jax.sharding import Mesh, NamedSharding, PartitionSpec as P

system, key, devices = jp.System(2, noise_dbm=-80), jax.random.key(0), jax.devices()
drops, mesh = jp.sample_drops(key, system, 8, 2, jp.RandomLayout()), Mesh(devices, ("i",))
options, two, keys = OPTIONS, jnp.array([[3.0, 9.0], [20.0, 12.0]]), jax.random.split(key, 2)
env = jp.MobileEnv(system, 2, **options)

def total(x):
    return jp.evaluate(system, drops, x, **options).value.sum()

def episode(key):
    return env.step(key, env.reset(key)[1], two[0]).reward

def sharded(function):
    return jax.jit(jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=P("i"), out_specs=P("i")))

def same(got, expected):
    np.testing.assert_allclose(got, expected, rtol=1e-6)

totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(two)
same(jax.grad(total)(jax.device_put(two[0], devices[1])), slopes[0])
x, pinned_key = jax.device_put((two[0], key), devices[1])
same(jp.evaluate(system, drops, x, key=pinned_key, **options).value.sum(), totals[0])
same(jax.pmap(total)(two), totals)
same(jax.jit(jax.vmap(total))(jax.device_put(two, NamedSharding(mesh, P("i")))), totals)
same(sharded(jax.grad(total))(two), slopes)
same(sharded(episode)(keys), jax.jit(jax.vmap(episode))(keys))
"""


@pytest.mark.slow
@pytest.mark.parametrize("options", ["beamformer='mrc'", "", "objective='max-min'", "beamformer=jp.WMMSE(3, False)"])
def test_grad_pmap_and_shard_map_give_the_plain_numbers(options):
    run_python(PROGRAM.replace("OPTIONS", f"dict({options})"), JAX_NUM_CPU_DEVICES="2")


@pytest.mark.slow
def test_a_search_runs_under_shard_map():
    search = "def best(key):\n    return jp.solve(system, drops[:2], 'search', 'rzf', key=key).sum_rate\n"
    program = PROGRAM.partition("totals, slopes")[0].replace("OPTIONS", "{}") + search
    run_python(program + "same(sharded(best)(keys), jax.jit(jax.vmap(best))(keys))", JAX_NUM_CPU_DEVICES="2")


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
    return jp.solve(system, drops, "closest", beamformer).sum_rate + jp.batch_sumrate(system, drops, x, own)

def slope(drops):
    return jax.grad(lambda x: jp.batch_sumrate(system, drops, x, "rzf").sum())(x)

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
"""


@pytest.mark.slow
@pytest.mark.parametrize("prelude", ["beamformer = 'zf'", "beamformer = 'wmmse'; jax.default_backend = lambda: 'gpu'"])
def test_results_go_where_jax_would_put_them(prelude):
    run_python(PLACED.replace("PRELUDE", prelude), JAX_NUM_CPU_DEVICES="4")
