"""Polygons and walls against shapely."""

import jax
import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from shapely import affinity

import jaxpinch as jp
from jaxpinch import plots
from tests.support import KEY, links_of, random_scene

pytestmark = pytest.mark.filterwarnings("ignore:.*inside a pillar")

COUNTS = (3, 4, 7, 12, 4)
U_SHAPE = np.array([[10, 6], [20, 6], [20, 14], [18, 14], [18, 8], [12, 8], [12, 14], [10, 14]], float)


def stars(seed):
    """Outlines that are seldom convex, and run either way round."""
    rng = np.random.default_rng(seed)
    points = (
        rng.uniform(0.3, 4, count) * np.exp(2j * np.pi * (np.arange(count) + rng.uniform(0, 0.4, count)) / count)
        for count in COUNTS
    )
    return [np.c_[z.real, z.imag][:: rng.choice([1, -1])] + rng.uniform(0, [30, 20]) for z in points]


@given(st.integers(0, 2**31))
def test_polygons_and_walls_agree_with_shapely(seed):
    outlines, walls = stars(seed), np.random.default_rng(seed).uniform(0, [30, 20], (2, 2, 2))
    system, drops, positions = random_scene(seed, 10, layout=(jp.Polygons(outlines), jp.Walls(*walls.swapaxes(0, 1))))
    shapes = np.array([*map(shapely.Polygon, outlines), *map(shapely.LineString, walls)])
    hits = shapely.intersects(links_of(system, drops, positions)[..., None], shapes)
    np.testing.assert_array_equal(jp.line_of_sight(system, drops, positions), ~hits.any(-1))
    assert not shapely.intersects(shapely.points(np.asarray(drops.users))[..., None], shapes).any()


def test_links_along_edges_through_vertices_and_wholly_inside_agree_with_shapely():
    rng, system = np.random.default_rng(0), jp.System(waveguide_y_m=[6, 7, 8, 14])
    drops = jp.Drops(rng.integers([8, 4], [23, 17], (1000, 4, 2)), jp.Polygons([U_SHAPE]))
    positions = rng.integers(8, 23, (1000, 4))
    hits = shapely.intersects(shapely.make_valid(links_of(system, drops, positions)), shapely.Polygon(U_SHAPE))
    np.testing.assert_array_equal(jp.line_of_sight(system, drops, positions), ~hits)


def test_an_antenna_at_a_wall_is_not_behind_it_and_a_joint_lets_nothing_through():
    walls = jp.Walls([[0, 0], [10, 0], [10, 10]], [[0, 20], [10, 10], [12, 20]])
    drops = jp.Drops([[[5, 3], [20, 10]]], walls)
    assert jp.line_of_sight(jp.System(1), drops, [0]).tolist() == [[[True, False]]]


@pytest.mark.slow
def test_rectangles_have_the_channels_of_boxes_with_heights_and_losses_in_each_drop():
    rng = np.random.default_rng(0)
    centers, sizes, angles = rng.uniform(0, [30, 20], (10, 3, 2)), rng.uniform(1, 7, (3, 2)), rng.uniform(0, 360, 3)
    corners = [
        affinity.rotate(shapely.box(*-s / 2, *s / 2), a).exterior.coords[:4] for s, a in zip(sizes, angles, strict=True)
    ]
    fields = {"heights": rng.uniform(0.5, 3, (10, 3)), "loss_db": [3, 10, np.inf]}
    system, drops, positions = random_scene(0, 10)
    boxes, polygons = (
        drops.replace(obstacles=one, user_heights=1.0)
        for one in (jp.Boxes(centers, sizes, angles, **fields), jp.Polygons(centers[:, :, None] + corners, **fields))
    )
    np.testing.assert_allclose(jp.channel(system, polygons, positions), jp.channel(system, boxes, positions), rtol=1e-9)
    assert polygons[3].obstacles.outlines[1].tolist() == [(centers[3, 1] + corners[1]).tolist()]


def shares_along_a_walk(obstacles, sharpness_per_m):
    """The amplitude that reaches a user who walks behind, into and out of the U."""
    walk = np.linspace([0, 19], [30, 7], 1500)[:, None]
    system = jp.System(1, waveguide_y_m=[2], sharpness_per_m=sharpness_per_m)
    return abs(jp.channel(system, jp.Drops(walk, obstacles), [15]) / jp.channel(system, jp.Drops(walk), [15])).ravel()


