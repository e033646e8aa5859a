import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import jaxpinch as jp
from tests.support import KEY, counting_compiles, random_scene, run_python, slow


@pytest.mark.parametrize(("beamformer", "chunk_size"), [slow("wmmse", 7), ("random", 1), ("random", 33)])
def test_results_do_not_depend_on_the_chunk_size(beamformer, chunk_size):
    scene = random_scene(0, 150)
    chunked = jp.batch_sumrate(*scene, beamformer, chunk_size=chunk_size)
    np.testing.assert_allclose(chunked, jp.batch_sumrate(*scene, beamformer), rtol=1e-7)


@pytest.mark.slow
def test_results_do_not_depend_on_the_device_count():
    code = """
import jax, numpy as np, jaxpinch as jp
from tests.support import KEY, random_scene
jax.set_mesh(jax.make_mesh((4,), ("drops",)))
system, drops, positions = random_scene(0, 601, 2, 2)
score = lambda x: jp.batch_sumrate(system, drops, x, "mrc", chunk_size=50)
assert len(score(positions).devices()) == 4
np.testing.assert_allclose(jax.jit(score)(positions), score(positions), rtol=1e-7)
assert np.isfinite(jax.grad(lambda x: score(x).sum())(positions)).all()
plan = drops.replace_unchecked(obstacles=jp.Walls(*np.random.default_rng(0).uniform(9, 11, (2, 70, 2))))
for part in (plan, plan[:1]):
    arguments = (system, part, positions[0])
    np.testing.assert_array_equal(jp.line_of_sight(*arguments), jax.jit(jp.line_of_sight)(*arguments))
solution = jp.solve(system, drops, "random", key=KEY)
print([*solution.sum_rate.tolist(), *solution.iterations.tolist()])
"""
    sharded = np.fromstring(run_python(code, JAX_NUM_CPU_DEVICES="4")[1:-1], sep=",")
    system, drops, _ = random_scene(0, 601, 2, 2)
    (sum_rates, iterations), plain = sharded.reshape(2, -1), jp.solve(system, drops, "random", key=KEY)
    # Rounding can stop a rare drop an iteration apart, which is worth less than the solver's tolerance.
    alike = iterations == plain.iterations
    assert alike.mean() > 0.99 and abs(sum_rates - plain.sum_rate).max() < jp.WMMSE().tolerance
    np.testing.assert_allclose(sum_rates[alike], plain.sum_rate[alike], rtol=1e-7)


@pytest.mark.slow
def test_matrix_solves_in_many_chunks_do_not_hang():
    code = """
import jax.numpy as jnp, jaxpinch as jp
from tests.support import random_scene

def own(channel, target_rate, key):
    beams = jnp.linalg.pinv(channel.T)
    return beams / (jnp.linalg.norm(beams) + 1e-30)

scene = random_scene(0, 8192, 8, 8)
print([bool(jp.batch_sumrate(*scene, beamformer).mean() > 50) for beamformer in ("zf", "rzf", own)])
"""
    assert run_python(code) == "[True, True, True]"


def test_changing_a_number_or_the_batch_size_does_not_recompile():
    system, drops, positions = random_scene(0)
    first, fewer = jp.evaluate(system, drops, positions).sum_rate, drops[:50]
    with counting_compiles() as compiles:
        changed = system.replace(power_dbm=np.float32(20), height_m=3, target_rate=1, noise_dbm=-90)
        second = jp.evaluate(changed, fewer, positions[:50], jp.WMMSE(tolerance=1e-3)).sum_rate
    assert not compiles
    assert second.mean() < first.mean()
    with counting_compiles() as compiles:
        jp.line_of_sight(jp.System(11), drops, np.zeros(11))
    assert compiles


@pytest.mark.parametrize("beamformer", ["rzf", slow("wmmse")])
def test_a_callers_jit_and_vmap_give_the_same_numbers(beamformer):
    system, drops, positions = random_scene(1, 150)

    def score(power_dbm, drops):
        return jp.batch_sumrate(system.replace(power_dbm=power_dbm), drops, positions, beamformer, chunk_size=128)

    chex.clear_trace_counter()
    sweep = jax.jit(jax.vmap(chex.assert_max_traces(score, n=1), (0, None)))
    sweep(jnp.array([5.0, 10.0]), drops[::-1])
    swept = sweep(jnp.array([0.0, 30.0]), drops)
    np.testing.assert_allclose(swept, [score(0, drops), score(30, drops)], rtol=1e-6)


def test_solving_in_pieces_equals_solving_at_once():
    system, drops, _ = random_scene(0)
    piece = jp.solve(system, drops[60:], "random", "random", key=KEY, first_drop=60)
    np.testing.assert_array_equal(piece.rates, jp.solve(system, drops, "random", "random", key=KEY).rates[60:])


@pytest.mark.parametrize(("num_waveguides", "num_users"), [(4, 4), (2, 5), (5, 2)])
def test_closest_follows_scipys_matching(num_waveguides, num_users):
    system, drops, _ = random_scene(3, 30, num_waveguides, num_users)
    positions = np.asarray(jp.solve(system, drops, "closest", "mrc").positions)
    for users, placed in zip(np.asarray(drops.users), positions, strict=True):
        waveguides, matched = linear_sum_assignment((np.asarray(system.y_m)[:, None] - users[:, 1]) ** 2)
        np.testing.assert_array_equal(placed[waveguides], users[matched, 0])
        assert np.isin(placed, users[:, 0]).all()


def test_a_users_own_objects_plug_in_and_changes_to_them_count():
    @dataclasses.dataclass
    class At:
        x_m: float

        def __call__(self, problem, key):
            return jnp.full(4, self.x_m)

    class OnlyUser:
        user = 0

        def __call__(self, channel, target_rate, key):
            return jnp.zeros_like(channel).at[0, self.user].set(1)

    system, drops, _ = random_scene(0, 5, layout=jp.RandomLayout(0))
    method, beamformer = At(1.0), OnlyUser()
    for index in (1, 2):
        method.x_m, beamformer.user = float(index), index
        solution = jp.solve(system, drops, method, beamformer)
        assert (solution.positions == index).all()
        assert ((solution.rates > 0) == (np.arange(4) == index)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("setting", "dtype"), [({}, "float64"), ({"JAX_ENABLE_X64": "0"}, "float32")])
def test_importing_turns_on_float64_unless_told_otherwise(setting, dtype):
    assert run_python("import jaxpinch, jax; print(jax.numpy.zeros(1).dtype)", **setting) == dtype


def test_one_drop_is_not_padded_to_a_chunk():
    system, drops, _ = random_scene(0, 1, 2, 2)
    calls = []

    def counted(problem, key):
        jax.debug.callback(calls.append, problem.drop.users[0, 0])
        return [1.0, 2.0]

    jp.solve(system, drops, counted, "mrc")
    jax.effects_barrier()
    assert len(calls) == 1


def test_a_large_plan_that_all_drops_share_gives_what_its_copies_give():
    system, drops, positions = random_scene(3, 7, layout=jp.RandomLayout(0))
    centers = np.random.default_rng(0).uniform(0, [30, 20], (70, 2))
    shared, copied = (
        drops.replace_unchecked(obstacles=jp.Cylinders(one, 0.2)) for one in (centers, np.tile(centers, (7, 1, 1)))
    )
    expected = jp.line_of_sight(system, copied, positions)
    assert 0 < expected.mean() < 1
    np.testing.assert_array_equal(jp.line_of_sight(system, shared, positions), expected)
    np.testing.assert_array_equal(jax.jit(jp.line_of_sight)(system, shared, positions), expected)
