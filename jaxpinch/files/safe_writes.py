"""Write files so that a crash or a full disk never leaves half of one."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch path to write, which takes the place of `path` only if the block succeeds.

    Writers of one path take turns, so the next one writes over whatever a killed one left.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch, lock = (path.with_name(f".{path.stem}.{role}{path.suffix}") for role in ("partial", "lock"))
    try:
        with filelock.FileLock(lock), contextlib.ExitStack() as tidying:
            tidying.callback(_remove_lock, lock)
            tidying.callback(scratch.unlink, missing_ok=True)
            yield scratch
            with scratch.open("ab") as written:
                os.fsync(written.fileno())
            scratch.replace(path)
    except OSError as error:
        # A failed write names no file, and the scratch name would mean nothing to the reader.
        if error.errno and error.filename in (None, str(scratch), str(lock)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise


def _remove_lock(lock: Path) -> None:
    with contextlib.suppress(OSError):  # On Windows, filelock removes it.
        lock.unlink()


class DeferredErrorFile(io.FileIO):
    """A new file that keeps a failed write to itself until its `with` block ends.

    HDF5 crashes the process when it closes a file that it could not write.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w+")
        self.error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._deferring():
            while rest:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        size = self.tell() if size is None else size
        with self._deferring():
            super().truncate(size)
        return size

    def __exit__(self, *raised: Any) -> None:
        super().__exit__(*raised)
        if self.error:
            raise self.error

    @contextlib.contextmanager
    def _deferring(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # The traceback would keep HDF5's buffer in view after it is freed.
            self.error = self.error or OSError(error.errno, error.strerror)
