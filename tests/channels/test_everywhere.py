"""Multipath and bands through every method and entry point."""

import jax
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.channels.surroundings import Surroundings
from jaxpinch.placement.methods import resolve_method
from jaxpinch.placement.search.moves import sketched
from jaxpinch.scene.drops import one_drop
from tests.channels.rooms import furnished
from tests.support import KEY, LONE_STUDY, SMALL_METHODS, run_command, run_python

pytestmark = pytest.mark.slow
SYSTEM = jp.System(2, noise_dbm=-90, propagation=jp.Multipath(1), band=jp.Band(400e6, 2))
WALL = jp.Walls([[15, 0]], [[15, 20]], material="plasterboard")
DROPS = jp.sample_drops(KEY, SYSTEM, 3, 2, WALL, user_height_m=1)


@pytest.mark.parametrize(
    "name", ["closest", "gradient", "search", "ddpg", "tdma", "conventional-array", "activation", "bcd-ao"]
)
def test_a_method_reports_what_its_precoders_deliver(name):
    """One for each way of reaching the propagation. The rest have only `Problem.merit` or the discrete table."""
    method = SMALL_METHODS.get(name, name)
    found = jp.solve(SYSTEM, DROPS, method, "rzf" if resolve_method(method).uses_beamformer else "wmmse")
    assert found.precoder.shape == (3, 2, 2, 2) and (found.rates > 0).all() and found.power_w.max() < 1 + 1e-9
    if name not in ("tdma", "conventional-array"):
        channel = np.asarray(jp.channel(SYSTEM, DROPS, found.positions, active=found.active))
        received = abs(channel.mT @ np.asarray(found.precoder)) ** 2
        sinr = received.diagonal(0, -2, -1) / (received[..., ::-1].diagonal(0, -2, -1) + 1e-12 / 2)
        np.testing.assert_allclose(found.rates, np.log2(1 + sinr).mean(axis=1), rtol=1e-6)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("name", ["hall", "warehouse", "office"])
def test_search_is_within_a_bit_of_the_best_known(name):
    system, drops, room = furnished(name)
    best = jp.evaluate(system, drops, room["best_positions_m"]).sum_rate
    np.testing.assert_allclose(best, room["best_known"], atol=0.01)
    assert jp.solve(system, drops).sum_rate.mean() > np.mean(room["best_known"]) - 1


@pytest.mark.parametrize(
    "settings",
    [{"antennas_per_waveguide": 2, "fading": jp.Rician(20)}, {"uncertainty": jp.Uncertainty(0.01, 1e-4, -30)}],
)
def test_search_beats_the_grid_away_from_the_defaults(settings):
    system = SYSTEM.replace(band=None, **settings)
    search, grid = (jp.solve(system, DROPS, name, "rzf").value for name in ("search", "grid"))
    assert search.mean() > grid.mean() - (1 if "uncertainty" in settings else 0)


def test_a_grid_on_a_table_of_gains_moves_as_on_the_rays():
    class Traced(jp.Multipath):
        pass

    tabled, traced = (
        jp.solve(SYSTEM.replace(band=None, fading=jp.Rician(10), propagation=kind(1)), DROPS, "grid", "rzf").positions
        for kind in (jp.Multipath, Traced)
    )
    np.testing.assert_array_equal(tabled, traced)


def test_a_sketch_leaves_a_targets_echo_to_the_rays():
    system, receivers_m = SYSTEM.replace(band=None), np.array([[1.0, 1], [19, 2]])
    drop, bound = one_drop(DROPS.replace(others={"targets": [(12, 7)]})), jp.Localisation(receivers_m)

    @jax.jit
    def echoes(drop):
        exact = jp.Problem(system, drop, jp.WMMSE(), KEY, objective=bound)
        return [
            Surroundings(one.system, one.drop, None).gains_to(receivers_m, "targets")
            for one in (exact, sketched(exact))
        ]

    np.testing.assert_allclose(*echoes(drop), rtol=1e-9)


def test_rollouts_and_environments_score_as_evaluate_does():
    walk = jp.rollout(SYSTEM, DROPS, "closest", "rzf", motion=jp.Motion(steps=3, antenna_speed_m_per_s=1))
    last = jp.evaluate(SYSTEM, DROPS.replace(users=walk.users[:, -1]), walk.solution.positions[:, -1], "rzf")
    np.testing.assert_allclose(walk.solution.rates[:, -1], last.rates, rtol=1e-6)
    env = jp.Env(SYSTEM, beamformer="rzf", drops=DROPS[0])
    step = jax.jit(lambda env: env.step(KEY, env.reset(KEY)[1], np.array([9.0, 21.0])))(env)
    np.testing.assert_allclose(step.info["rates"], jp.evaluate(SYSTEM, DROPS[0], [9, 21], "rzf").rates[0], rtol=1e-6)


