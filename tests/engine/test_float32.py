"""With float64 off, precoders are right on the channel that float64 gives for the same inputs."""

import contextlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpinch as jp
from tests.support import KEY, as_on_a_gpu, delivered_rates, random_scene, slow

pytestmark = pytest.mark.filterwarnings("error:Explicitly requested dtype", "ignore:.*inside a pillar")
# None of these numbers is a float32.
ODD = {"carrier_hz": 37.3e9, "height_m": 2.7, "refractive_index": 1.44, "speed_of_light_m_per_s": 299_792_458}
ODD |= {"width_m": 20.3, "origin_m": (-0.1, -0.2), "length_m": 30.1}


class Steep(jp.Propagation):
    def gains(self, links):
        return jp.LineOfSight().gains(links) * jnp.interp(links.length_m, np.array([0, 40]), np.array([1, 0.5]))


def pillars():
    return jp.Cylinders([[10, 7], [20, 13]], 1.0)


def furniture():
    walls = jp.Walls([[5, 3], [5, 9]], [[5, 9], [5, 14]], loss_db=6.0)
    boxes = jp.Boxes([[15, 6]], [[3, 2]], angles_deg=30.0, heights=2.0, loss_db=9.0)
    return walls, boxes, jp.Polygons([[(22, 12), (26, 12), (24, 16)]], loss_db=12.0), pillars()


def exactly_float32(values):
    return values.astype(np.float32).astype(float)


def inputs(system, count, num_users):
    rng = np.random.default_rng(0)
    positions = rng.uniform(0, 14, (count, *system.position_shape)) + 15 * np.arange(system.antennas_per_waveguide)
    return exactly_float32(rng.uniform(0, [29, 19], (count, num_users, 2))), exactly_float32(positions)


@pytest.mark.parametrize(
    ("settings", "obstacles", "beamformer", "count"),
    [
        ({"num_waveguides": 3, **ODD}, pillars, "rzf", 200),
        slow({}, pillars, "wmmse", 20_000),
        slow({"num_waveguides": 8, **ODD}, pillars, "wmmse", 1000),
        slow({"num_waveguides": 3, "antennas_per_waveguide": 2, "band": jp.Band(4e8, 3)}, furniture, "zf", 200),
        slow({"num_waveguides": 3, "propagation": jp.Multipath(1), **ODD}, furniture, "rzf", 100),
        slow({"num_waveguides": 3, "propagation": Steep()}, pillars, "rzf", 200),
    ],
)
def test_precoders_lose_little_on_the_true_channel(settings, obstacles, beamformer, count, request):
    if beamformer == "wmmse" and not settings:
        request.getfixturevalue("optimised")
    system = jp.System(**settings)
    users, positions = inputs(system, count, size := system.num_waveguides)
    drops = jp.Drops(users, obstacles(), 1.0)
    exact, channel = jp.evaluate(system, drops, positions, beamformer), np.asarray(jp.channel(system, drops, positions))
    with jax.enable_x64(False):
        rough = jax.device_get(jp.evaluate(system, jp.Drops(users, obstacles(), 1.0), positions, beamformer))
    assert rough.precoder.dtype == np.complex64
    noise_w = 1e-15 / (1 if system.band is None else system.band.subcarriers)
    delivered = delivered_rates(channel.reshape(-1, size, size), rough.precoder.reshape(-1, size, size), noise_w).sum(1)
    assert delivered.mean() == pytest.approx(exact.sum_rate.mean().item(), abs=0.2)
    assert rough.sum_rate.mean() == pytest.approx(delivered.mean(), abs=0.01)
    assert rough.feasible.mean() == pytest.approx(exact.feasible.mean().item(), abs=0.002)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("size", "path"), [(4, contextlib.nullcontext), (8, as_on_a_gpu), (13, contextlib.nullcontext)]
)
def test_precoders_lose_little_where_the_rank_is_lost(size, path):
    system, drops, positions = random_scene(1, 500, size, size, layout=jp.RandomLayout(8, 2.0))
    channel, twenty = np.asarray(jp.channel(system, drops, positions)), jp.WMMSE(20, qos=False)
    with path(), jax.enable_x64(False):
        rough = np.asarray(jp.precode(channel, 1.0, 1e-15, twenty))
    exact = jp.batch_sumrate(system, drops, positions, twenty).mean().item()
    assert delivered_rates(channel, rough, 1e-15).sum(1).mean() > exact - 0.05


@pytest.mark.older_jax
def test_a_system_keeps_its_digits_through_a_callers_jit_and_vmap():
    system = jp.System(2, **ODD)
    users, positions = inputs(system, 8, 2)
    exact = np.asarray(jp.channel(system, jp.Drops(users), positions))
    with jax.enable_x64(False):

        def at(system, power_dbm):
            return jp.channel(system.replace(power_dbm=power_dbm), jp.Drops(users), positions)

        rough = np.asarray(jax.jit(jax.vmap(at, (None, 0)))(system, np.array([0.0, 10.0])))
    np.testing.assert_allclose(rough, [exact, exact], rtol=1e-6)


def test_a_lone_users_gradient_is_the_slope_of_its_path_loss():
    with jax.enable_x64(False):
        slope = jax.grad(lambda x: jp.batch_sumrate(jp.System(1), jp.Drops([[[26, 3]]]), x, "mrc")[0])(
            jnp.full(1, 20.0)
        )
    assert slope.item() == pytest.approx(2 * 6 / (6**2 + 7**2 + 2.5**2) / np.log(2), abs=1e-3)


class Drawn(jp.Propagation):
    is_random = True

    def gains(self, links):
        draws = jax.random.uniform(jax.random.wrap_key_data(links.site.drop.key), links.shape)
        return jp.LineOfSight().gains(links) * draws


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [{"fading": jp.Rician(), "blockage": jp.StochasticBlockage(0.02)}, {"propagation": Drawn()}]
)
def test_a_search_ranks_by_the_draws_that_it_is_scored_on(settings):
    from jaxpinch.channels.feeds import placed
    from jaxpinch.channels.gains import link_gains
    from jaxpinch.scene.drops import one_drop

    with jax.enable_x64(False):
        system, drops, positions = random_scene(0, 1, 3, 3, **settings)
        ranked = link_gains(system, one_drop(drops), placed(system, jnp.asarray(positions[0]))).T
        np.testing.assert_allclose(jp.channel(system, drops, positions)[0], ranked, rtol=0.02)


@pytest.mark.parametrize("size", [4, slow(9)])
def test_it_stays_finite_where_rounding_swamps_the_noise(size):
    system, drops, positions = random_scene(2, 500, size, size, layout=jp.RandomLayout(8, 2.0))
    channel = np.asarray(jp.channel(system, drops, positions))
    with jax.enable_x64(False):
        for noise_w in (1e-15, 1e-18, 1e-21):
            chex.assert_tree_all_finite(jp.precode(channel, 1.0, noise_w, "rzf"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "beamformer"),
    [("search", "rzf"), ("discrete-search", "wmmse"), ("bcd-ao", "wmmse"), ("conventional-array", "rzf")],
)
def test_the_methods_hold_up(method, beamformer):
    def mean():
        system, drops = jp.System(3), jp.Drops(users, jp.Cylinders([[10, 7], [20, 13]], 2.0))
        return jp.solve(system, drops, method, beamformer, key=KEY).sum_rate.mean().item()

    users = np.random.default_rng(0).uniform(0, [30, 20], (128 if "search" in method else 512, 3, 2))
    exact = mean()
    with jax.enable_x64(False):
        assert mean() == pytest.approx(exact, rel=0.01)
