"""IFC elements as modelling programs export them, against boxes that are worked out here."""

import ifcopenshell
import ifcopenshell.guid
import numpy as np
import pytest
import shapely
from shapely import box

import jaxpinch as jp
from jaxpinch.scene.enclosure import wall_or_polygon
from jaxpinch.scene.footprints import footprints

pytestmark = pytest.mark.filterwarnings("ignore:.*materials were guessed:jaxpinch.errors.InputWarning")

WALL = box(5, 0, 5.2, 9)


class Hall:
    """14 m by 9 m, with glass all round. Each solid is an outline with its bottom and its top."""

    def __init__(self, folder, height_m=3.2):
        self.path, self.file = folder / "hall.ifc", ifcopenshell.file(schema="IFC4")
        self.context = self.file.createIfcGeometricRepresentationContext(None, "Model", 3, 1e-5, self.frame(0))
        units = self.file.createIfcUnitAssignment([self.file.createIfcSIUnit(None, "LENGTHUNIT", None, "METRE")])
        self.new("IfcProject", RepresentationContexts=[self.context], UnitsInContext=units)
        self.new("IfcBuildingStorey", Name="0", Elevation=0.0)
        for side in (box(-1, -0.2, 15, 0), box(-1, 9, 15, 9.2), box(-0.2, 0, 0, 9), box(14, 0, 14.2, 9)):
            self.add("IfcWall", (side, 0, height_m), material="Glass")

    def new(self, kind, **fields):
        return self.file.create_entity(kind, GlobalId=ifcopenshell.guid.new(), **fields)

    def frame(self, z_m):
        return self.file.createIfcAxis2Placement3D(self.file.createIfcCartesianPoint([0.0, 0.0, float(z_m)]))

    def line(self, points):
        return self.file.createIfcPolyline([self.file.createIfcCartesianPoint(point) for point in points])

    def add(self, kind, *solids, material=None, whole=None, **fields):
        make, up = self.file, self.file.createIfcDirection([0.0, 0.0, 1.0])
        profiles = [
            make.createIfcArbitraryClosedProfileDef("AREA", None, self.line(s[0].exterior.coords)) for s in solids
        ]
        items = [
            make.createIfcExtrudedAreaSolid(profile, self.frame(bottom_m), up, top_m - bottom_m)
            for profile, (_, bottom_m, top_m) in zip(profiles, solids, strict=True)
        ]
        body = make.createIfcShapeRepresentation(self.context, "Body", "SweptSolid", items)
        element = self.new(kind, ObjectPlacement=make.createIfcLocalPlacement(None, self.frame(0)), **fields)
        element.Representation = make.createIfcProductDefinitionShape(None, None, [body]) if solids else None
        if whole is not None:
            self.new("IfcRelAggregates", RelatingObject=whole, RelatedObjects=[element])
        if material is not None:
            material = make.createIfcMaterial(material) if isinstance(material, str) else material
            self.new("IfcRelAssociatesMaterial", RelatedObjects=[element], RelatingMaterial=material)
        return element

    def load(self, storey="0"):
        self.file.write(str(self.path))
        return jp.load_plan(self.path, storey=storey)

    def crossed(self, y_m):
        """The heights of what a line across the hall meets."""
        line = shapely.LineString([(0.5, y_m), (13.5, y_m)])
        shapes = footprints(self.load().obstacles)
        return [min(height_m, 3.2) for corners, height_m in shapes if line.intersects(wall_or_polygon(corners))]


@pytest.fixture
def hall(tmp_path):
    return Hall(tmp_path)


def test_the_parts_of_a_cavity_wall_are_one_wall_of_its_masonry(hall):
    wall = hall.add("IfcWall")
    for left_m, right_m, top_m, material in ((5, 5.02, 2.6, "Cement render"), (5.02, 5.13, 3.2, "Brick")):
        hall.add("IfcBuildingElementPart", (box(left_m, 0, right_m, 9), 0, top_m), material=material, whole=wall)
    hall.add("IfcBuildingElementPart", (box(5.2, 0, 5.35, 9), 0, 3.2), material="Timber", whole=wall)
    opening = hall.add("IfcOpeningElement", (box(4, 6, 6, 7), 0, 2.1))
    hall.new("IfcRelVoidsElement", RelatingBuildingElement=wall, RelatedOpeningElement=opening)
    assert hall.crossed(3) == [3.2] and hall.crossed(6.5) == []
    assert hall.load().materials["Brick"].setting == {"name": "brick", "thickness_m": 0.35}


def test_each_solid_of_a_wall_has_its_own_height(hall):
    solids = [(box(5, y_m, 5.2, y_m + 3), 0, top_m) for y_m, top_m in ((0, 0.9), (3, 3.2), (6, 1.7))]
    hall.add("IfcWall", *solids, (box(5, 6, 5.2, 7), 1.7, 3.2), material="Brick")
    assert [hall.crossed(y_m) for y_m in (1, 4, 6.5, 8)] == [[0.9], [3.2], [3.2], [1.7]]


@pytest.mark.parametrize("joints_m", [(0.3,), (1.2,), (1.6,), (2.4,), (0.4, 1.3, 2.5)])
def test_stacked_walls_are_one_and_a_lintel_is_none(hall, joints_m):
    for bottom_m, top_m in zip((0, *joints_m), (*joints_m, 3.2), strict=True):
        hall.add("IfcWall", (box(5, 0, 5.2, 7), bottom_m, top_m), material="Brick")
    hall.add("IfcWall", (box(5, 7, 5.2, 9), 2.1, 3.2), material="Brick")
    assert hall.crossed(3) == [3.2] and hall.crossed(8) == []


