"""Read text as editors and spreadsheets save it."""

import codecs
from pathlib import Path

from jaxpinch.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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


def read_text(path: Path, max_bytes: int, *, legacy_code_pages: bool) -> str:
    """The file's text with plain newlines.

    Which legacy code page a file uses cannot be told, so allow them only where nothing but ASCII
    carries meaning.
    """
    data = read_bytes(path, max_bytes)
    if data.startswith(WORKBOOK_SIGNATURES):
        raise InputError(f"{path} is a workbook or an archive, not text")
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if not (legacy_code_pages and encoding == "utf-8"):
            line = data[: error.start].count(b"\n") + 1
            raise InputError(f"{path}, line {line}: not valid {encoding}; save the file as UTF-8") from None
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # UTF-16 without a mark has a zero in every other byte of ASCII text.
    head = data[:4096]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2:
            return encoding
    return "utf-8"
