"""All that can be checked for a GPU without one."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jaxpinch as jp
from jaxpinch.channels.rays import tracer
from jaxpinch.engine import batching, devices, loops, rowwise
from jaxpinch.placement.methods import resolve_method
from tests.support import (
    KEY,
    LONE_STUDY,
    METHODS,
    SMALL_METHODS,
    as_on_a_gpu,
    command_after,
    random_scene,
    run_command,
    run_python,
    slow,
)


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
    "secrecy": lambda system, drops, x: (
        jp.evaluate(system, drops.replace(others={"eavesdroppers": [[1, 1]]}), x, objective="secrecy").value
    ),
    "zf": lambda *scene: jp.batch_sumrate(*scene, "zf"),
    "rollout": lambda system, drops, _: jp.rollout(system, drops, "closest", "rzf").outage,
    "sightline": lambda system, *_: jp.train(jp.Env(system, 2), jp.Sightline(steps=2, rounds=1), KEY).policy.weights,
} | {
    name: lambda system, drops, _, name=name: (
        jp.solve(system, drops, SMALL_METHODS.get(name, name), cheapest(name)).rates
    )
    for name in METHODS
}


@pytest.mark.parametrize("name", [name if name in ("evaluate", "bcd-ao") else slow(name) for name in HOT])
def test_it_lowers_for_cuda_with_no_host_callback_and_no_rough_product(name):
    system, drops, positions = random_scene(0, 8, 2, 2)
    with as_on_a_gpu():
        call = jax.jit(lambda x, power: HOT[name](system.replace(power_dbm=power), drops, x))
        text = jax.export.export(call, platforms=["cuda"])(positions, 30.0).mlir_module()
    assert "callback" not in text.replace("no_host_callback", "") and "xla_cpu" not in text
    # In float32 such a product would be TF32. Networks are float32 in any case, and can bear that.
    assert not [line for line in text.splitlines() if "dot_general" in line and "f64" in line and "HIGHEST" not in line]


def gradient(*scene):
    return jax.grad(lambda x: jp.batch_sumrate(*scene[:2], x, jp.WMMSE(5, qos=False)).sum())(scene[2])


def where_converged(*scene):
    """A run that has not converged may wander, so that any rounding moves its end."""
    solution = jp.evaluate(*scene)
    assert solution.converged.mean() > 0.5
    return solution.sum_rate * solution.converged


def multipath(system, drops, positions, reflections=1):
    return jp.channel(system.replace(propagation=jp.Multipath(reflections)), drops, positions)


def in_a_shared_plan(system, drops, positions):
    walls = jp.Walls(*np.random.default_rng(0).uniform(9, 11, (2, 40, 2)))
    return multipath(system, drops.replace_unchecked(obstacles=walls), positions, reflections=2)


SAME = {
    "a few chunks": (2, 2, lambda *scene: jp.batch_sumrate(*scene, "rzf", chunk_size=37)),
    "the default": (4, 4, lambda *scene: jp.evaluate(*scene).sum_rate),
    "beams by columns": (7, 6, lambda *scene: jp.batch_sumrate(*scene, jp.WMMSE(5))),
    "a walk among subsets": (3, 11, where_converged),
    "max-min": (2, 2, lambda *scene: jp.evaluate(*scene, objective="max-min").value),
    "gradient": (3, 2, gradient),
    "search": (2, 2, lambda system, drops, _: jp.solve(system, drops, "search", "rzf").sum_rate),
    "bcd-ao": (3, 3, lambda system, drops, _: jp.solve(system, drops, "bcd-ao").sum_rate),
    "multipath": (2, 2, multipath),
    "multipath in a shared plan": (2, 3, in_a_shared_plan),
}


@pytest.mark.parametrize("name", [name if name == "a few chunks" else slow(name) for name in SAME])
def test_an_accelerators_loops_give_the_cpus_numbers(name, monkeypatch, request):
    if name in ("a few chunks", "the default"):
        request.getfixturevalue("optimised")
    num_waveguides, num_users, call = SAME[name]
    scene = random_scene(1, 150, num_waveguides, num_users, noise_dbm=-80)
    expected = call(*scene)
    # So few that this batch takes several tiles and turns.
    monkeypatch.setattr(loops, "ACCELERATOR_TILES", (16, 64))
    for module in (rowwise, tracer):
        monkeypatch.setattr(module, "ROWS_AT_ONCE", 256)
    with as_on_a_gpu():
        np.testing.assert_allclose(call(*scene), expected, rtol=1e-6)


def test_a_batch_is_one_call_that_is_rounded_up_and_split_only_for_memory(monkeypatch):
    calls, program_for = [], batching.program_for

    def counted(*arguments):
        program = program_for(*arguments)
        return program._replace(run=lambda rows: (calls.append(len(rows[0])), program.run(rows))[1])

    system, drops, positions = random_scene(0, 2000, 2, 2)
    monkeypatch.setattr(batching, "program_for", counted)
    with as_on_a_gpu():
        whole = jp.line_of_sight(system, drops, positions)
        monkeypatch.setattr(devices, "ACCELERATOR_DEFAULT_BYTES", 8 * 2**20)
        np.testing.assert_array_equal(jp.line_of_sight(system, drops, positions), whole)
    assert calls == [2048, 1024, 1024] and len(whole) == 2000


def test_chunks_follow_the_device_and_its_memory(monkeypatch):
    def chunk(bytes_per_drop, gibibytes):
        card = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": gibibytes * 2**30})
        monkeypatch.setattr(devices, "present_device", lambda: card)
        return devices.chunk_drops(bytes_per_drop)

    assert chunk(4096, 2) == 4096
    with as_on_a_gpu():
        assert [chunk(4096, 2), chunk(4096, 8), chunk(2**40, 8)] == [2**17, 2**19, 1]


def test_checks_on_the_device_name_the_same_faults():
    system, drops, positions = random_scene(0, 100, 2, 2)
    with as_on_a_gpu():
        for value, fault in ((np.nan, "finite"), (30.5, "on the waveguide")):
            with pytest.raises(jp.InputError, match=rf"positions\[70, 1\] must be {fault}"):
                jp.line_of_sight(system, drops, jnp.asarray(positions).at[70, 1].set(value))
        with pytest.raises(jp.InputError, match=r"radii\[3, 2\] must be"):
            drops.obstacles.replace(radii=drops.obstacles.radii.at[3, 2].set(-1))
        with pytest.warns(jp.InputWarning, match=r"1 of 200 users are outside .* \(31, 4\)"):
            jp.line_of_sight(system, drops.replace(users=drops.users.at[9, 0].set([31, 4])), positions)
        with pytest.raises(jp.InputError, match=r"gap between neighbouring positions\[5, 0, 0\]"):
            pairs = jnp.broadcast_to(jnp.array([3.0, 9.0]), (100, 2, 2)).at[5, 0, 1].set(3.001)
            jp.line_of_sight(system.replace(antennas_per_waveguide=2), drops, pairs)


# On two devices NumPy cannot read an array in place, so every fetch passes through `_value`.
COUNTING = """
import jax, numpy as np, jaxpinch as jp
from jax._src.array import ArrayImpl
from tests.support import as_on_a_gpu
fetched, fetch = [], ArrayImpl._value.fget
ArrayImpl._value = property(lambda array: (fetched.append(array.nbytes), fetch(array))[1])
mesh = jax.sharding.Mesh(jax.devices(), ("drops",))
by_drop = jax.NamedSharding(mesh, jax.P("drops"))
system, key = jp.System(2, antennas_per_waveguide=2), jax.random.key(0)

