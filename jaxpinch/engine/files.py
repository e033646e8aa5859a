"""Write files so that a crash or a full disk never leaves half of one."""

import contextlib
import io
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """A scratch path to write, which takes the place of `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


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
