"""DXF drawings as CAD programs save them, against geometry that is worked out here."""

import ezdxf
import numpy as np
import pytest
import shapely
from ezdxf.addons import r12writer
from shapely import affinity

import jaxpinch as jp
from jaxpinch.plans.rows import build_obstacles
from jaxpinch.plots.floor import footprints
from jaxpinch.study.scenario_files import save_scenario
from tests.support import KEY, LONE_STUDY, links_of, random_scene

ELL = np.array([[0, 0], [3, 0], [3, 1], [1, 1], [1, 2], [0, 2]], float)
HALF_DISC = shapely.Point(1, 0).buffer(1, 256) & shapely.box(0, -1, 2, 0)


def square(x, y, side):
    return [(x, y), (x + side, y), (x + side, y + side), (x, y + side)]


@pytest.fixture
def load(tmp_path):
    def save_and_load(drawing, *arguments, form="asc", **options):
        drawing.saveas(tmp_path / "plan.dxf", fmt=form)
        return jp.load_obstacles(tmp_path / "plan.dxf", *arguments, **options)

    return save_and_load


def union_of(obstacles):
    shapes = [(shapely.Polygon if len(c) > 2 else shapely.LineString)(c) for c, _ in footprints(obstacles)]
    return shapely.union_all(shapes)


def hall(unit_m=1.0, code=6, with_blocks=False, version="R2018"):
    """An L that is stretched, turned and mirrored, a half disc, a pillar and a wall."""
    drawing, s = ezdxf.new(version), 1 / unit_m
    drawing.units, floor = code, drawing.modelspace()
    ell = affinity.translate(
        affinity.rotate(affinity.scale(shapely.Polygon(ELL), -2, 1.5, origin=(0, 0)), 30, (0, 0)), 15, 9
    )
    shapes = [ell, affinity.translate(HALF_DISC, 22, 14), shapely.Point(6, 14).buffer(1, 256)]
    if with_blocks:
        drawing.blocks.new("ELL", (5 * s, 5 * s)).add_polyline2d((ELL + 5) * s, close=True)
        drawing.blocks.new("OUTER").add_blockref("ELL", (0, 0), {"xscale": -1, "yscale": 3})
        floor.add_blockref("OUTER", (15 * s, 9 * s), {"xscale": 2, "yscale": 0.5, "rotation": 30})
        parts = drawing.blocks.new("PARTS")
        parts.add_polyline2d([(-11 * s, 7 * s, -1), (-12 * s, 7 * s, 0)], format="xyb", close=True)
        parts.add_circle((3 * s, 7 * s), 0.5 * s, {"extrusion": (0, 0, -1)})
        floor.add_blockref("PARTS", (0, 0), {"xscale": 2, "yscale": 2, "extrusion": (0, 0, -1)})
    else:
        floor.add_polyline2d(np.array(ell.exterior.coords) * s)
        floor.add_polyline2d([(22 * s, 14 * s, 1), (24 * s, 14 * s, 0)], format="xyb", close=True)
        floor.add_circle((6 * s, 14 * s), s)
    floor.add_line((4 * s, 4 * s), (9 * s, 6 * s))
    return drawing, np.array([*shapes, shapely.LineString([(4, 4), (9, 6)])])


@pytest.mark.parametrize("with_blocks", [False, True])
@pytest.mark.parametrize(("unit_m", "code"), [(1.0, 6), (1e-3, 4), (0.0254, 1)])
def test_one_room_in_any_units_plain_or_in_blocks_has_shapelys_lines_of_sight(unit_m, code, with_blocks, load):
    drawing, shapes = hall(unit_m, code, with_blocks)
    obstacles = load(drawing)
    system, drops, positions = random_scene(0, 100, layout=obstacles)
    links, clear = links_of(system, drops, positions)[..., None], np.asarray(jp.line_of_sight(system, drops, positions))
    assert not shapely.intersects(links, [*shapely.buffer(shapes[:3], -1.5e-3), shapes[3]]).any(-1)[clear].any()
    assert shapely.dwithin(links, shapes, 1e-5).any(-1)[~clear].all()
    assert obstacles[0] == jp.Cylinders([[6, 14]], 1)


