"""The error for bad input and the warning for doubtful input. They import nothing heavy, so all can use them."""

import contextlib
import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator


class InputError(ValueError):
    """An argument, setting or file is wrong. The message names the cause."""


class InputWarning(UserWarning):
    """An argument or setting is probably not what was meant, or has no effect. The work goes on."""


class MissingExtra(ModuleNotFoundError):
    """An optional library is needed. The message says how to install it."""


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """Warn at the caller's own line, however deep in the library the cause is found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxpinch", "dataclasses"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest meaning."""
    choices = list(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices) or 'none'}")


@contextlib.contextmanager
def missing_extra(extra: str) -> Iterator[None]:
    """Around the imports of an optional library."""
    try:
        yield
    except ModuleNotFoundError as error:
        raise MissingExtra(f"{error}. Install it with: pip install 'jaxpinch[{extra}]'", name=error.name) from None
