"""Buildings from drawings with the traits of architects' plans."""

import itertools
import warnings

import ezdxf
import jax
import numpy as np
import pytest
import shapely

import jaxpinch as jp
from jaxpinch.plans.naming import material_named, role_of
from jaxpinch.scene.footprints import footprints
from jaxpinch.study.setups import first_setup
from tests.support import run_command

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(materials were guessed|took the layers):jaxpinch.errors.InputWarning"
)

OUTLINE = shapely.Polygon([(0, 0), (20, 0), (20, 6), (8, 6), (8, 14), (0, 14)])
OPENINGS = shapely.union_all([shapely.box(12, -1, 14, 1), shapely.box(-1, 9, 1, 10), shapely.box(7, 2, 9, 3)])
WALLS = (
    OUTLINE.difference(OUTLINE.buffer(-0.3, join_style="mitre")).union(shapely.box(7.7, 0, 8, 6)).difference(OPENINGS)
)


def house(unit_m=1.0, code=6, turn_deg=0, copies=1, layer="A-WALL", **attributes):
    """An L-shaped house whose walls are loose pairs of lines, with gaps for two doors and a window."""
    drawing = ezdxf.new("R2010", units=code)
    space = drawing.modelspace()
    for copy in range(copies):
        walls = shapely.affinity.translate(shapely.affinity.rotate(WALLS, turn_deg, (0, 0)), 40 * copy)
        for ring in shapely.get_parts(walls.boundary):
            points = shapely.get_coordinates(ring) / unit_m
            for start, end in itertools.pairwise(points):
                space.add_line(start, end, dxfattribs={"layer": layer} | attributes)
    return drawing


@pytest.fixture
def save(tmp_path):
    def saved(drawing):
        drawing.saveas(tmp_path / "plan.dxf")
        return tmp_path / "plan.dxf"

    return saved


def solid_of(obstacles):
    return shapely.union_all([shapely.Polygon(one.corners) for one in footprints(obstacles) if len(one.corners) > 2])


@pytest.mark.parametrize("turn_deg", [0, 27])
def test_two_lines_are_one_wall_and_users_are_indoors_and_out_of_it(save, turn_deg):
    plan = jp.load_plan(save(house(1e-3, 4, turn_deg)))
    outline, walls = (shapely.affinity.rotate(one, turn_deg, (0, 0)) for one in (OUTLINE, WALLS))
    assert solid_of(plan.obstacles).symmetric_difference(walls).area < 0.01 * walls.area
    assert all(
        isinstance(group, jp.Polygons)
        for group in jax.tree.leaves(plan.obstacles, lambda x: isinstance(x, jp.Obstacles))
    )
    free = outline.difference(walls)
    assert free.buffer(0.01).covers(plan.indoors.geometry) and plan.indoors.area_m2 > 0.96 * free.area
    assert plan.materials["A-WALL"] == ({"name": "concrete", "thickness_m": 0.3}, "guessed")
    np.testing.assert_allclose([*plan.origin_m, *np.add(plan.origin_m, plan.size_m)], outline.bounds, atol=0.01)


def test_a_walls_loss_counts_once(save):
    plan = jp.load_plan(save(house()), {"A-WALL": {"loss": 10}})
    system = plan.system(1, propagation=None, waveguide_y_m=[5])
    through, clear = (jp.channel(system, jp.Drops([[[12, 5]]], obstacles), [4]) for obstacles in (plan.obstacles, None))
    assert abs(through / clear).item() ** 2 == pytest.approx(0.1)


def test_layers_are_chosen_by_their_names_and_the_choice_is_told(save):
    drawing = house(layer="xref$0$A-WALL")
    for layer in ("A-FLOR-PATT", "A-WALL-PATT", "Möbel", "Notizen 2"):
        drawing.modelspace().add_line((1, 1), (5, 12), dxfattribs={"layer": layer})
    drawing.modelspace().add_circle((4, 4), 0.2, dxfattribs={"layer": "S-COLS"})
    with pytest.warns(jp.InputWarning) as said:
        plan = jp.load_plan(save(drawing), materials={"s-cols": "metal"})
    assert "and left A-FLOR-PATT, Möbel, Notizen 2" in str(said[0].message)
    assert plan.materials["S-COLS"] == ("metal", "given") and not plan.indoors.contains([4, 4])
    assert plan.indoors.contains([3, 6.5])


