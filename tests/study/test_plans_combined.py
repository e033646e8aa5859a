"""Each kind of plan and table, with drawn and listed users, through all that takes a scenario."""

import jax
import numpy as np
import openpyxl
import pytest
import shapely

import jaxpinch as jp
from jaxpinch.explore.scene import Scene
from jaxpinch.study.designing import design_in
from jaxpinch.study.learning import make_agent, train_in
from jaxpinch.study.scenario_files import save_scenario
from jaxpinch.study.setups import first_setup
from tests.plans.test_buildings import OUTLINE, house
from tests.plans.test_models import two_storeys
from tests.support import KEY

pytestmark = pytest.mark.filterwarnings("ignore:.*materials were guessed:jaxpinch.errors.InputWarning")

PILLARS = [["x", "y", "radius", "H (cm)", "material"], [6, 2, 0.4, 200, "drywall"]]
USERS = [[[2, 2]], [[6, 4]]]
STUDY = {
    "methods": ["closest"],
    "beamformer": "mrc",
    "drops": 2,
    "num_users": 1,
    "seed": 3,
    "system": {"num_waveguides": 1, "noise_dbm": -90, "propagation": "line-of-sight"},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, book = tmp_path_factory.mktemp("plans"), openpyxl.Workbook()
    house().saveas(folder / "room.dxf")
    (folder / "room.ifc").write_text(two_storeys("IFC4"))
    (folder / "room.csv").write_text("\n".join(",".join(map(str, row)) for row in PILLARS))
    (folder / "users.csv").write_text("Drop #,x,y\n1,2,2\n2,6,4\n")
    for row in PILLARS:
        book.active.append(row)
    book.save(folder / "room.xlsx")
    return folder


def room_of(folder, kind):
    path = str(folder / f"room.{kind}")
    return {"dxf": {"plan": path}, "ifc": {"plan": {"path": path, "storey": "Ground"}}}.get(kind, {"obstacles": path})


@pytest.fixture(
    params=[(kind, users) for kind in ("dxf", "ifc", "csv", "xlsx") for users in ("drawn", "listed")], ids=str
)
def scenario(request, folder):
    kind, users = request.param
    listed = {"users": str(folder / "users.csv")} if users == "listed" else {}
    return jp.load_scenario(STUDY | room_of(folder, kind) | listed)


@pytest.mark.slow
def test_a_study_and_the_pages_saved_scene_give_what_solve_gives(scenario, tmp_path):
    setup = first_setup(scenario)
    drops = setup.drops(0, 2)
    assert scenario.users is None or drops.users.tolist() == USERS
    assert np.all(drops.user_heights == 1) == (scenario.indoors is not None)
    expected = np.asarray(jp.solve(setup.system, drops, "closest", "mrc").sum_rate)
    assert jp.run_study(scenario).sum_rate[0] == pytest.approx(expected.mean())
    saved = jp.load_scenario(Scene.first_of(scenario).save(tmp_path / "scene.toml"))
    assert jp.run_study(saved).sum_rate.tolist() == pytest.approx([expected[0]] * 2)
    assert saved.indoors == scenario.indoors


@pytest.mark.slow
@pytest.mark.parametrize("kind, is_listed", [("dxf", True), ("ifc", False), ("xlsx", True)])
def test_a_design_stays_indoors_and_an_agent_trains(folder, kind, is_listed, tmp_path):
    listed = {"users": str(folder / "users.csv")} if is_listed else {}
    scenario = jp.load_scenario(STUDY | room_of(folder, kind) | listed)
    system, after = design_in(scenario, lambda *_: None, rounds=1).after
    line = shapely.LineString([system.waveguides.feeds_m[0], system.waveguides.ends_m[0]])
    assert {"dxf": OUTLINE, "ifc": shapely.box(0, 0, 10, 6)}.get(kind, shapely.box(0, 0, 30, 20)).covers(line)
    assert np.isfinite(after.sum_rate).all()
    agent = make_agent(scenario, "ddpg", {"steps": 2, "hidden": (4,)})
    _, metrics = train_in(scenario, agent, tmp_path / "checkpoint.npz", 2, lambda *_: None)
    assert np.isfinite(metrics["reward"]).all() and metrics["reward"].max() > 0


def test_a_saved_building_takes_listed_users_and_so_does_one_with_its_floor_as_the_region(folder, tmp_path):
    drawn, users = jp.load_scenario(STUDY | room_of(folder, "dxf")), {"users": str(folder / "users.csv")}
    older = drawn.model_copy(update={"indoors": None, "region": {"name": "area", "outlines": drawn.indoors}})
    for one in (drawn, older):
        save_scenario(one, tmp_path / "saved.toml")
        assert jp.load_scenario(tmp_path / "saved.toml") == drawn
        listed = jp.load_scenario(tmp_path / "saved.toml", users)
        assert (listed.users.drops, listed.indoors, listed.user_height_m) == (USERS, drawn.indoors, 1)
    assert jp.load_scenario(drawn, room_of(folder, "csv")).indoors is None


@pytest.mark.slow
def test_walking_users_stay_indoors_and_reach_every_room(folder):
    plan = jp.load_plan(folder / "room.dxf")
    system, motion = plan.system(1, propagation=None), jp.Motion(steps=40, step_s=8.0)
    drops = jp.sample_drops(KEY, system, 64, 1, plan.obstacles, region=jp.Disc((14, 3), 1))
    by_study = first_setup(jp.load_scenario(STUDY | room_of(folder, "dxf") | {"motion": {"steps": 40, "step_s": 8.0}}))
    walks = [jp.rollout(system, drops, "fixed", "mrc", motion=one, key=KEY).users for one in (motion, by_study.motion)]

    env = jp.MobileEnv(system, 1, plan.obstacles, "mrc", region=plan.indoors, motion=motion)

    def step(state, key):
        return (state := env.step(key, state, state.positions).state), state.drop.users

    walks.append(
        jax.vmap(lambda keys: jax.lax.scan(step, env.reset(keys[0])[1], keys)[1])(jax.random.split(KEY, (64, 40)))
    )
    for x_m, y_m in (np.reshape(users, (-1, 2)).T for users in walks):
        assert shapely.intersects_xy(OUTLINE.buffer(0.1), x_m, y_m).all() and y_m.max() > 10