@pytest.mark.parametrize("form", ["asc", "bin"])
@pytest.mark.parametrize("version", ["R12", "R2000", "R2007"])
@pytest.mark.filterwarnings("ignore:Drawing units")
def test_old_versions_and_binary_files_read_alike(version, form, load):
    assert load(hall(version=version)[0], form=form, units="M") == load(hall()[0])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_file_that_an_editor_saved_reads_alike(encoding, load, tmp_path):
    expected, path = load(hall()[0]), tmp_path / "plan.dxf"
    path.write_bytes(("\n" + path.read_text() + "\n").replace("\n", " \r\n").encode(encoding))
    assert jp.load_obstacles(path) == expected


@pytest.mark.parametrize(("version", "encoding"), [("R2000", "cp1251"), ("R2000", "cp1252"), ("R2018", "utf-8")])
@pytest.mark.parametrize("form", ["asc", "bin"])
def test_layers_are_found_in_any_code_page_and_letter_case(version, encoding, form, load):
    drawing = ezdxf.new(version)
    drawing.encoding = encoding
    drawing.modelspace().add_circle((1, 2), 3, {"layer": "Стены"})
    drawing.modelspace().add_circle((9, 9), 1, {"layer": "other"})
    assert load(drawing, ["СТЕНЫ"], form=form) == jp.Cylinders([[1, 2]], 3)
    with pytest.raises(jp.InputError, match=r"unknown layer 'othr'\. Did you mean 'other'"):
        load(drawing, layers=["othr"])


def test_missing_units_are_asked_for_even_with_no_header(load, tmp_path):
    with pytest.raises(jp.InputError, match="does not say what its units are"):
        load(hall(code=0)[0])
    with r12writer(tmp_path / "bare.dxf") as writer:
        writer.add_circle((100, 200), 50)
    with pytest.raises(jp.InputError, match="does not say what its units are"):
        jp.load_obstacles(tmp_path / "bare.dxf")
    assert jp.load_obstacles(tmp_path / "bare.dxf", units="cm") == jp.Cylinders([[1, 2]], 0.5)
    with pytest.warns(jp.InputWarning, match="If that is wrong, give its units"):
        load(hall(1e-3, code=6)[0])


def test_layers_pass_into_blocks_and_carry_heights_and_what_is_skipped_is_said(load):
    drawing = ezdxf.new()
    drawing.layers.add("OLD").freeze()
    drawing.blocks.new("POST").add_circle((0, 0), 0.5)
    floor = drawing.modelspace()
    floor.add_blockref("POST", (1, 1), {"layer": "POSTS"}).grid((1, 2), (0, 4))
    floor.add_blockref("POST", (9, 9), {"layer": "OLD"})
    floor.add_blockref("GONE", (0, 0))
    for _ in "12":
        floor.add_circle((7, 7), 1, {"thickness": 1.5})
        floor.add_text("Hall 3")
    with pytest.warns(jp.InputWarning, match="skipped 2 TEXT, 1 on the hidden layer 'OLD', 1 of the block 'GONE'"):
        assert load(drawing) == jp.Cylinders([[7, 7], [1, 1], [5, 1]], [1, 0.5, 0.5], heights=[1.5, 1e4, 1e4])
    floor.delete_entity(floor.query("INSERT")[-1])
    chosen = load(drawing, {"posts": {"height": 2, "loss": 9}, "OLD": {"height": 1, "loss": 3}})
    assert chosen == jp.Cylinders([[1, 1], [5, 1], [9, 9]], 0.5, heights=[2, 2, 1], loss_db=[9, 9, 3])