@pytest.mark.parametrize("transom_m", [0.9, 1.2, 1.7, 2.3])
def test_a_curtain_wall_is_one_sheet_wherever_its_transom_is(hall, transom_m):
    wall = hall.add("IfcCurtainWall")
    hall.add("IfcPlate", (box(5.03, 0, 5.08, 9), 0, transom_m - 0.1), material="Steel", whole=wall)
    hall.add("IfcMember", (WALL, transom_m - 0.1, transom_m + 0.1), material="Aluminium", whole=wall)
    hall.add("IfcPlate", (box(5, 0, 5.02, 9), transom_m + 0.1, 3.2), material="Glass", whole=wall)
    assert hall.crossed(3) == [3.2]


@pytest.mark.parametrize("kind", ["IfcWindow", "IfcPlate"])
def test_a_curved_pane_is_where_it_is_drawn(hall, kind):
    arc = shapely.linestrings([(3 + 4 * np.cos(turn), 4.5 + 4 * np.sin(turn)) for turn in np.linspace(-1.2, 1.2, 25)])
    hall.add(kind, (arc.buffer(0.006, cap_style="flat"), 0, 3.2), whole=hall.add("IfcCurtainWall"))
    shapes = shapely.union_all([wall_or_polygon(corners) for corners, _ in footprints(hall.load().obstacles)])
    assert shapes.covers(arc) and shapes.distance(shapely.Point(5.5, 4.5)) > 1.3


def test_a_plan_view_that_is_listed_first_is_passed_over(hall):
    wall, opening = hall.add("IfcWall", (WALL, 0, 3.2)), hall.add("IfcOpeningElement", (box(4, 6, 6, 7), 0, 2.1))
    hall.new("IfcRelVoidsElement", RelatingBuildingElement=wall, RelatedOpeningElement=opening)
    flat = hall.file.createIfcGeometricRepresentationContext(None, "Plan", 2, 1e-5, hall.frame(0))
    for element in (wall, opening):
        view = hall.file.createIfcShapeRepresentation(flat, "Body", "Curve2D", [hall.line([(5.0, 0.0), (5.0, 9.0)])])
        element.Representation.Representations = [view, *element.Representation.Representations]
    assert hall.crossed(3) == [3.2] and hall.crossed(6.5) == []


@pytest.mark.parametrize("has_storey, slab, ceiling_m", [(1, 0, 3.5), (1, 14, 3.2), (0, 14, 3.2), (0, 3, 7)])
def test_walls_through_two_storeys_leave_the_ceiling_below_the_next_floor(tmp_path, has_storey, slab, ceiling_m):
    hall = Hall(tmp_path, height_m=7)
    if slab:
        hall.add("IfcSlab", (box(0, 0, slab, 9), 3.2, 3.5))
    if has_storey:
        hall.new("IfcBuildingStorey", Name="1", Elevation=3.5)
        assert hall.load("1").ceiling_m == 3.5
    assert hall.load().ceiling_m == ceiling_m


@pytest.mark.parametrize("kind", ["layer", "layers", "constituents", "no constituents", "profile", "profiles", "list"])
def test_every_definition_of_a_material_goes_by_its_masonry(hall, kind):
    make = hall.file
    shares = {make.createIfcMaterial(name): share for name, share in (("Gypsum", 0.6), ("Concrete", 0.4))}
    layers = [make.createIfcMaterialLayer(*one) for one in shares.items()]
    profiles = [make.createIfcMaterialProfile(None, None, one) for one in shares]
    parts = [make.createIfcMaterialConstituent(None, None, *one) for one in shares.items()]
    definitions = {
        "layer": layers[1],
        "layers": make.createIfcMaterialLayerSetUsage(make.createIfcMaterialLayerSet(layers)),
        "constituents": make.createIfcMaterialConstituentSet("Type 4", None, parts),
        "no constituents": make.createIfcMaterialConstituentSet("Concrete"),
        "profile": profiles[1],
        "profiles": make.createIfcMaterialProfileSetUsage(make.createIfcMaterialProfileSet(None, None, profiles)),
        "list": make.createIfcMaterialList(list(shares)),
    }
    hall.add("IfcWall", (WALL, 0, 3.2), material=definitions[kind])
    assert hall.load().materials["Concrete"] == ({"name": "concrete", "thickness_m": 0.2}, "matched")


def test_a_walled_terrace_is_not_indoors_and_boundaries_may_name_each_other(hall):
    hall.add("IfcWall", (WALL, 0, 3.2))
    room, terrace = hall.add("IfcSpace", (box(0, 0, 5, 9), 0, 3)), hall.add("IfcSpace", (box(5.2, 0, 14, 9), 0, 3))
    mark = hall.file.createIfcPropertySingleValue("IsExternal", None, hall.file.createIfcBoolean(True))
    common = hall.new("IfcPropertySet", Name="Pset_SpaceCommon", HasProperties=[mark])
    hall.new("IfcRelDefinesByProperties", RelatedObjects=[terrace], RelatingPropertyDefinition=common)
    one, other = (hall.new("IfcRelSpaceBoundary2ndLevel", RelatingSpace=space) for space in (room, terrace))
    one.CorrespondingBoundary, other.CorrespondingBoundary = other, one
    assert hall.load().indoors.contains([[2, 4], [9, 4]]).tolist() == [True, False]
