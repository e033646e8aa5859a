"""The page: the picture, its controls, and what happens when they are used."""

import dataclasses
import functools
from pathlib import Path
from typing import Any

import numpy as np
from bokeh import events
from bokeh.document import Document
from bokeh.layouts import column, row
from bokeh.models import Button, CustomJS, Div, RadioButtonGroup, Select, TextInput

from jaxpinch.errors import InputError
from jaxpinch.plans.cells import parse_quantity
from .desk import Change, Desk
from .picture import MAPS, Picture
from .scene import Handle, Scene

GRASP_PX = 14
PANEL_PX = 270
PATIENCE_MS = 400
WORKING = "Working. The first change of a kind is compiled, which can take a minute."
HELP = (
    "Drag users (circles), antennas (triangles), waveguides or their ends, pillars and boxes. Scroll to zoom, and drag "
    "the floor to pan. Clear links are green and blocked ones dotted. With multipath, the rays of the last user that "
    "you touched are pink."
)
MODELS = ("Line of sight", "Multipath")
LEVELS = {"power_dbm": "Power (dBm)", "noise_dbm": "Noise (dBm)"}
NO_LONG_PRESS = 'Bokeh.require("core/ui_gestures").UIGestures.press_threshold = 1e9'
"""Bokeh takes a pointer that rests for 0.3 s for a press, ignores the drag that follows, and has no setting for it."""