def test_curves_and_wide_lines_have_their_shapes(load):
    drawing = ezdxf.new()
    drawing.blocks.new("ROUND").add_circle((0, 0), 1)
    floor = drawing.modelspace()
    floor.add_blockref("ROUND", (5, 5), {"xscale": 3})
    floor.add_lwpolyline(square(10, 10, 4), close=True, dxfattribs={"const_width": 0.2})
    floor.add_solid([(20, 1), (22, 1), (20, 3), (22, 3)])
    floor.add_arc((25, 10), 2, 270, 90)
    polygons, walls = load(drawing)
    ring = shapely.box(9.9, 9.9, 14.1, 14.1) - shapely.box(10.1, 10.1, 13.9, 13.9)
    expected = affinity.scale(shapely.Point(5, 5).buffer(1, 256), 3, 1) | ring | shapely.box(20, 1, 22, 3)
    assert (union_of(polygons) ^ expected).area < 0.02
    assert union_of(walls).length == pytest.approx(2 * np.pi, rel=1e-3) and walls.starts[:, 0].min() == 25


def cox_de_boor(controls, weights, knots, degree):
    at = np.linspace(knots[degree], knots[len(controls)], 4000, endpoint=False)[:, None]
    knots = np.array(knots, float)
    basis = 1.0 * ((knots[:-1] <= at) & (at < knots[1:]))
    for order in range(1, degree + 1):
        rise = (at - knots[:-order]) / np.maximum(knots[order:] - knots[:-order], 1e-12)
        basis = rise[:, :-1] * basis[:, :-1] + (1 - rise[:, 1:]) * basis[:, 1:]
    return basis * weights @ np.array(controls)[:, :2] / (basis @ weights)[:, None]


@pytest.mark.parametrize("degree", [2, 3, 5])
@pytest.mark.parametrize("kind", ["open", "unclamped", "periodic"])
def test_every_spline_is_followed_to_a_millimetre(load, kind, degree):
    controls, drawing = [(0, 0, 0), (20, -3, 0), (30, 5, 0), (24, 18, 0), (12, 12, 0), (-4, 16, 0)], ezdxf.new()
    spline = drawing.modelspace().add_spline()
    make = {"open": spline.set_open_rational, "unclamped": spline.set_uniform_rational}
    make.get(kind, spline.set_closed_rational)(controls, [1, 3, 1, 0.5, 2, 1], degree)
    true = shapely.points(cox_de_boor(spline.control_points, np.array(spline.weights), spline.knots, degree))
    read = union_of(load(drawing))
    read = read.boundary if kind == "periodic" else read
    assert shapely.distance(read, true).max() < 1e-3
    assert read.length == pytest.approx(shapely.linestrings(shapely.get_coordinates(true)).length, rel=2e-3)


@pytest.mark.parametrize("kind", ["arc", "bulge", "ellipse"])
def test_a_wide_arc_is_followed_to_a_millimetre(load, kind):
    drawing = ezdxf.new()
    if kind == "arc":
        drawing.modelspace().add_arc((0, 0), 200, 0, 180)
    elif kind == "bulge":
        drawing.modelspace().add_lwpolyline([(-200, 0, -1), (200, 0, 0)], "xyb")
    else:
        drawing.modelspace().add_ellipse((0, 0), (200, 0), 1, 0, np.pi)
    walls = load(drawing)
    radii_m = np.linalg.norm([walls.starts, (walls.starts + walls.ends) / 2], axis=-1)
    assert abs(radii_m - 200).max() < 1.001e-3 and union_of(walls).bounds[3] > 199.9


def test_a_rooms_outline_is_its_walls_and_a_crossed_column_is_solid(load):
    drawing = ezdxf.new()
    floor = drawing.modelspace()
    floor.add_lwpolyline(square(0, 0, 10), close=True, dxfattribs={"layer": "ROOM"})
    floor.add_lwpolyline(square(4, 4, 1), close=True)
    floor.add_line((4, 4), (5, 5))
    polygons, walls = load(drawing)
    assert union_of(polygons).area == 1 and walls.count == 5
    assert union_of(load(drawing, {"ROOM": {"solid": True}, "0": {}})).area == 100
    assert load(drawing, {"ROOM": {"solid": False}}).count == 4
    floor.add_lwpolyline(square(-0.25, -0.25, 10.5), close=True)
    assert union_of(load(drawing)).area == pytest.approx(10.5**2 - 100 + 1)