def layout(system, key):
    ends = 10 * jax.random.uniform(key, (2, 3, 2))
    return jp.RandomLayout()(system, key), jp.Walls(*ends), jp.Boxes(ends[0], ends[1] / 10 + 0.1)

with as_on_a_gpu():
    drops = jax.device_put(jp.sample_drops(key, system, 512, 2, layout, user_height_m=1.0), by_drop)
    best = jp.solve(system, drops.replace(), jp.Search(effort=0.25), "rzf")
    rates = jp.batch_sumrate(system, drops, best.positions, "rzf")
    slopes = jax.grad(lambda x: jp.batch_sumrate(system, drops, x, "mrc").sum())(best.positions)
    assert rates.sharding == best.positions.sharding == by_drop
    print(sum(fetched))
    np.testing.assert_allclose(rates, best.sum_rate, rtol=1e-6)
    print(sum(fetched))
"""


@pytest.mark.slow
def test_only_a_few_flags_reach_the_host():
    before, after = map(int, run_python(COUNTING, JAX_NUM_CPU_DEVICES="2").split())
    assert before < 500 and after >= before + 8 * 512


@pytest.mark.slow
def test_the_command_gives_the_same_numbers_on_an_accelerators_path(tmp_path):
    command = command_after("import jax; jax.default_backend = lambda: 'gpu'")
    flags = "--method closest --beamformer mrc --drops 100 --out a.nc"
    run_command("run", *flags.split(), command=command, cwd=tmp_path)
    expected = jp.solve(*random_scene(0)[:2], "closest", "mrc").sum_rate
    np.testing.assert_allclose(xr.load_dataset(tmp_path / "a.nc").sum_rate[0], expected, rtol=1e-6)


def test_a_study_feeds_large_blocks_and_resumes_what_a_cpu_began(tmp_path):
    def stop(done, _total):
        if done:
            raise KeyboardInterrupt

    study, steps = LONE_STUDY | {"drops": 20_000, "sweep": {"power_dbm": [0, 10]}}, []
    jp.run_study(study, tmp_path / "cpu.nc")
    with pytest.raises(KeyboardInterrupt):
        jp.run_study(study, tmp_path / "both.nc", progress=stop)
    with as_on_a_gpu():
        jp.run_study(study, tmp_path / "both.nc", progress=lambda done, _total: steps.append(done))
    assert steps == [0, 20_000, 40_000]
    xr.testing.assert_allclose(*(xr.load_dataset(tmp_path / name) for name in ("cpu.nc", "both.nc")))
