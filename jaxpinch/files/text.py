"""Read a file's bytes or text, with errors that name it."""

import contextlib
import io
import json
from collections.abc import Iterator
from pathlib import Path

from jaxpinch.errors import InputError

WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def first_bytes(path: Path, count: int = 32) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def read_bytes(path: Path, max_bytes: int) -> bytes:
    if (path.is_file() and path.stat().st_size > max_bytes) or len(
        data := first_bytes(path, max_bytes + 1)
    ) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MiB")
    return data


def read_text(path: Path, max_bytes: int, code_page: str | None = None) -> str:
    """Which legacy code page a file uses cannot be told, so give one only where little but ASCII carries meaning."""
    data = read_bytes(path, max_bytes)
    if data.startswith(WORKBOOK_SIGNATURES):
        raise InputError(f"{path} is a workbook or an archive, not text")
    try:
        text = decoded(data, code_page)
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not valid {error.encoding}; save the file as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text


def decoded(data: bytes, code_page: str | None) -> str:
    """Any form of Unicode, or else this code page, with plain newlines."""
    try:
        text = data.decode(json.detect_encoding(data))
    except UnicodeDecodeError:
        if code_page is None:
            raise
        text = data.decode(code_page, "replace")
    return io.StringIO(text.lstrip("\ufeff").rstrip("\x1a\0"), newline=None).read()


@contextlib.contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    """Damage shows in the libraries as errors of many types."""
    try:
        yield
    except InputError as error:
        raise type(error)(error if str(path) in str(error) else f"{path}: {error}") from None
    except (Warning, MemoryError, OSError, ImportError):
        raise
    except Exception as error:
        raise InputError(f"{path} is damaged, or holds what cannot be read: {type(error).__name__}: {error}") from None
