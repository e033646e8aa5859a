"""Buildings from small IFC models."""

import zipfile

import ifcopenshell.api as api
import numpy as np
import pytest

import jaxpinch as jp
from jaxpinch.scene.footprints import footprints

pytestmark = pytest.mark.filterwarnings("ignore:.*materials were guessed:jaxpinch.errors.InputWarning")


def two_storeys(schema):
    """In millimetres. Each storey is a box of brick with a partition, which has a door upstairs."""
    model = api.run("project.create_file", version=schema)

    def run(command, /, **settings):
        return api.run(command, model, **settings)

    run("owner.add_person_and_organisation", person=run("owner.add_person"), organisation=run("owner.add_organisation"))
    run("owner.add_application")
    run("root.create_entity", ifc_class="IfcProject")
    run("unit.assign_unit")
    whole = run("context.add_context", context_type="Model")
    body = run(
        "context.add_context", context_type="Model", context_identifier="Body", target_view="MODEL_VIEW", parent=whole
    )

    def box(kind, corner_m, size_m=None, material=None, name=None):
        product, matrix = run("root.create_entity", ifc_class=kind, name=name), np.eye(4)
        matrix[:3, 3] = corner_m
        run("geometry.edit_object_placement", product=product, matrix=matrix)
        if size_m is not None:
            sizes = dict(zip(("length", "thickness", "height"), size_m, strict=True))
            run(
                "geometry.assign_representation",
                product=product,
                representation=run("geometry.add_wall_representation", context=body, **sizes),
            )
        if material is not None:
            run("material.assign_material", products=[product], material=run("material.add_material", name=material))
        return product

    for name, z, length in (("Ground", 0, 10), ("Étage", 3, 8)):
        box("IfcBuildingStorey", (0, 0, z), name=name)
        for x, y, dx, dy in ((0, 0, length, 0.3), (0, 5.7, length, 0.3), (0, 0, 0.3, 6), (length - 0.3, 0, 0.3, 6)):
            box("IfcWall", (x, y, z), (dx, dy, 2.8), "Masonry - Brick")
        partition = box("IfcWall", (4, 0.3, z), (0.1, 5.4, 2.8), "Type 7")
    opening = box("IfcOpeningElement", (3.9, 2, 3), (0.3, 1, 2.1))
    model.createIfcRelVoidsElement("0" * 22, opening.OwnerHistory, None, None, partition, opening)
    box("IfcDoor", (4.03, 2, 3), (0.04, 1, 2.1))
    box("IfcColumn", (6, 3, 3), (0.3, 0.3, 2.8), "Concrete C30")
    box("IfcWall", (1, 3, 3), (2, 0.2, 1.0), "Oak")
    return model.to_string()


@pytest.fixture(scope="module", params=["IFC2X3", "IFC4"])
def text(request):
    return two_storeys(request.param)


def load(tmp_path, text, storey="étage", encoding="utf-8", **options):
    (tmp_path / "model.ifc").write_bytes(text.encode(encoding))
    return jp.load_plan(tmp_path / "model.ifc", storey=storey, **options)


def test_a_storey_has_its_walls_heights_and_materials(tmp_path, text):
    with pytest.warns(jp.InputWarning, match="guessed: 'Type 7' as plasterboard; 'Doors' as wood"):
        plan = load(tmp_path, text)
    assert (plan.origin_m, plan.size_m, plan.ceiling_m, plan.unit_m) == ((0, 0), (8, 6), 2.8, 0.001)
    assert plan.materials["Masonry - Brick"] == ({"name": "brick", "thickness_m": 0.3}, "matched")
    by_material = {group.material.name: group for group in plan.obstacles if not isinstance(group, jp.Walls)}
    assert [one.height_m for one in footprints(by_material["wood"])] == [1] and by_material["plasterboard"].count == 2
    (door,) = (group for group in plan.obstacles if isinstance(group, jp.Walls))
    np.testing.assert_allclose([door.starts[0], door.ends[0]], [[4.05, 2], [4.05, 3]], atol=0.02)
    assert plan.indoors.contains([[2, 2], [7, 5], [6.1, 3.1], [9, 3], [0.1, 3]]).tolist() == [
        True,
        True,
        False,
        False,
        False,
    ]
    assert load(tmp_path, text, "Ground", materials={"type 7": "glass"}).materials["Type 7"] == ("glass", "given")


def test_the_storeys_are_listed_if_none_is_named(tmp_path, text):
    with pytest.raises(jp.InputError, match=r"2 storeys.*'Ground', 'Étage'"):
        load(tmp_path, text, None)


def test_a_model_reads_the_same_however_it_is_saved(tmp_path, text):
    clean, raw = load(tmp_path, text).obstacles, text.replace("\\X2\\00C9\\X0\\", "É").replace("\n", "\r\n")
    assert "É" in raw
    for encoding in ("utf-8-sig", "utf-16", "cp1252"):
        assert load(tmp_path, raw, encoding=encoding).obstacles == clean
    with zipfile.ZipFile(tmp_path / "model.ifczip", "w") as archive:
        archive.writestr("inner.ifc", text)
    assert jp.load_plan(tmp_path / "model.ifczip", storey="Étage").obstacles == clean


def doubling(levels):
    items = "".join(f"#{9001 + n}=IFCBOOLEANRESULT(.UNION.,#{9000 + n},#{9000 + n});" for n in range(levels))
    return items + f"#9999=IFCPRODUCTDEFINITIONSHAPE($,$,(#{9000 + levels}));"


@pytest.mark.parametrize(
    "added, cause",
    [
        ("#9000=IFCLOCALPLACEMENT(#9001,$);#9001=IFCLOCALPLACEMENT(#9000,$);", "contains itself"),
        ("".join(f"#{9001 + n}=IFCLOCALPLACEMENT(#{9000 + n},$);" for n in range(70)), "nested deeper"),
        ("#9000=IFCCARTESIANPOINT(" + "(" * 99 + ")" * 99 + ");", "lists are nested deeper"),
        (doubling(40), "unfolds to more than the limit"),
        (None, "cut short"),
    ],
    ids=range(5),
)
def test_the_limits_hold(tmp_path, text, added, cause):
    with pytest.raises(jp.InputError, match=cause):
        load(tmp_path, text[:2000] if added is None else text.replace("DATA;", "DATA;\n" + added))