class Page:
    """One tab. It asks the desk for changes, and shows whatever the desk then has."""

    def __init__(self, document: Document, desk: Desk, title: str, out: Path) -> None:
        scene = desk.scene
        self._document, self._desk, self._picture = document, desk, Picture(scene)
        self._held: tuple[Handle, np.ndarray] | None = None
        self._is_showing, self._finished = False, 0
        self._rates, self._status = _text("", "rates"), _text("", "status", color="#8A3B00", **{"font-weight": "bold"})
        self._maps = RadioButtonGroup(labels=list(MAPS), active=desk.shown_map, width=PANEL_PX)
        self._model = RadioButtonGroup(labels=list(MODELS), active=int(scene.has_multipath), width=PANEL_PX)
        self._levels = {name: TextInput(title=label, width=PANEL_PX // 2 - 5) for name, label in LEVELS.items()}
        method = Select(options=list(scene.methods), value=next(iter(scene.methods)), width=PANEL_PX - 100)
        run, save = Button(label="Run", button_type="primary", width=90), Button(label="Save scenario", width=PANEL_PX)
        self._show()

        plot = self._picture.figure
        plot.on_event(events.PanStart, self._grasp)
        plot.on_event(events.Pan, self._drag)
        plot.on_event(events.PanEnd, self._drag)
        plot.on_event(events.Tap, self._grasp)
        self._maps.on_change("active", lambda attr, old, new: self._show())
        self._model.on_change("active", lambda attr, old, new: self._ask(functools.partial(_switched, new)))
        for name, field in self._levels.items():
            field.on_change("value", functools.partial(self._set_level, name))
        run.on_click(lambda: self._ask(functools.partial(_solved, method.value)))
        save.on_click(lambda: self._ask(lambda scene: (scene, f"Saved {scene.save(out)}")))
        document.js_on_event(events.DocumentReady, CustomJS(code=NO_LONG_PRESS), self._picture.fit)
        desk.watchers.append(watcher := lambda: document.add_next_tick_callback(self._follow))
        document.on_session_destroyed(lambda context: desk.watchers.remove(watcher))

        heading = _text(title, "title", **{"font-size": "17px", "font-weight": "bold"})
        controls = (self._model, self._maps, row(*self._levels.values()), row(method, run), save)
        document.title = "jaxpinch"
        panel = column(heading, *controls, self._status, self._rates, _text(HELP), sizing_mode="stretch_height")
        panel.styles = {"overflow-y": "auto"}
        document.add_root(row(plot, panel, sizing_mode="stretch_both"))

    def _ask(self, change: Change, drag: Handle | None = None) -> None:
        if not self._is_showing:  # Showing a scene sets the controls too.
            self._desk.ask(change, drag)
            self._tell_if_slow()

    def _tell_if_slow(self) -> None:
        finished = self._finished

        def tell() -> None:
            if self._desk.is_busy and finished == self._finished:
                self._status.text = WORKING

        self._document.add_timeout_callback(tell, PATIENCE_MS)

    def _follow(self) -> None:
        self._finished += 1
        self._show()
        if self._desk.is_busy:
            self._tell_if_slow()

    def _show(self) -> None:
        scene, self._desk.shown_map = self._desk.scene, self._maps.active or 0
        self._picture.show(scene, MAPS[self._desk.shown_map])
        self._rates.text, self._status.text = _describe(scene), self._desk.message
        if not self._desk.is_busy:
            self._is_showing, self._model.active = True, int(scene.has_multipath)
            for name, field in self._levels.items():
                field.value = f"{getattr(scene.setup.system, name):.10g}"
            self._is_showing = False

    def _set_level(self, name: str, attr: str, old: str, text: str) -> None:
        def change(scene: Scene) -> tuple[Scene, str]:
            try:
                level_dbm = parse_quantity(text.strip(), {"dbm": 1.0}, None, {"."})
            except ValueError:
                raise InputError(f"{LEVELS[name]} takes a number of dBm, got {text[:40]!r}") from None
            return scene.with_system(**{name: level_dbm}), ""

        self._ask(change)

    def _grasp(self, event: Any) -> None:
        point_m = np.array([event.x, event.y], float)
        self._held = self._desk.scene.grasp(point_m, GRASP_PX * self._picture.metres_a_pixel)
        self._picture.hold_floor(event.sx, event.sy)
        if self._held is not None and (handle := self._held[0]).kind == "user":
            self._ask(lambda scene: (dataclasses.replace(scene, chosen_user=handle.number), ""))

    def _drag(self, event: Any) -> None:
        if self._held is None:
            self._picture.pan_to(event.sx, event.sy)
        elif event.x is not None and event.y is not None:
            handle, point_m = self._held[0], self._held[1] + (event.x, event.y)
            self._ask(lambda scene: (scene.moved(handle, point_m), ""), drag=handle)


def _switched(to_multipath: int, scene: Scene) -> tuple[Scene, str]:
    return scene.with_system(propagation=scene.multipath if to_multipath else "line-of-sight"), ""


def _solved(label: str, scene: Scene) -> tuple[Scene, str]:
    scene = scene.solved(label)
    try:
        bound = scene.bound()
    except InputError as error:
        return scene, f"There is no bound here: {error}."
    share = f" This is {scene.view.solution.sum_rate / bound:.1%} of it." if bound else ""
    return scene, f"No placement passes the upper bound of {bound:.2f} bit/s/Hz.{share}"


def _describe(scene: Scene) -> str:
    setup, solution = scene.setup, scene.view.solution
    lines = [f"Sum rate: {solution.sum_rate:.2f} bit/s/Hz"]
    if setup.objective is not None and not setup.objective.is_plain_sum_rate:
        lines.append(f"{setup.objective.label}: {solution.value:.4g} {setup.objective.unit}")
    for number, (rate, target) in enumerate(np.broadcast(solution.rates, setup.system.target_rate), 1):
        remark = ", below the target" if rate < target else ""
        lines.append(f"User {number}: {rate:.2f}{remark}")
    return "\n".join(lines)


def _text(text: str, name: str | None = None, **styles: str) -> Div:
    """Never read as HTML or as maths, since it may hold names from a user's file."""
    styles |= {"white-space": "pre-line", "overflow-wrap": "anywhere"}
    return Div(text=text, name=name, render_as_text=True, disable_math=True, width=PANEL_PX, styles=styles)
