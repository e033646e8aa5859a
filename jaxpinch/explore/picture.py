"""The room from above, in Bokeh."""

from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.palettes import interp_palette
from bokeh.plotting import figure

from jaxpinch.scene import Shapes, corners_m
from jaxpinch.scene.footprints import footprints
from .scene import SHOWN_RAYS_DB, Scene

SOURCES = ("map", "movable", "waveguides", "rays", "links", "antennas", "users", "others")
MAPS = ("Shadows", "Coverage")
SHADES = ("#7F9CC4", "#FFFFFF")
HIGH, LOW = "#4A2511", "#D9A441"
MARGIN = 1.06
FIT = """
const [x, y, width, height] = [plot.x_range, plot.y_range, plot.inner_width, plot.inner_height];
if (!(width > 0 && height > 0)) return;
const whole = Math.max(size[0] / width, size[1] / height), last = cb_obj.event_name == "reset" ? null : window.fitted;
const pitch = last ? whole * (x.end - x.start) / last : whole;
const [cx, cy] = last ? [(x.start + x.end) / 2, (y.start + y.end) / 2] : middle;
window.fitted = whole * width;
x.setv({start: cx - pitch * width / 2, end: cx + pitch * width / 2});
y.setv({start: cy - pitch * height / 2, end: cy + pitch * height / 2});
"""
"""A metre is as long across as up, and the zoom stays. Bokeh's own `match_aspect` ends with the first zoom."""