def test_a_partition_makes_an_outline_a_room_and_a_wall_that_runs_through_it_does_not(load):
    for overshoot_m, area_m2 in ((0, 0), (2, 36)):
        drawing = ezdxf.new()
        drawing.modelspace().add_lwpolyline(square(0, 0, 6), close=True)
        drawing.modelspace().add_line((3, 0), (3, 6 + overshoot_m))
        assert union_of(load(drawing)).area == area_m2


def test_a_scenario_takes_its_room_from_the_drawing_and_is_saved_whole(tmp_path):
    drawing = ezdxf.new(units=4)
    drawing.modelspace().add_lwpolyline(1e4 * ELL + 5e5, close=True)
    drawing.modelspace().add_circle((505e3, 505e3), 500)
    drawing.modelspace().add_text("Hall", dxfattribs={"layer": "NOTES"})
    drawing.saveas(tmp_path / "plan.dxf")
    study = LONE_STUDY | {"layout": None, "obstacles": tmp_path / "plan.dxf", "title": 'The "ell"\n\\'}
    scenario = jp.load_scenario(study, {"obstacles.layers": ["0"]})
    assert [scenario.system[name] for name in ("origin_m", "length_m", "width_m")] == [[500, 500], 30, 20]
    users = np.asarray(
        jp.sample_drops(KEY, jp.System(**scenario.system), 200, 1, build_obstacles(scenario.obstacles)).users
    )
    assert shapely.contains_xy(shapely.Polygon(10 * ELL + 500), *users[:, 0].T).all()
    save_scenario(scenario, tmp_path / "saved.toml")
    assert jp.load_scenario(tmp_path / "saved.toml") == scenario


def nested(depth, copies):
    drawing = ezdxf.new()
    drawing.blocks.new("0").add_line((0, 0), (1, 1))
    for level in range(1, depth + 1):
        block = drawing.blocks.new(str(level))
        for _ in range(copies):
            block.add_blockref(str(level - 1), (0, 0))
    drawing.modelspace().add_blockref(str(depth), (0, 0))
    return drawing


def test_drawings_past_the_limits_are_refused_before_they_unfold(load):
    assert load(nested(40, 1)).count == 1
    cycle, grid = nested(2, 1), nested(0, 1)
    cycle.blocks["0"].add_blockref("2", (0, 0))
    grid.modelspace()[0].grid((30_000, 30_000), (1, 1))
    faults = {"limit of 100,000": nested(30, 10), "limit of 64": nested(2000, 1), "'2' contains itself": cycle}
    for message, drawing in (faults | {"more shapes": grid, "no lines or outlines": ezdxf.new()}).items():
        with pytest.raises(jp.InputError, match=rf"plan\.dxf.*{message}"):
            load(drawing)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("plan.dwg", lambda data: b"AC1032\0\0", "DWG.*Convert it to DXF"),
        ("plan.dxf", lambda data: b"AC1018\0\0", "DWG"),
        ("plan.dxf", lambda data: data[: len(data) // 2], "cut short"),
        ("plan.dxf", lambda data: b"x,y,radius\n1,1,1", "not a DXF drawing"),
        ("plan.dxf", lambda data: data.replace(b"\n9.0\n", b"\nnan\n"), "LINE.*no finite place"),
    ],
)
def test_what_is_no_whole_drawing_is_named(name, damage, message, tmp_path):
    hall()[0].saveas(tmp_path / "whole.dxf")
    (tmp_path / name).write_bytes(damage((tmp_path / "whole.dxf").read_bytes()))
    with pytest.raises(jp.InputError, match=message):
        jp.load_obstacles(tmp_path / name)


def test_a_layer_names_its_material(tmp_path):
    drawing = ezdxf.new(units=6)
    for y_m, layer in enumerate(("GLAZING", "WALLS")):
        drawing.modelspace().add_line((0, y_m), (9, y_m), dxfattribs={"layer": layer})
    drawing.saveas(tmp_path / "plan.dxf")
    layers = {"GLAZING": {"material": "glass"}, "WALLS": {"material": {"permittivity": 4, "thickness_m": 0.1}}}
    found = [group.material for group in jp.load_obstacles(tmp_path / "plan.dxf", layers)]
    assert found == [jp.Material("glass"), jp.Material(permittivity=4, thickness_m=0.1)]