@pytest.mark.slow
@pytest.mark.parametrize(
    "obstacles",
    [
        jp.Polygons([U_SHAPE]),
        jp.Polygons([shapely.Point(15, 8).buffer(2, 64).exterior.coords]),
        jp.Polygons([shapely.box(10, 8, 20, 8.001).exterior.coords]),
        jp.Walls([[10, 8]], [[20, 8]]),
    ],
    ids=["not convex", "many vertices", "thin", "wall"],
)
def test_the_smooth_model_is_continuous_and_tends_to_the_exact_one(obstacles):
    exact, sharp, soft = (shares_along_a_walk(obstacles, sharpness) for sharpness in (None, 300.0, 2.0))
    is_far_from_an_edge = np.convolve(exact.round(), np.ones(21), "same") % 21 == 0
    assert 0.1 < exact.mean() < 0.9 and abs(sharp - exact)[is_far_from_an_edge].max() < 1e-3
    assert abs(np.diff(soft)).max() < 0.02 and ((soft > 0.5) == (exact > 0.5)).all()


@pytest.mark.slow
def test_the_gradient_in_the_vertices_agrees_with_differences():
    system, drops, positions = random_scene(1, 10, sharpness_per_m=2.0)
    outlines, direction = stars(1), np.random.default_rng(0).normal(size=(sum(COUNTS), 2))
    users = np.array(drops.users)
    users[0, 0] = positions[0, 0], 2.5  # A link of no length.

    def total(step):
        polygons = jp.Polygons(outlines)
        moved = polygons.replace(vertices=polygons.vertices + step * direction)
        return jp.batch_sumrate(system, jp.Drops(users, moved), positions, "rzf").sum()

    assert jax.jit(jax.grad(total))(0.0) == pytest.approx(float(total(1e-6) - total(-1e-6)) / 2e-6, rel=1e-4)


@pytest.mark.slow
def test_polygons_serve_in_walks_environments_and_pictures(tmp_path):
    layout, system = (jp.Polygons([U_SHAPE]), jp.Walls([[3, 3]], [[3, 17]], heights=1.0)), jp.System(2)
    drops = jp.sample_drops(KEY, system, 8, 2, layout)
    walk = jp.rollout(system, drops, "closest", "mrc", motion=jp.Motion(jp.RandomWaypoint(5.0), 20))
    assert not shapely.contains_xy(shapely.Polygon(U_SHAPE), *np.moveaxis(np.asarray(walk.users), -1, 0)).any()
    assert jp.Env(system, 2, layout, "mrc").reset(KEY)[0][4:20].tolist() == U_SHAPE.ravel().tolist()
    figure = plots.plot_drop(system, drops, [15, 15])
    assert {"Obstacle", "Low obstacle", "Shadow"} <= {text.get_text() for text in figure.axes[0].get_legend().texts}
    plots.save(figure, tmp_path / "drop.png")


@pytest.mark.parametrize(
    ("vertices", "message"),
    [
        ([U_SHAPE, U_SHAPE[:2]], r"outline\[1\] must be at least 3"),
        ([U_SHAPE, np.ones((4, 3))], r"list of \(V, 2\) outlines"),
        ([U_SHAPE * np.nan], "finite"),
        ("walls", r"list of \(V, 2\) outlines"),
    ],
)
def test_bad_outlines_are_refused(vertices, message):
    with pytest.raises(jp.InputError, match=message):
        jp.Polygons(vertices)


def test_heights_are_for_each_outline_and_outlines_can_be_replaced():
    polygons = jp.Polygons([U_SHAPE, U_SHAPE[:3]], heights=2)
    assert polygons.heights.tolist() == [2, 2] and polygons.replace(loss_db=3).counts == (8, 3)
    assert polygons.replace(vertices=[U_SHAPE[:4], U_SHAPE]).counts == (4, 8) and jp.Polygons([]).count == 0
    with pytest.raises(jp.InputError, match=r"heights must have shape \(2,\)"):
        polygons.replace(heights=[1, 2, 3])