class Picture:
    """Drawn once. `show` then sends only what can change."""

    def __init__(self, scene: Scene) -> None:
        system, (low_m, high_m) = scene.setup.system, np.array(corners_m(scene.setup.system))
        ranges = {f"{axis}_range": models.Range1d(*ends_m) for axis, *ends_m in zip("xy", low_m, high_m, strict=True)}
        zoom = models.WheelZoomTool(zoom_on_axis=False, maintain_focus=False)
        self.figure = plot = figure(name="room", tools=[zoom, models.ResetTool()], active_scroll=zoom, **ranges)
        plot.update(sizing_mode="stretch_both", min_width=300, min_height=240, reset_policy="event_only")
        room = {"size": (MARGIN * (high_m - low_m)).tolist(), "middle": ((low_m + high_m) / 2).tolist()}
        self.fit = models.CustomJS(args=room | {"plot": plot}, code=FIT)
        plot.js_on_change("inner_width", self.fit)
        plot.js_on_change("inner_height", self.fit)
        plot.js_on_event(events.Reset, self.fit)
        plot.toolbar.logo = None
        self._room_pitch_m = float(max(high_m - low_m)) / 800
        plot.xaxis.axis_label, plot.yaxis.axis_label, plot.grid.visible = "x (m)", "y (m)", False
        self.sources = {name: models.ColumnDataSource(name=name) for name in SOURCES}
        self._colours = models.LinearColorMapper("Viridis256", nan_color="white")
        self._bar = models.ColorBar(
            color_mapper=self._colours, height=10, padding=4, bar_line_color="black", name="scale"
        )
        self._shades = interp_palette(SHADES, system.num_waveguides + 1)
        self._tickers = models.BasicTicker(), models.FixedTicker(ticks=list(range(system.num_waveguides + 1)))
        self._drawn: tuple[object, ...] | None = None
        self.show(scene, MAPS[0])

        floor = {"x": low_m[0], "y": low_m[1], "dw": system.length_m, "dh": system.width_m}
        plot.image("values", **floor, color_mapper=self._colours, source=self.sources["map"])
        plot.rect(*(low_m + high_m) / 2, system.length_m, system.width_m, fill_color=None, line_color="black")
        fixed = _outlines(scene, scene.fixed)
        for source in (models.ColumnDataSource(fixed), self.sources["movable"]):
            plot.patches("xs", "ys", fill_color="shade", line_color="black", line_width=1.5, source=source)
        # A white edge keeps each line visible on every colour of the map.
        edge = {"color": "white", "line_width": 4.5}
        plot.segment("x0", "y0", "x1", "y1", source=self.sources["waveguides"], **edge | {"line_width": 6})
        plot.segment("x0", "y0", "x1", "y1", color="#555555", line_width=3, source=self.sources["waveguides"])
        for x, y, marker in (("x0", "y0", "square"), ("x1", "y1", "circle")):
            plot.scatter(
                x, y, marker=marker, size=9, color="#555555", line_color="white", source=self.sources["waveguides"]
            )
        plot.multi_line("xs", "ys", source=self.sources["rays"], **edge | {"line_width": 3.5, "line_alpha": 0.5})
        plot.multi_line("xs", "ys", color="#CC3399", line_width="width", source=self.sources["rays"])
        plot.segment("x0", "y0", "x1", "y1", source=self.sources["links"], **edge)
        plot.segment(
            "x0", "y0", "x1", "y1", color="colour", line_dash="dash", line_width=2, source=self.sources["links"]
        )
        marks = {"line_color": "black", "size": 16}
        plot.scatter(marker="inverted_triangle", fill_color="#E69F00", source=self.sources["antennas"], **marks)
        plot.scatter(marker="diamond", fill_color="#CC79A7", source=self.sources["others"], **marks)
        plot.scatter(fill_color="white", source=self.sources["users"], **marks)
        text = {"text": "number", "text_align": "center", "text_baseline": "middle", "text_font_size": "11px"}
        plot.text(source=self.sources["users"], **text)
        kinds = {"Obstacle up to the waveguides": HIGH, "Lower obstacle": LOW}
        swatches = {
            label: plot.rect(*low_m, 0, 0, fill_color=fill, line_color="black") for label, fill in kinds.items()
        }
        items = [models.LegendItem(label=label, renderers=[swatch]) for label, swatch in swatches.items()]
        plot.add_layout(
            models.Legend(items=items, orientation="horizontal", padding=0, margin=2, border_line_color=None), "above"
        )
        plot.add_layout(self._bar, "below")

    def hold_floor(self, x_px: float, y_px: float) -> None:
        ranges = self.figure.x_range, self.figure.y_range
        self._hold = x_px, y_px, [(one, one.start, one.end) for one in ranges]

    def pan_to(self, x_px: float, y_px: float) -> None:
        """The point of the floor that is held follows the pointer."""
        first_x_px, first_y_px, ranges = self._hold
        for (one, start_m, end_m), shift_px in zip(ranges, (first_x_px - x_px, y_px - first_y_px), strict=True):
            shift_m = shift_px * (ranges[0][2] - ranges[0][1]) / self.figure.inner_width
            one.update(start=start_m + shift_m, end=end_m + shift_m)

    @property
    def metres_a_pixel(self) -> float:
        """As it is zoomed now, once the browser has said how."""
        try:
            pitch_m = (self.figure.x_range.end - self.figure.x_range.start) / self.figure.inner_width
        except (ValueError, TypeError, ZeroDivisionError):
            return self._room_pitch_m
        return pitch_m if pitch_m > 0 else self._room_pitch_m

    def show(self, scene: Scene, map_name: str) -> None:
        view, users, antennas = scene.view, scene.handles["user"], scene.handles["antenna"]
        starts, ends = (part.reshape(-1, 2) for part in np.broadcast_arrays(antennas[:, None], users))
        is_clear, rates = view.clear.ravel(), np.where(view.maps.rate > 0, view.maps.rate, np.nan).astype(np.float32)
        shows_rates = map_name == "Coverage" and bool(np.isfinite(rates).any())
        title = "Rate of a lone user (bit/s/Hz)" if shows_rates else "Waveguides whose antennas are in sight"
        self._bar.update(title=title, ticker=self._tickers[not shows_rates])
        if shows_rates:
            self._colours.update(palette="Viridis256", low=np.floor(np.nanmin(rates)), high=np.ceil(np.nanmax(rates)))
        else:
            self._colours.update(palette=self._shades, low=-0.5, high=len(self._shades) - 0.5)
        self.sources["map"].data = {"values": [rates if shows_rates else view.maps.visible.astype(np.int16)]}
        self.sources["links"].data = dict(zip(("x0", "y0", "x1", "y1"), (*starts.T, *ends.T), strict=True)) | {
            "colour": ["#009E73" if clear else "#D55E00" for clear in is_clear],
            "dash": ["solid" if clear else "dotted" for clear in is_clear],
        }
        self.sources["antennas"].data = {"x": antennas[:, 0], "y": antennas[:, 1]}
        self.sources["waveguides"].data = dict(
            zip(("x0", "y0", "x1", "y1"), scene.handles["end"].reshape(-1, 4).T, strict=True)
        )
        self.sources["rays"].data = {
            "xs": [points_m[:, 0] for points_m, _ in view.rays],
            "ys": [points_m[:, 1] for points_m, _ in view.rays],
            "width": [1 + 1.5 * (1 + gain_db / SHOWN_RAYS_DB) for _, gain_db in view.rays],
        }
        others = np.concatenate([np.zeros((0, 2)), *(points[0] for points in (scene.drops.others or {}).values())])
        self.sources["others"].data = {"x": others[:, 0], "y": others[:, 1]}
        numbers = [str(number + 1) for number in range(len(users))]
        self.sources["users"].data = {
            "x": users[:, 0],
            "y": users[:, 1],
            "number": numbers,
            "rate": view.solution.rates,
        }
        if (movable := scene.movable) != self._drawn:
            self._drawn, self.sources["movable"].data = movable, _outlines(scene, movable)


def _outlines(scene: Scene, groups: Shapes) -> dict[str, Any]:
    shapes = list(footprints(groups))
    return {
        "xs": [shape.corners[:, 0].tolist() for shape in shapes],
        "ys": [shape.corners[:, 1].tolist() for shape in shapes],
        "shade": [LOW if shape.height_m < scene.setup.system.height_m else HIGH for shape in shapes],
    }
