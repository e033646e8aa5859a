"""Drive `jaxpinch explore` in a real browser. It needs Playwright and Chromium."""

import contextlib
import re
import shutil
import subprocess
import sys
import time

import numpy as np

from benchmarks.harness import FIGURES, table

MODEL = "name => Bokeh.documents[0].get_model_by_name(name)"
IS_READY = "() => window.Bokeh?.documents[0]?.is_idle"
ON_SCREEN = f"""([x, y]) => {{
    const view = Bokeh.index.find_one(({MODEL})('room')), box = view.canvas_view.el.getBoundingClientRect();
    return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)];
}}"""
# From the pointer's move until a frame has been painted with the new rates.
WATCH = f"""() => {{
    window.delays = [];
    document.addEventListener('pointermove', () => window.moved = performance.now(), true);
    ({MODEL})('rates').properties.text.change.connect(
        () => requestAnimationFrame(() => setTimeout(() => delays.push(performance.now() - moved))));
}}"""


def chromium():
    return next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)


class Explorer:
    def __init__(self, page, address):
        self.page, self.address, self.requests = page, address, []
        page.set_default_timeout(120_000)
        page.on("request", lambda request: self.requests.append(request.url))
        page.goto(address)
        page.wait_for_function(IS_READY)

    def reload(self):
        self.page.reload()
        self.page.wait_for_function(IS_READY)

    def pixel(self, point_m):
        return self.page.evaluate(ON_SCREEN, list(map(float, point_m)))

    def text(self, name):
        return self.page.evaluate(f"name => ({MODEL})(name).text", name)

    def column(self, source, name):
        return np.array(self.page.evaluate(f"([s, n]) => Array.from(({MODEL})(s).data[n])", [source, name]))

    def points(self, source):
        return np.c_[self.column(source, "x"), self.column(source, "y")]

    def wait_for(self, name, pattern):
        self.page.wait_for_function(f"([n, p]) => new RegExp(p).test(({MODEL})(n).text)", arg=[name, pattern])
        return re.search(pattern, self.text(name))

    def move_to(self, point_m, steps=1):
        self.page.mouse.move(*self.pixel(point_m), steps=steps)

    def drag(self, from_m, to_m, hold_ms=0):
        self.move_to(from_m)
        self.page.mouse.down()
        self.page.wait_for_timeout(hold_ms)
        self.move_to(to_m, steps=8)
        self.page.mouse.up()


@contextlib.contextmanager
def served(*arguments, folder=None):
    command = [sys.executable, "-m", "jaxpinch", "explore", "--no-browser", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder) as server:
        try:
            yield re.search(r"http://\S+", server.stdout.readline())[0]
        finally:
            server.terminate()


@contextlib.contextmanager
def explorer(*arguments, folder=None):
    from playwright.sync_api import sync_playwright

    with (
        served(*arguments, folder=folder) as address,
        sync_playwright() as driver,
        driver.chromium.launch(executable_path=chromium()) as browser,
    ):
        yield Explorer(browser.new_page(viewport={"width": 1230, "height": 650}), address)


def drag_delay():
    if chromium() is None:
        print("\nThe page's delay is skipped. It needs Chromium and: pip install '.[dev]'")
        return
    with explorer("--seed", 3, "--set", "layout.radius_m=1.3") as tab:
        tab.page.get_by_role("button", name="Run").click()
        tab.wait_for("status", "upper bound")
        tab.page.screenshot(path=FIGURES / "explore.png")
        tab.page.evaluate(WATCH)
        tab.move_to(start := tab.points("users")[0])
        tab.page.mouse.down()
        for share in np.linspace(0.1, 1, 40):
            tab.move_to(start + share * ([15, 10] - start))
            time.sleep(0.4)
        delays = tab.page.evaluate("delays")
    row = [len(delays), *(f"{np.quantile(delays, level):.0f}" for level in (0.5, 1))]
    table("From a drag to the new picture", ["Moves", "Median (ms)", "Longest (ms)"], [row])
