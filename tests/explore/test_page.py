"""The page in a real browser."""

import socket
import urllib.parse

import numpy as np
import pytest

import jaxpinch as jp
from benchmarks.browser import Explorer, chromium, explorer, served
from tests.support import ROOT, run_command

pytestmark = [pytest.mark.slow, pytest.mark.skipif(chromium() is None, reason="Chromium is not installed")]

NAME = "<img src=x onerror=alert(1)> $$x^2$$"
SCENARIO = f"""
title = '{NAME}'
users = {{ drops = [[[5, 4], [25, 16]]] }}
obstacles = [{{ x = 15, y = 10, radius = 1.5 }}, {{ vertices = [[2, 17], [6, 17], [6, 19]] }}]
methods = [{{ name = "search", label = '{NAME}' }}]
system = {{ num_waveguides = 2, noise_dbm = -90 }}
"""
SYSTEM, TRIANGLE = jp.System(2, noise_dbm=-90), jp.Polygons([[[2, 17], [6, 17], [6, 19]]])


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("explore")


@pytest.fixture(scope="module")
def tab(folder):
    (folder / "scene.toml").write_text(SCENARIO)
    with explorer("scene.toml", folder=folder) as tab:
        yield tab


def set_power(tab, text):
    tab.page.get_by_label("Power (dBm)").fill(text)
    tab.page.keyboard.press("Enter")


def shown(tab):
    """The drop and the positions, read off the picture."""
    pillar = [tab.column("movable", name)[0].mean() for name in ("xs", "ys")]
    return jp.Drops(tab.points("users")[None], (jp.Cylinders([pillar], 1.5), TRIANGLE)), tab.points("antennas")[:, 0]


def test_after_drags_the_rates_are_evaluates_and_the_saved_scenario_gives_them_again(tab, folder):
    for start, end in [((5, 4), (8, 7)), ((15, 10), (12, 9)), ((25, 15), (18, 12))]:
        tab.drag(start, end)
        tab.page.wait_for_timeout(1500)
    tab.page.get_by_role("button", name="Save scenario").click()
    assert tab.wait_for("status", r"Saved (\S+)")[1] == "scene-2.toml"
    drops, positions = shown(tab)
    np.testing.assert_allclose([*drops.users[0], *drops.obstacles[0].centers], [[8, 7], [25, 16], [12, 9]], atol=0.06)
    np.testing.assert_allclose(tab.points("antennas"), [[5, 5], [18, 15]], atol=0.06)
    expected = jp.evaluate(SYSTEM, drops, positions)
    np.testing.assert_allclose(tab.column("users", "rate"), expected.rates[0], rtol=1e-9)
    assert f"Sum rate: {expected.sum_rate[0]:.2f}" in tab.text("rates")
    clear = jp.line_of_sight(SYSTEM, drops, positions).ravel()
    assert not clear.all() and ((tab.column("links", "dash") == "solid") == clear).all()
    assert jp.run_study(folder / "scene-2.toml").sum_rate[0] == pytest.approx(expected.sum_rate.item(), rel=1e-9)
    assert (folder / "scene.toml").read_text() == SCENARIO


def test_the_button_runs_the_method_and_shows_the_bound(tab):
    tab.page.get_by_role("button", name="Run").click()
    bound = tab.wait_for("status", r"upper bound of (\S+)")[1]
    drops, positions = shown(tab)
    np.testing.assert_allclose(positions, jp.solve(SYSTEM, drops, "search").positions[0], atol=1e-6)
    assert bound == f"{jp.upper_bound(SYSTEM, drops)[0]:.2f}"
    set_power(tab, "60")
    tab.wait_for("status", "^$")
    set_power(tab, "30")


def test_names_stay_text_and_nothing_comes_from_elsewhere(tab):
    assert tab.page.get_by_text(NAME, exact=True).count() == 2 and tab.page.locator("img").count() == 0
    assert tab.address.startswith("http://127.0.0.1:") and all(url.startswith(tab.address) for url in tab.requests)


def test_it_listens_on_one_address_and_a_taken_port_is_named(tab, folder):
    port = urllib.parse.urlsplit(tab.address).port
    with socket.socket() as other:
        other.bind(("127.0.0.2", port))  # This fails if the page is served on all addresses.
    done = run_command("explore", "scene.toml", "--port", port, "--no-browser", cwd=folder, status=2)
    assert f"cannot listen on port {port}" in done.stderr


def test_a_held_pointer_still_drags_and_a_reload_loses_nothing(tab):
    tab.drag(tab.points("users")[1], (22, 18), hold_ms=800)
    tab.page.wait_for_timeout(1500)
    tab.reload()
    np.testing.assert_allclose(tab.points("users")[1], [22, 18], atol=0.06)


