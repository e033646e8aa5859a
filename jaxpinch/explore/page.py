"""The page: the picture, its controls, and what happens when they are used."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import shapely
from bokeh import events
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Button, CustomJS, Div, RadioButtonGroup, Select, Spinner
from matplotlib.path import Path as Outline

from jaxpinch.errors import InputError
from jaxpinch.explore.picture import MAPS, Picture
from jaxpinch.explore.scene import Handle, Scene, View
from jaxpinch.scene.footprints import footprints

GRASP_PX = 14
PANEL_PX = 270
GATHER_MS = 5
"""Moves that arrive while a picture is being worked out are answered once, for the last of them."""
HELP = (
    "Drag users (circles), antennas (triangles), waveguides or their ends, pillars and boxes. Scroll to zoom. Clear "
    "links are green and blocked ones dotted. With multipath, the rays of the last user that you touched are pink."
)
MODELS = ("Line of sight", "Multipath")
NO_LONG_PRESS = 'Bokeh.require("core/ui_gestures").UIGestures.press_threshold = 1e9'
"""Bokeh takes a pointer that rests for 0.3 s for a press, ignores the drag that follows, and has no setting for it."""


@dataclasses.dataclass
class Memory:
    """What outlives a tab, so that a reload loses nothing."""

    scene: Scene
    shown_map: int = 0


class Page:
    def __init__(self, document: Document, memory: Memory, title: str, out: Path) -> None:
        scene = memory.scene
        self._document, self._memory, self._out, self._picture = document, memory, out, Picture(scene)
        self._scene = scene
        self._held: tuple[Handle, np.ndarray] | None = None
        self._wanted: tuple[Handle, np.ndarray] | None = None
        self._rates, self._status = _text("", "rates"), _text("", "status")
        self._maps = RadioButtonGroup(labels=list(MAPS), active=memory.shown_map, width=PANEL_PX)
        self._model = RadioButtonGroup(labels=list(MODELS), active=int(scene.has_multipath), width=PANEL_PX)
        levels = [self._level("Power (dBm)", "power_dbm"), self._level("Noise (dBm)", "noise_dbm")]
        self._method = Select(options=list(scene.methods), value=next(iter(scene.methods)), width=PANEL_PX - 100)
        run, save = Button(label="Run", button_type="primary", width=90), Button(label="Save scenario", width=PANEL_PX)

        self._picture.figure.on_event(events.PanStart, self._grasp)
        self._picture.figure.on_event(events.Pan, self._drag)
        self._picture.figure.on_event(events.PanEnd, self._drag)
        self._maps.on_change("active", lambda attr, old, new: self._show())
        self._picture.figure.on_event(events.Tap, self._choose)
        self._model.on_change("active", lambda attr, old, new: self._slowly("Switching.", self._switch))
        document.js_on_event(events.DocumentReady, CustomJS(code=NO_LONG_PRESS))
        run.on_click(lambda: self._slowly("Running. The first time takes some seconds.", self._run))
        save.on_click(lambda: self._slowly("Saving.", lambda: f"Saved {self._scene.save(self._out)}"))

        heading = _text(title, "title", **{"font-size": "17px", "font-weight": "bold"})
        controls = (self._model, self._maps, row(*levels), row(self._method, run), save)
        document.title = "jaxpinch"
        panel = column(heading, _text(HELP), *controls, self._rates, self._status, sizing_mode="stretch_height")
        panel.styles = {"overflow-y": "auto"}
        document.add_root(row(self._picture.figure, panel, sizing_mode="stretch_both"))
        self._show()

    def _level(self, title: str, name: str) -> Spinner:
        def change(attr: str, old: Any, new: Any) -> None:
            if new is not None:
                self._scene = self._scene.with_system(**{name: float(new)})
                self._show()

        value = getattr(self._scene.setup.system, name)
        spinner = Spinner(title=title, value=value, low=-300, high=300, step=1, mode="float", width=PANEL_PX // 2 - 5)
        spinner.on_change("value", change)
        return spinner

    def _switch(self) -> str:
        try:
            self._scene = self._scene.with_system(
                propagation=self._scene.multipath if self._model.active else "line-of-sight"
            )
        finally:
            self._model.active = int(self._scene.has_multipath)
        self._show()
        return ""

    def _choose(self, event: Any) -> None:
        self._grasp(event)
        self._held = None
        self._show()

    def _show(self) -> None:
        self._memory.scene, self._memory.shown_map = self._scene, self._maps.active or 0
        view = self._scene.view()
        self._picture.show(self._scene, view, MAPS[self._maps.active or 0])
        self._rates.text = self._describe(view)

    def _describe(self, view: View) -> str:
        setup, solution = self._scene.setup, view.solution
        lines = [f"Sum rate: {solution.sum_rate:.2f} bit/s/Hz"]
        if setup.objective is not None and not setup.objective.is_plain_sum_rate:
            lines.append(f"{setup.objective.label}: {solution.value:.4g} {setup.objective.unit}")
        for number, (rate, target) in enumerate(np.broadcast(solution.rates, setup.system.target_rate), 1):
            remark = ", below the target" if rate < target else ""
            lines.append(f"User {number}: {rate:.2f}{remark}")
        return "\n".join(lines)

    def _grasp(self, event: Any) -> None:
        """Users and antennas are drawn over the obstacles, so they come first."""
        point_m, handles = np.array([event.x, event.y], float), self._scene.handles
        reach_m = GRASP_PX * self._picture.metres_a_pixel
        gaps_m = {kind: np.linalg.norm(points_m - point_m, axis=1) for kind, points_m in handles.items()}
        near = [
            (gap_m, kind, n) for kind in ("user", "antenna") for n, gap_m in enumerate(gaps_m[kind]) if gap_m < reach_m
        ]
        near = near or [(gap_m, "end", n) for n, gap_m in enumerate(gaps_m["end"]) if gap_m < reach_m]
        near = near or [
            (gaps_m["obstacle"][n], "obstacle", n)
            for n, shape in enumerate(footprints(self._scene.movable))
            if gaps_m["obstacle"][n] < reach_m or Outline(shape.corners).contains_point((event.x, event.y))
        ]
        away_m = shapely.distance(shapely.linestrings(handles["end"].reshape(-1, 2, 2)), shapely.Point(point_m))
        near = near or [(gap_m, "waveguide", n) for n, gap_m in enumerate(away_m) if gap_m < reach_m / 2]
        self._held = None
        if near:
            _, kind, number = min(near)
            if kind == "user":
                self._scene = dataclasses.replace(self._scene, chosen_user=number)
            self._held = Handle(kind, number), handles[kind][number] - point_m

    def _drag(self, event: Any) -> None:
        if self._held is None or event.x is None or event.y is None:
            return
        if self._wanted is None:
            self._document.add_timeout_callback(self._follow, GATHER_MS)
        self._wanted = self._held[0], self._held[1] + (event.x, event.y)

    def _follow(self) -> None:
        if self._wanted is not None:
            wanted, self._wanted = self._wanted, None
            self._scene, self._status.text = self._scene.moved(*wanted), ""
            self._show()

    def _slowly(self, notice: str, work: Callable[[], str]) -> None:
        """The notice reaches the browser before the work begins."""

        def finish() -> None:
            try:
                self._status.text = work()
            except (InputError, OSError) as error:
                self._status.text = f"That failed: {error}"

        self._status.text = notice
        self._document.add_timeout_callback(finish, GATHER_MS)

    def _run(self) -> str:
        self._scene = self._scene.solved(self._method.value)
        self._show()
        try:
            bound = self._scene.bound()
        except InputError as error:
            return f"There is no bound here: {error}."
        share = f" This is {self._scene.view().solution.sum_rate / bound:.1%} of it." if bound else ""
        return f"No placement passes the upper bound of {bound:.2f} bit/s/Hz.{share}"


def _text(text: str, name: str | None = None, **styles: str) -> Div:
    """Never read as HTML or as maths, since it may hold names from a user's file."""
    styles |= {"white-space": "pre-line", "overflow-wrap": "anywhere"}
    return Div(text=text, name=name, render_as_text=True, disable_math=True, width=PANEL_PX, styles=styles)
