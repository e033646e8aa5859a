"""The one error type for bad input. It imports nothing heavy, so every layer can use it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """An argument, setting or file is wrong. The message names the cause."""


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the likeliest meaning."""
    choices = list(known)
    close = difflib.get_close_matches(str(name).lower(), choices, n=1, cutoff=0.5)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return InputError(f"unknown {kind} {name!r}.{hint} Choose from: {', '.join(choices) or 'none'}")
