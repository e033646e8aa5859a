"""Count the time that goes to compiling, and say so when it is long."""

import contextlib
import gc
import logging
import threading
import time
from collections.abc import Iterator

PATIENCE_S = 5.0
"""Spells of compiling that follow each other count as one."""
GAP_S = 1.0
_clock = threading.local()
_logger = logging.getLogger("jaxpinch")


@contextlib.contextmanager
def compiling() -> Iterator[None]:
    """Around any tracing, loading or wait for the compiler."""
    began = time.perf_counter()
    zero = began - compile_seconds()
    if began - getattr(_clock, "ended", -GAP_S) >= GAP_S:
        _clock.notice_at = began + PATIENCE_S
    notice = threading.Timer(_clock.notice_at - began, _logger.warning, ["jaxpinch: compiling for these sizes ..."])
    notice.daemon = True
    if _clock.notice_at >= began:
        notice.start()
    # Tracing makes millions of objects that all stay alive, so collecting among them only takes time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        notice.cancel()
        _clock.ended = time.perf_counter()
        _clock.seconds = _clock.ended - zero


def compile_seconds() -> float:
    """The time that this thread has spent so."""
    return getattr(_clock, "seconds", 0.0)
