"""The one scene that all tabs share. Changes are worked out one by one, while the server goes on answering."""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

from jaxpinch.errors import InputError
from .scene import Scene

Change = Callable[[Scene], tuple[Scene, str]]
"""It gives the next scene, and what to say of it."""


class Desk:
    """`watchers` are called from the worker's thread after each change."""

    def __init__(self, scene: Scene) -> None:
        self.scene, self.message, self.shown_map = scene, "", 0
        self.watchers: list[Callable[[], object]] = []
        self._waiting: list[tuple[object, Change]] = []
        self._lock, self._worker, self._unfinished = threading.Lock(), ThreadPoolExecutor(1), 0

    @property
    def is_busy(self) -> bool:
        return self._unfinished > 0

    def ask(self, change: Change, drag: object = None) -> None:
        """Of the moves of one `drag` that wait, only the last is made."""
        with self._lock:
            if drag is not None and self._waiting and self._waiting[-1][0] == drag:
                self._waiting[-1] = drag, change
                return
            self._waiting.append((drag, change))
            self._unfinished += 1
        self._worker.submit(self._work)

    def close(self) -> None:
        self._worker.shutdown(wait=False, cancel_futures=True)

    def _work(self) -> None:
        with self._lock:
            _, change = self._waiting.pop(0)
        try:
            scene, message = change(self.scene)
            scene.view  # noqa: B018  # It is kept, so the tabs only draw it.
            self.scene, self.message = scene, message
        except Exception as error:  # Nobody else would hear of it.
            self.message = f"Not done: {error if isinstance(error, InputError | OSError) else repr(error)}."
        with self._lock:
            self._unfinished -= 1
        for watcher in list(self.watchers):
            watcher()
