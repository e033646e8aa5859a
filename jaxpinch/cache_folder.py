"""The user's folder of compiled code: where it is, how large it may grow, and its entries. Nothing here loads JAX.

No fault of the disk is an error here. An entry that cannot be written or read is compiled again.
"""

import contextlib
import hashlib
import os
import sys
import tempfile
import zlib
from pathlib import Path

import platformdirs

from jaxpinch.errors import InputError

DEFAULT_LIMIT_MB = 1000
PROGRAMS, JAXS_OWN = "programs", "compiled"
"""Its two subfolders. Nothing outside them is ever removed."""
_OFF = ("off", "0", "false", "no", "none")
_CHECKSUM_BYTES = 32


def cache_folder() -> Path | None:
    """`JAXPINCH_CACHE` names a folder, or is "off"."""
    chosen = os.environ.get("JAXPINCH_CACHE", "").strip()
    if chosen.lower() in _OFF:
        return None
    if chosen.lower() in ("", "on", "1", "true", "yes"):
        return platformdirs.user_cache_path("jaxpinch")
    return Path(os.path.expanduser(chosen))


def limit_bytes() -> float:
    text = os.environ.get("JAXPINCH_CACHE_MB", "").strip() or str(DEFAULT_LIMIT_MB)
    with contextlib.suppress(ValueError):
        if float(text) >= 0:
            return 1e6 * float(text)
    raise InputError(f"JAXPINCH_CACHE_MB must be a number of megabytes, such as {DEFAULT_LIMIT_MB}, got {text!r}")


def read_entry(name: str) -> bytes | None:
    """What was written under this name, if it is whole and nobody else could have changed it."""
    if (folder := cache_folder()) is None:
        return None
    path = folder / PROGRAMS / name
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            checksum, packed = file.read(_CHECKSUM_BYTES), file.read()
    except OSError:
        return None
    if checksum != _checksum(name, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed)


def write_entry(name: str, content: bytes) -> None:
    """A reader in another process finds either the whole entry or none."""
    if (folder := cache_folder()) is None:
        return
    packed = zlib.compress(content, level=1)
    with contextlib.suppress(OSError):
        (folder / PROGRAMS).mkdir(mode=0o700, parents=True, exist_ok=True)
        handle, scratch = tempfile.mkstemp(".partial", dir=folder / PROGRAMS)
        try:
            with open(handle, "wb") as file:
                file.write(_checksum(name, packed) + packed)
            os.replace(scratch, folder / PROGRAMS / name)
        finally:
            Path(scratch).unlink(missing_ok=True)
    trim()


def trim() -> None:
    """Remove the entries that were used longest ago, until the rest are within the limit."""
    if (folder := cache_folder()) is None:
        return
    entries = []
    for part, endings in ((PROGRAMS, (".program", ".index", ".partial")), (JAXS_OWN, ("-cache", "-atime"))):
        with contextlib.suppress(OSError):
            for entry in list(os.scandir(folder / part)):
                with contextlib.suppress(OSError):  # Another process may be trimming too.
                    if entry.name.endswith(endings):
                        status = entry.stat()
                        entries.append((max(status.st_mtime, status.st_atime), status.st_size, entry.path))
    excess = sum(size for _, size, _ in entries) - limit_bytes()
    for _, size, path in sorted(entries):
        if excess <= 0:
            return
        with contextlib.suppress(OSError):
            os.unlink(path)
        excess -= size


def _checksum(name: str, packed: bytes) -> bytes:
    return hashlib.sha256(name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    """An entry is machine code, so one that another user made or may write is never run."""
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)