def test_it_fits_its_window_and_zooms(tab):
    tab.page.set_viewport_size({"width": 900, "height": 700})
    tab.page.wait_for_timeout(1000)
    (left, bottom), (right, top) = tab.pixel((0, 0)), tab.pixel((30, 20))
    assert 0 < left < right < 630 and 0 < top < bottom < 700
    assert (right - left) / (bottom - top) == pytest.approx(1.5, rel=0.02)
    tab.page.mouse.move(*tab.pixel((15, 12)))
    tab.page.mouse.wheel(0, -300)
    tab.page.wait_for_timeout(1000)
    assert tab.pixel((30, 20))[0] - tab.pixel((0, 0))[0] > 1.1 * (right - left)
    before = np.array(tab.pixel((12, 2)))
    tab.drag((12, 2), (14, 3.5))
    tab.page.wait_for_timeout(1000)
    assert (np.abs(tab.pixel((12, 2)) - before) > 20).all()
    tab.page.set_viewport_size({"width": 1280, "height": 500})
    tab.page.wait_for_timeout(1000)
    (left, bottom), (right, top) = tab.pixel((0, 0)), tab.pixel((30, 20))
    assert (right - left) / (bottom - top) == pytest.approx(1.5, rel=0.02)
    tab.page.set_viewport_size({"width": 1280, "height": 720})
    tab.reload()


def test_an_older_tab_follows_and_undoes_nothing(tab):
    older = Explorer(tab.page.context.browser.new_page(), tab.address)
    tab.drag(tab.points("users")[0], (9, 2))
    tab.page.wait_for_timeout(1500)
    older.page.mouse.click(*older.pixel(older.points("users")[1]))
    older.page.get_by_role("button", name="Coverage").click()
    older.page.wait_for_timeout(1000)
    tab.reload()
    np.testing.assert_allclose([tab.points("users")[0], older.points("users")[0]], [[9, 2], [9, 2]], atol=0.06)
    older.page.close()


def test_what_cannot_be_done_is_said(tab):
    tab.drag((5.5, 17.5), (9, 18))
    tab.wait_for("status", "Only pillars and boxes move")
    tab.drag(tab.points("users")[0], (12, 9))
    tab.wait_for("status", "cannot stand inside an obstacle")
    for text, cause in (("1000", "at most 300"), ("2 W", "takes a number of dBm")):
        set_power(tab, text)
        tab.wait_for("status", cause)
        assert tab.page.get_by_label("Power (dBm)").input_value() == "30"


def test_waveguides_levels_and_multipath_are_set_and_saved(tab, folder):
    tab.drag((30, 5), (24, 2))
    tab.page.wait_for_timeout(1000)
    set_power(tab, "12 dBm")
    tab.page.get_by_role("button", name="Multipath").click()
    tab.wait_for("status", "Working")
    tab.page.wait_for_function('Bokeh.documents[0].get_model_by_name("rays").data.xs.length > 2', polling=500)
    tab.page.get_by_role("button", name="Save scenario").click()
    saved = jp.load_scenario(folder / tab.wait_for("status", r"Saved (\S+)")[1])
    assert (saved.system["power_dbm"], saved.system["propagation"]) == (12, "multipath")
    np.testing.assert_allclose(saved.system["waveguides"]["ends_m"], [[24, 2], [30, 15]], atol=0.06)
    assert jp.run_study(saved.model_copy(update={"methods": saved.methods[:1]})).sum_rate[0] == pytest.approx(
        tab.column("users", "rate").sum(), rel=1e-6
    )


def test_a_scene_that_is_saved_from_a_plan_runs_to_the_pages_rates(tab, tmp_path):
    flags = (
        "--waveguides",
        2,
        "--num-users",
        2,
        "--set",
        "system.propagation.reflections=1",
        "--set",
        "beamformer=rzf",
    )
    with served(ROOT / "examples/warehouse.dxf", *flags, folder=tmp_path) as address:
        other = Explorer(tab.page.context.browser.new_page(), address)
        other.page.get_by_role("button", name="Save scenario").click()
        saved, rates = other.wait_for("status", r"Saved (\S+)")[1], other.column("users", "rate")
    scenario = jp.load_scenario(tmp_path / saved)
    summary = jp.run_study(scenario.model_copy(update={"methods": scenario.methods[:1]}))
    assert summary.sum_rate[0] == pytest.approx(rates.sum(), rel=1e-6) and scenario.indoors
