"""Write files so that a crash or a full disk never leaves half of one."""

import contextlib
import glob
import io
import os
import sys
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any


@contextlib.contextmanager
def atomic_path(path: Path, *, tidy: bool = True) -> Iterator[Path]:
    """A scratch path to write, which takes the place of `path` only if the block succeeds.

    With `tidy`, the scratch files that killed writers of `path` left are removed first.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    if tidy:
        remove_abandoned(path)
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}.partial{path.suffix}")
    try:
        with _claimed(scratch) as claim:
            yield scratch
            os.fsync(claim.fileno())
            if sys.platform == "win32":
                claim.close()
            scratch.replace(path)
    except OSError as error:
        # A failed write names no file, and the scratch name would mean nothing to the reader.
        if error.errno and error.filename in (None, str(scratch)):
            raise OSError(error.errno, error.strerror, str(path)) from None
        raise
    finally:
        scratch.unlink(missing_ok=True)


def remove_abandoned(path: Path) -> None:
    """Remove the scratch files for `path` that no living writer holds."""
    pattern = f".{glob.escape(path.stem)}.{'[0-9a-f]' * 8}.partial{glob.escape(path.suffix)}"
    for scratch in path.parent.glob(pattern):
        with contextlib.suppress(OSError):
            _claimed(scratch).close()
            scratch.unlink()


def _claimed(path: Path) -> IO[bytes]:
    """The file, held until it is closed or the process dies. On Windows, being open is enough to protect it."""
    file = path.open("ab")
    if sys.platform != "win32":
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            file.close()
            raise
        except OSError:  # Some network disks have no locks.
            pass
    return file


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
