"""Faults in a file as messages that name it."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from jaxpinch.errors import InputError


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
