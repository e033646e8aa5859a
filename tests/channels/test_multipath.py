"""Multipath's channels, against stored references, closed forms, symmetries and differences."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxpinch as jp
from benchmarks.ray_tracers import differt_gains
from tests.channels.rooms import between, build, load
from tests.support import KEY, slow

WOOD, GLASS = jp.Material("wood"), jp.Material("glass")
OPEN_AIR = {"floor": None, "ceiling": None, "walls": None}


def air_gains(system, obstacles, antennas, users):
    """(antennas, users), over the amplitude in free space."""
    lengths_m = np.linalg.norm(np.array(antennas)[:, None] - np.array(users), axis=-1)
    return (
        np.asarray(jp.channel(*between(system, obstacles, antennas, users)))[0]
        * 4
        * np.pi
        * lengths_m
        / system.wavelength_m
    )


def links_of_case(name):
    case = load(name)
    system, obstacles = build(case["scene"], case["settings"]["max_depth"])
    return case["links"], between(system, obstacles, *([link[end] for link in case["links"]] for end in ("tx", "rx")))


@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("floor_only", 1e-8),
        ("low_obstacle_order2", 1e-8),
        *(slow(f"empty_room_order{order}", 1e-8) for order in (1, 2, 3)),
        slow("l_room_order3", 1e-8),
        slow("pillars_order2", 1e-4),  # The reference's pillars let nothing through.
    ],
)
def test_channels_match_the_references(name, tolerance):
    links, arguments = links_of_case(name)
    for gain, link in zip(np.asarray(jp.channel(*arguments))[0].diagonal(), links, strict=True):
        assert abs(gain - complex(*link["h"])) < tolerance * link["free_space_amplitude"]
        assert abs(gain - complex(*link["h_sionna"])) < 5e-3 * link["free_space_amplitude"]


@pytest.mark.slow
def test_paths_through_walls_match_the_reference_and_add_up_to_the_channel():
    links, (system, drops, positions) = links_of_case("wall_transmission_depth3")
    found = jax.tree.map(lambda leaf: np.asarray(leaf)[0], jp.paths(system, drops, positions))
    assert found.num_paths.max() > 64
    for index, link in enumerate(links):
        for path in link["paths"]:
            is_as_long = abs(found.length_m[index, index] - path["length_m"]) < 1e-10
            assert (
                abs(found.amplitude[index, index][is_as_long] - complex(*path["a"])).min()
                < 1e-8 * link["free_space_amplitude"]
            )
    np.testing.assert_allclose(np.linalg.norm(np.diff(found.points_m, axis=-2), axis=-1).sum(-1), found.length_m)
    summed = (found.amplitude * np.exp(-2j * np.pi * found.length_m / system.wavelength_m)).sum(-1)
    np.testing.assert_allclose(summed, jp.channel(system, drops, positions)[0], rtol=1e-8)


@pytest.mark.slow
def test_paths_that_have_no_room_are_never_dropped_in_silence():
    _, arguments = links_of_case("empty_room_order1")
    with pytest.raises(jp.InputError, match="a link has 7 paths"):
        jp.paths(*arguments, most=5)
    assert np.isnan(jax.jit(lambda x: jp.paths(*arguments[:2], x, most=5))(arguments[2]).amplitude).all()


def test_the_direct_path_is_line_of_sights_only_one():
    system, drops = jp.System(1), jp.Drops([[[3, 14], [20, 10]]], jp.Cylinders([[10, 10]], 1))
    found = jp.paths(system, drops, [0])
    assert found.num_paths.tolist() == [[[1, 0]]] and found.length_m[0, 0, 0, 0] == pytest.approx((25 + 6.25) ** 0.5)


def random_ends(seed, count=6):
    points_m = np.random.default_rng(seed).uniform([1, 1], [29, 19], (2, count, 2))
    return (np.c_[xy, np.full(count, z_m)] for xy, z_m in zip(points_m, (2.5, 0.5), strict=True))


@pytest.mark.slow
def test_a_link_is_the_same_in_both_directions():
    # Antennas must be above users, so the room is turned upside down too.
    obstacles = (
        jp.Boxes([[8, 8], [20, 12]], [4, 3], [20, 75], material=WOOD),
        jp.Cylinders([[15, 5]], 1.2, material=GLASS),
        jp.Walls([[12, 9], [25, 2]], [[16, 19], [27, 9]], material="plasterboard"),
    )
    system, (antennas, users) = jp.System(propagation=jp.Multipath(3, ceiling_m=3)), random_ends(1)
    with warnings.catch_warnings(action="ignore", category=jp.InputWarning):
        there = air_gains(system, obstacles, antennas, users)
        back = air_gains(system, obstacles, *(ends * [1, 1, -1] + [0, 0, 3] for ends in (users, antennas)))
    np.testing.assert_allclose(there, back.T, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("angle_deg", "shift_m"), [(0, 0), (90, 0), (33, -7 + 2j), (200, 5e5 + 5e6j)])
def test_a_scene_is_the_same_turned_moved_and_in_pieces(angle_deg, shift_m):
    def gains(in_pieces, angle_deg, shift_m):
        def moved(points):
            spots = np.array(points) * np.exp(1j * np.radians(angle_deg)) + shift_m
            return np.stack([spots.real, spots.imag], axis=-1)

        corners = [0, 5, 10, 10 + 4j, 10 + 8j, 5 + 8j, 8j, 4j, 0] if in_pieces else [0, 10, 10 + 8j, 8j, 0]
        screen = [5 + 2.13j, 5 + 4j, 5 + 5.87j, 5 + 4j] if in_pieces else [5 + 2.13j, 5 + 5.87j]
        centers, size = ([7.51 + 6.53j, 8.51 + 6.53j], [1, 1]) if in_pieces else ([8.01 + 6.53j], [2, 1])
        obstacles = (
            jp.Walls(moved(corners[:-1]), moved(corners[1:])),
            jp.Walls(moved(screen[:-1]), moved(screen[1:]), material=GLASS),
            jp.Boxes(moved(centers), size, angle_deg, heights=1.57, material=WOOD),
        )
        corner_m = (np.real(shift_m) - 20, np.imag(shift_m) - 20)
        system = jp.System(length_m=40, width_m=40, origin_m=corner_m, propagation=jp.Multipath(walls=None))
        # Some of these links run through joints and into corners, and one straight down.
        antennas, users = moved([3 + 4j, 2 + 2j, 6.1 + 6.3j]), moved([7 + 4j, 3 + 4j, 1 + 1j, 9.6 + 6.6j])
        return air_gains(system, obstacles, np.c_[antennas, [2.5] * 3], np.c_[users, [0.5] * 4])

    np.testing.assert_allclose(gains(True, angle_deg, shift_m), gains(False, 0, 0), atol=1e-5)


@pytest.mark.slow
def test_walls_drawn_on_the_rooms_own_count_once_and_ends_may_lie_on_its_surfaces():
    system, ring = jp.System(propagation=jp.Multipath()), [[0, 0], [30, 0], [30, 20], [0, 20], [0, 0]]
    antennas, users = random_ends(2, 2)
    drawn = air_gains(system, jp.Walls(ring[:-1], ring[1:]), antennas, users)
    np.testing.assert_allclose(drawn, air_gains(system, None, antennas, users), atol=1e-8)
    on, near = (
        air_gains(system, None, [[gap, 5, 2.5], [30 - gap, 9, 2.5]], [[9, 7, gap], [20, 3, gap]]) for gap in (0, 1e-9)
    )
    np.testing.assert_allclose(on, near, atol=1e-4)


@pytest.mark.slow
def test_a_solid_costs_one_slab_and_a_loss_or_an_own_shape_only_weakens():
    class Discs(jp.Obstacles):
        def clearance_m(self, start, end):
            return jp.Cylinders.unchecked(centers=self.centers, radii=1.0).clearance_m(start, end)

    def through(obstacle, **settings):
        system = jp.System(propagation=jp.Multipath(**OPEN_AIR | settings))
        return air_gains(system, obstacle, [[5, 9, 2.5]], [[15, 11, 1]])[0, 0]

    sheet, clear = through(jp.Walls([[10, 5]], [[10, 15]], material=WOOD)), through(None)
    assert 0.1 < abs(sheet) < 0.9 and through(jp.Boxes([[10, 10]], [2, 9], material=WOOD)) == pytest.approx(sheet)
    for weak in (jp.Cylinders([[10, 10]], 1, loss_db=20), Discs([[10, 10]], loss_db=20)):
        assert through(weak) == pytest.approx(clear / 10)
    assert through(jp.Boxes([[10, 10]], [2, 2]), obstacles=None) == 0


def test_a_metal_pillar_reflects_as_the_exact_series_does():
    system = jp.System(propagation=jp.Multipath(1, obstacles="metal", **OPEN_AIR))
    radius_m, source_m, range_m, angles = 0.5, 4.0, 3.0, np.radians([5, 30, 60, 90, 105])  # The shadow begins at 163°.
    users = np.c_[15 + range_m * np.cos(angles), 10 + range_m * np.sin(angles), np.full(5, 2.499)]
    found = jp.paths(*between(system, jp.Cylinders([[15, 10]], radius_m), [[15 + source_m, 10, 2.5]], users))
    length_m, amplitude = (np.asarray(field)[0, 0, :, 1] for field in found[:2])

    # A line source beside a conducting cylinder. Over a direct wave as long, it has the same ratio as a point source.
    k, n, hankel = 2 * np.pi / system.wavelength_m, np.arange(-360, 361)[:, None], scipy.special.hankel2
    terms = (
        scipy.special.jv(n, k * radius_m) / hankel(n, k * radius_m) * hankel(n, k * source_m) * hankel(n, k * range_m)
    )
    exact = -(terms * np.exp(1j * n * angles)).sum(axis=0) / hankel(0, k * length_m)
    np.testing.assert_allclose(amplitude * 4 * np.pi * length_m / system.wavelength_m, exact, rtol=0.02)


@pytest.mark.slow
def test_gradients_match_differences():
    def total(numbers):
        own = jp.Material(permittivity=numbers[0], conductivity_s_per_m=numbers[1], thickness_m=numbers[2])
        guides = jp.Waveguides([[1, numbers[3]], [1, 15]], [[29, 6], [29, 15]])
        system = jp.System(waveguides=guides, noise_dbm=-90, propagation=jp.Multipath(floor=own, ceiling_m=numbers[4]))
        obstacles = (
            jp.Walls([[14, 2]], [[numbers[8], 18]], material=own),
            jp.Cylinders([[8, 11]], 1, heights=2, material=WOOD),
        )
        drops = jp.Drops(jnp.array([[[numbers[5], 9.1], [6.2, 16.3]], [[22, 4], [3, 9]]]), obstacles, numbers[6])
        return jp.batch_sumrate(system, drops, jnp.array([numbers[7], 20.3]), "rzf").sum()

    numbers, step = np.array([3.0, 0.1, 0.02, 4.0, 3.0, 21.4, 1.0, 9.7, 15.0]), 1e-7
    differences = [(total(numbers + step * one) - total(numbers - step * one)) / (2 * step) for one in np.eye(9)]
    assert np.abs(differences).min() > 1e-3
    np.testing.assert_allclose(jax.grad(total)(numbers), differences, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_gradients_are_finite_at_edges_in_solids_and_straight_down():
    obstacles = (jp.Cylinders([[10, 10]], 1), jp.Boxes([[20, 10]], [2, 2], material="metal"))
    system, drops = jp.System(1, propagation=jp.Multipath()), jp.Drops([[[5, 10], [25, 11]]] * 7, obstacles)
    slopes = jax.grad(lambda x: jp.batch_sumrate(system, drops, x, "rzf").sum())(
        jnp.array([0, 5, 9, 10, 19, 20, 30.0])[:, None]
    )
    assert np.isfinite(slopes).all() and slopes[1] != 0


@pytest.mark.older_jax
@pytest.mark.slow
def test_a_random_scene_matches_differt():
    pytest.importorskip("differt")
    rng, scene = np.random.default_rng(5), load("pillars_order2")["scene"]
    for prism in scene["prisms"]:
        corners = rng.uniform(4, 26) + 1j * rng.uniform(6, 14) + np.exp(1j * rng.uniform(0, 7)) * 1j ** np.arange(4)
        prism["outline"] = np.c_[corners.real, corners.imag].tolist()
    antennas, user = np.linspace([2.1, 2.3, 3], [27.7, 3.1, 3], 24), [14.3, 17.9, 1.1]
    system, obstacles = build(scene, 2)
    ours, theirs = (
        np.ravel(jp.channel(*between(system, obstacles, antennas, [user]))),
        differt_gains(scene, user, antennas, 2)(),
    )
    assert np.linalg.norm(ours - theirs) < 5e-3 * np.linalg.norm(ours)  # Its float32 phases are good to a milliradian.


def test_materials_follow_the_frequency_within_their_range():
    assert jp.Material("Concrete").at(28e9) == pytest.approx((5.24, 0.6260499535669882))
    assert jp.Material("medium dry ground").at(10e9) == pytest.approx((15 * 10**-0.1, 0.035 * 10**1.63))
    with pytest.raises(jp.InputError, match="'brick' from 1 to 40 or 110 to 330 GHz, got 60"):
        jp.channel(jp.System(1, carrier_hz=60e9, propagation=jp.Multipath(walls="brick")), jp.Drops([[[5, 5]]]), [1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jp.Material("concret"), "Did you mean 'concrete'"),
        (lambda: jp.Material("wood", permittivity=3), "of its own"),
        (lambda: jp.Material(permittivity=3), "and a thickness_m"),
        (lambda: jp.Walls([[0, 0]], [[1, 1]], material=3), "must be a jaxpinch.Material"),
        (lambda: jp.System(propagation="multipath"), "instance of a jaxpinch.Propagation"),
        (lambda: jp.System(band=jp.Band(60e9)), "lowest frequency"),
        (lambda: jp.Env(jp.System(propagation=jp.Multipath(ceiling_m=2))), "ceiling is above"),
        (
            lambda: jp.Env(jp.System(propagation=jp.Multipath(3)), layout=jp.RandomLayout(300, 0.1)),
            "lower reflections to 2",
        ),
        (
            lambda: jp.upper_bound(jp.System(propagation=jp.Multipath()), jp.Drops([[[5, 5]]])),
            "does not cover Multipath",
        ),
        (
            lambda: jp.upper_bound(jp.System(band=jp.Band(1e8)), jp.Drops([[[5, 5]]])),
            "does not cover a system with a band",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(make, message):
    with pytest.raises(jp.InputError, match=message):
        make()


def test_a_material_changes_nothing_in_line_of_sight_or_in_observations():
    def room(material):
        env = jp.Env(jp.System(1), 2, lambda system, key: jp.Boxes([[9, 9]], [2, 9], material=material), "mrc")
        drops = jp.sample_drops(KEY, env.system, 5, 2, env.layout)[1:4]
        return env.reset(KEY)[0], jp.channel(env.system, drops, [3])

    jax.tree.map(np.testing.assert_array_equal, room(WOOD), room(None))