@pytest.mark.parametrize(
    "name, role",
    [
        ("Wände", "wall"),
        ("MURS_PORTEURS", "wall"),
        ("墙体", "wall"),
        ("A-GLAZ", "glass"),
        ("Stützen", "column"),
        ("A-WALL-IDEN", "other"),
        ("Türen", "door"),
        ("Colour", None),
        ("Indoor walls", "wall"),
        ("Walls 1st floor", "wall"),
        ("Stair walls", "wall"),
        ("Walls & doors", "wall"),
        ("Outdoor columns", "column"),
        ("Racks ground floor", "fixture"),
        ("Wall lights", "other"),
        ("A-WALL-ELEV", "other"),
        ("A-WALL-PATT", "fill"),
    ],
)
def test_what_layers_names_mean(name, role):
    assert role_of(name) == role


@pytest.mark.parametrize(
    "name, material",
    [("Metal - Stud Layer", "plasterboard"), ("Stahlbeton", "concrete"), ("Plywood", "plywood"), ("Air", None)],
)
def test_what_materials_names_mean(name, material):
    assert material_named(name) == material


@pytest.mark.parametrize(
    "unit_m, code, meant", [(0.0254, 4, "in"), (1, 1, "m"), (1e-3, 1, "mm"), (1e-3, 6, "mm"), (0.01, 0, "cm")]
)
def test_a_wrong_unit_brings_the_right_one(save, unit_m, code, meant):
    with (
        warnings.catch_warnings(),
        pytest.raises((jp.InputError, jp.InputWarning), match=f"With units='{meant}' it would be 20 m"),
    ):
        warnings.filterwarnings("error", ".*measures")
        jp.load_plan(save(house(unit_m, code)))


def test_several_plans_are_refused_and_a_window_picks_one(save):
    with pytest.raises(jp.InputError, match=r"2 plans.*\(\(3900, -100\), \(6100, 1500\)\).*one site"):
        jp.load_scenario({"plan": (path := save(house(0.01, 5, copies=2)))})
    assert jp.load_plan(path, window=((-100, -100), (6100, 1500))).size_m == (60, 14)
    plan = jp.load_plan(path, window=((3900, -100), (6100, 1500)))
    assert (plan.origin_m, plan.size_m) == ((40, 0), (20, 14))
    with pytest.raises(jp.InputError, match="window holds no walls"):
        jp.load_plan(path, window=((-9, -9), (-5, -5)))


def rooms(boxes, code=6, layer="Walls"):
    drawing = ezdxf.new(units=code)
    for box in boxes:
        drawing.modelspace().add_lwpolyline(shapely.box(*box).exterior.coords, dxfattribs={"layer": layer})
    return drawing


@pytest.mark.parametrize("gap_m", [2, 4, 9])
def test_plans_that_lie_close_are_refused_unless_something_joins_them(save, gap_m):
    drawing = rooms([(0, 0, 20, 12), (20 + gap_m, 0, 40 + gap_m, 12)])
    with pytest.raises(jp.InputError, match="2 plans"):
        jp.load_plan(save(drawing))
    for y_m in (4, 7):
        drawing.modelspace().add_line((20, y_m), (20 + gap_m, y_m), dxfattribs={"layer": "Doors"})
    assert jp.load_plan(save(drawing)).size_m == (40 + gap_m, 12)


def test_a_scale_at_which_rooms_fuse_is_refused_and_a_number_mends_it(save):
    path = save(rooms([(0, 0, 8, 3), *((n / 2, 0, (n + 1) / 2, 1.8) for n in range(16))]))
    with pytest.raises(jp.InputError, match=r"would be solid wall.*units='10' it would be 80 m × 30 m"):
        jp.load_scenario({"plan": path})
    assert jp.load_plan(path, units="10").indoors.area_m2 > 0.95 * 80 * 30


@pytest.mark.parametrize("columns, rows", [(7, 1), (3, 3)])
def test_the_advice_for_a_sheet_of_plans_offers_the_right_unit(save, columns, rows):
    corners = itertools.product(range(0, 120 * columns, 120), range(0, 90 * rows, 90))
    path = save(rooms([(x + n, y, x + n + 6, y + 70) for x, y in corners for n in range(0, 90, 6)], code=4))
    with pytest.raises(jp.InputError, match="units='m' it would be"):
        jp.load_plan(path)