def test_devices_share_the_drops():
    code = """
import jax, numpy as np, jaxpinch as jp
system = jp.System(2, propagation=jp.Multipath(1))
drops = jp.sample_drops(jax.random.key(0), system, 6, 2, jp.RandomLayout())
def rates(drops): return jp.batch_sumrate(system, drops, np.array([9.0, 21.0]), "rzf")
spec, mesh = jax.sharding.PartitionSpec("drops"), jax.sharding.Mesh(jax.devices(), ("drops",))
np.testing.assert_allclose(jax.jit(jax.shard_map(rates, mesh=mesh, in_specs=spec, out_specs=spec))(drops), rates(drops))
np.testing.assert_allclose(rates(drops)[:1], rates(drops[0]))
print(jax.device_count())"""
    assert run_python(code, JAX_NUM_CPU_DEVICES="2") == "2"


def test_float32_has_the_same_paths():
    def powers():
        system = jp.System(2, propagation=jp.Multipath())
        drops = jp.Drops([[[5.3, 4.1], [22.2, 17]]], jp.Boxes([[12, 9]], [2, 3], 30, heights=1.5, material="wood"), 1)
        return (abs(np.asarray(jp.paths(system, drops, [0, 17.3]).amplitude)) ** 2).sum(-1)

    exact = powers()
    with jax.enable_x64(False):
        np.testing.assert_allclose(powers(), exact, rtol=1e-3)


def test_a_map_adds_the_paths_in_power():
    system = SYSTEM.replace(band=None)
    found = jp.coverage(system, DROPS, [9, 21], resolution=4)
    here = jp.Drops([[[found.x_m[2], found.y_m[1]]]], WALL, 1)
    power = (abs(jp.paths(system, here, [9, 21]).amplitude) ** 2).sum()
    assert found.rate[1, 2] == pytest.approx(float(np.log2(1 + power * system.transmit_snr)))
    assert (jp.coverage(system, DROPS, resolution=4).rate > found.rate - 0.1).all()


def test_a_design_gains_on_drops_that_it_has_not_seen():
    system = jp.System(1, noise_dbm=-60, waveguide_y_m=[1.0], propagation=jp.Multipath(1))
    seen, unseen = (
        jp.sample_drops(jax.random.key(seed), system, 64, 1, region=jp.Disc((15, 16), 3)) for seed in (1, 2)
    )
    before, after = (
        jp.solve(one, unseen, "closest", "mrc")
        for one in (system, jp.design_waveguides(system, seen, beamformer="mrc", rounds=4))
    )
    assert after.sum_rate.mean() > before.sum_rate.mean() + 1


def test_a_scenario_names_its_propagation_and_materials(tmp_path):
    (tmp_path / "plan.csv").write_text(
        "polygon,x,y,Material,Material thickness (mm)\na,15,0,Plasterboard,50\na,15,20,,\n"
    )
    (tmp_path / "room.toml").write_text(
        'drops = 8\nnum_users = 1\nobstacles = "plan.csv"\nmethods = ["closest"]\nbeamformer = "mrc"\n'
        "[system]\nnum_waveguides = 1\nband = { width_hz = 4e8, subcarriers = 2 }\n"
        'propagation = { ceiling = "none", floor = { name = "marble", thickness_m = 0.03 } }\n'
        '[sweep]\n"propagation.reflections" = [0, 1]\n'
    )
    run_command("run", tmp_path / "room.toml", "--out", tmp_path / "r.nc", "--workers", 1)
    room = jp.Multipath(1, ceiling=None, floor=jp.Material("marble", thickness_m=0.03))
    system = jp.System(1, propagation=room, band=jp.Band(4e8, 2))
    drops = jp.sample_drops(KEY, system, 8, 1, WALL.replace(material=jp.Material("plasterboard", thickness_m=0.05)))
    with jp.load_results(tmp_path / "r.nc") as results:
        np.testing.assert_allclose(
            results.sum_rate.sel(reflections=1)[0], jp.solve(system, drops, "closest", "mrc").sum_rate
        )
    both = jp.run_study(LONE_STUDY | {"sweep": {"propagation": ["line-of-sight", "multipath"]}})
    assert both.sum_rate[0] != both.sum_rate[1]


def test_plots_draw_each_path():
    found = jp.paths(SYSTEM, DROPS[0], [9, 21])
    rays, profile = (plot(SYSTEM, DROPS, [9, 21], 1, 0) for plot in (plots.plot_rays, plots.plot_delay_profile))
    delays_ns = profile.axes[0].lines[0].get_xdata()
    assert len(rays.axes[0].collections[-1].get_segments()) == len(delays_ns) > 4
    assert delays_ns[0] == pytest.approx(float(found.length_m[0, 1, 0, 0]) / 0.3)
