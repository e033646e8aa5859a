"""Serve the page to this machine alone."""

import contextlib
from collections.abc import Callable
from pathlib import Path

from bokeh.document import Document

from jaxpinch.errors import InputError, missing_extra
from jaxpinch.study.scenario import Scenario
from .desk import Desk
from .scene import Handle, Scene

with missing_extra("explore"):
    from bokeh.application import Application
    from bokeh.application.handlers import FunctionHandler
    from bokeh.server.server import BaseServer
    from bokeh.server.tornado import BokehTornado
    from tornado.httpserver import HTTPServer
    from tornado.ioloop import IOLoop
    from tornado.netutil import bind_sockets

    from .page import Page

LOOPBACK = "127.0.0.1"


def serve(scenario: Scenario, title: str, out: Path, port: int, announce: Callable[[str], None]) -> None:
    """Until an interrupt. All tabs show one scene, so a reload loses nothing."""
    if out.suffix.lower() != ".toml":
        raise InputError(f"{out}: a scenario is saved as .toml")
    scene = Scene.first_of(scenario)
    # Compile now, so that the first drag does not wait.
    for kind in ("user", "antenna"):
        scene.moved(Handle(kind, 0), scene.handles[kind][0]).view  # noqa: B018
    try:
        sockets = bind_sockets(port, LOOPBACK)
    except OSError as error:
        raise InputError(f"cannot listen on port {port}: {error.strerror}. Leave out --port for any free one") from None
    port = sockets[0].getsockname()[1]

    desk = Desk(scene)

    def open_page(document: Document) -> None:
        Page(document, desk, title, out)

    # Pages from anywhere else may not connect, and Bokeh's scripts come from this server.
    application = BokehTornado(
        {"/": Application(FunctionHandler(open_page))},
        extra_websocket_origins=[f"{host}:{port}" for host in (LOOPBACK, "localhost")],
    )
    loop, http = IOLoop.current(), HTTPServer(application)
    http.add_sockets(sockets)
    BaseServer(loop, application, http).start()
    announce(f"http://{LOOPBACK}:{port}/")
    with contextlib.suppress(KeyboardInterrupt), contextlib.closing(desk):
        loop.start()