def test_the_limit_on_shapes_counts_those_in_the_window(save):
    drawing = house()
    drawing.blocks.new("POSTS").add_circle((0, 0), 0.1)
    drawing.modelspace().add_blockref("POSTS", (100, 0), {"layer": "S-COLS"}).grid((3, 40), (1, 1))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxpinch.plans.drawings.items.MAX_OBSTACLES", 100)
        path = save(drawing)
        assert jp.load_plan(path, window=((-1, -1), (21, 15))).size_m == (20, 14)
        for window in (None, ((-1, -1), (200, 15))):
            with pytest.raises(jp.InputError, match="more shapes than the limit of 100"):
                jp.load_plan(path, window=window)


@pytest.mark.filterwarnings("ignore:.*skipped 1 on the hidden layer")
@pytest.mark.parametrize("layers", [None, ["A-WALL"]])
def test_a_block_on_a_frozen_layer_is_hidden(save, layers):
    clean, drawing = jp.load_plan(save(house())), house()
    drawing.layers.add("OPTION").freeze()
    drawing.blocks.new("OLD").add_line((4, 0), (4, 14), dxfattribs={"layer": "A-WALL"})
    drawing.modelspace().add_blockref("OLD", (0, 0), {"layer": "OPTION"})
    assert jp.load_plan(save(drawing), layers).obstacles == clean.obstacles


@pytest.mark.parametrize("layer", ["A-WALL", "A-WALL-PATT"])
def test_a_wall_may_be_a_hatch_and_a_hatched_floor_is_none(save, layer):
    drawing, ring = house(), shapely.Point(4, 10).buffer(2, 64).difference(shapely.Point(4, 10).buffer(1.8, 64))
    for polygons in (shapely.get_parts(WALLS), [shapely.box(8, 0.3, 19.7, 5.7)]):
        hatch = drawing.modelspace().add_hatch(dxfattribs={"layer": "A-WALL-PATT"})
        for polygon in polygons:
            hatch.paths.add_polyline_path(polygon.exterior.coords)
    hatch = drawing.modelspace().add_hatch(dxfattribs={"layer": layer})
    hatch.paths.add_polyline_path([(2, 10, 1), (6, 10, 1)])
    edges = hatch.paths.add_edge_path()
    edges.add_arc((4, 10), 1.8, 180, 360, ccw=False)
    edges.add_arc((4, 10), 1.8, 0, 180, ccw=False)
    assert solid_of(jp.load_plan(save(drawing)).obstacles).symmetric_difference(WALLS | ring).area < 0.15


def test_a_hatched_wall_within_closed_outlines_is_kept(save):
    drawing, wall = ezdxf.new(units=6), shapely.box(7, 0.3, 7.15, 9)
    outer, inner, layer = shapely.box(0, 0, 16, 11), shapely.box(0.3, 0.3, 15.7, 10.7), {"layer": "Walls"}
    for outline in (outer, inner):
        drawing.modelspace().add_lwpolyline(outline.exterior.coords, close=True, dxfattribs=layer)
    drawing.modelspace().add_hatch(dxfattribs=layer).paths.add_polyline_path(wall.exterior.coords)
    assert solid_of(jp.load_plan(save(drawing)).obstacles).symmetric_difference(outer - inner | wall).area < 0.01


@pytest.mark.parametrize("load", [lambda path: jp.load_plan(path).obstacles, jp.load_obstacles], ids=["plan", "shapes"])
def test_loose_lines_round_a_rack_make_it_solid(save, load):
    drawing, racks = rooms([(0, 0, 30, 20)]), [shapely.box(4, 3, 24, 4.2), shapely.box(4, 9, 9, 14)]
    racks.append(shapely.affinity.rotate(shapely.box(14, 10, 24, 11), 30))
    lines = [line for rack in racks for line in itertools.pairwise(rack.exterior.coords)]
    for start, end in [*lines, ((10, 2.98), (10, 4.22))]:
        drawing.modelspace().add_line(start, np.add(end, 0.002), dxfattribs={"layer": "Shelving"})
    assert solid_of(load(save(drawing))).symmetric_difference(shapely.union_all(racks)).area < 0.3


def test_elevation_counts(save):
    drawing = house(thickness=3.2)
    for elevation, x in ((1, 2), (2.9, 5)):
        corners = [(x, 2), (x + 1, 2), (x + 1, 4), (x, 4)]
        drawing.modelspace().add_lwpolyline(
            corners, close=True, dxfattribs={"layer": "RACKS", "elevation": elevation, "thickness": 1}
        )
    with pytest.warns(jp.InputWarning, match="left out 1 shapes that start"):
        plan = jp.load_plan(save(drawing))
    assert sorted({one.height_m for one in footprints(plan.obstacles)}) == [2, np.inf]
    system = plan.system(num_waveguides=2, noise_dbm=-90)
    assert (system.height_m, system.propagation.ceiling_m, system.propagation.walls) == (3, 3.2, None)


def test_damage_elsewhere_costs_a_warning_and_any_name_of_the_layout_serves(save):
    clean = jp.load_plan(path := save(house()))
    start, end, rest = (text := path.read_text()).rpartition("  0\nENDSEC\n")
    path.write_text(start + "  0\nACDBDICTIONARYWDFLT\n  5\n0\n330\n0\n100\nAcDbDictionary\n" + end + rest)
    with pytest.warns(jp.InputWarning, match="It was repaired"):
        assert jp.load_plan(path).obstacles == clean.obstacles
    path.write_text(text.replace("\nModel\n", "\nDefault\n"))
    assert jp.load_plan(path).obstacles == clean.obstacles


def test_a_scenario_takes_the_same_route(save):
    plan = jp.load_plan(path := save(house()))
    scenario = jp.load_scenario({"plan": str(path), "system": {"num_waveguides": 2}, "bound": True})
    setup = first_setup(jp.load_scenario(scenario.model_dump(exclude_none=True)))
    assert setup.system == plan.system(2) and setup.layout == plan.obstacles
    with pytest.warns(jp.InputWarning, match="no upper bound under multipath"):
        setup.check()
    users = np.asarray(setup.drops(0, 200).users)
    assert plan.indoors.contains(users).all()
    assert (users[..., 0] > 8).mean() == pytest.approx(11.7 * 5.4 / plan.indoors.area_m2, abs=0.06)


def test_any_polygon_is_a_region():
    ring = shapely.box(2, 2, 12, 12).difference(shapely.box(3, 3, 11, 9))
    users = np.reshape(jp.sample_drops(jax.random.key(0), jp.System(), 1000, 4, region=ring).users, (-1, 2))
    assert shapely.intersects_xy(ring, *users.T).all()
    np.testing.assert_allclose(users.mean(axis=0), ring.centroid.coords[0], atol=0.2)
    assert jp.Area([(0, 0), (4, 0), (0, 3)]).area_m2 == 6


def test_a_table_with_no_rows_is_not_an_empty_room_in_silence(tmp_path):
    (tmp_path / "none.csv").write_text("x,y,radius\n")
    with pytest.warns(jp.InputWarning, match="no obstacles under its header"):
        jp.load_obstacles(tmp_path / "none.csv")


@pytest.mark.slow
def test_inspect_lists_and_draws_without_compiling(save, tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_LOG_COMPILES", "1")
    done = run_command("inspect", save(house(layer="[red]Wall")), cwd=tmp_path)
    assert "[red]Wall" in done.stdout and "20.0 m × 14.0 m" in done.stdout and "Compiling" not in done.stderr
    assert (tmp_path / "plan-plan.png").stat().st_size > 5000


@pytest.mark.slow
def test_design_writes_buildable_waveguides_in_the_plans_own_unit(save, tmp_path):
    arguments = [
        "--waveguides",
        2,
        "--num-users",
        2,
        "--rounds",
        3,
        "--drops",
        16,
        "--max-walls",
        0,
        "--set",
        "methods=['closest']",
    ]
    done = run_command("design", save(house(1e-3, 4)), *arguments, cwd=tmp_path)
    drawing = ezdxf.readfile(tmp_path / "design-waveguides.dxf")
    lines = [shapely.LineString(np.array([one.dxf.start, one.dxf.end])[:, :2] / 1000) for one in drawing.query("LINE")]
    assert drawing.units == 4 and len(lines) == 2 and lines[0].distance(lines[1]) >= 0.25
    for line in lines:
        assert (
            OUTLINE.covers(line) and not WALLS.intersects(line) and WALLS.distance(shapely.Point(line.coords[0])) < 0.15
        )
        assert f"{line.length:.2f}" in done.stdout
