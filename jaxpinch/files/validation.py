"""Settings from files: strict models, and errors in plain words."""

import dataclasses
import typing
from collections.abc import Mapping
from typing import Any

import numpy as np
import pydantic

from jaxpinch.errors import InputError, unknown_name
from . import limits

Settings = dict[str, Any]
"""A table as a TOML file gives it, before the record that it describes has checked it."""


class Strict(pydantic.BaseModel):
    """No unknown keys, no NaN, and no text taken for a number."""

    model_config = pydantic.ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, strict=True)


def as_plain(value: Any) -> Any:
    """A copy in the types that a file gives: NumPy's numbers become Python's, and arrays, ranges and tuples lists."""
    if type(value) in (bool, int, float, str) or value is None:
        return value
    if isinstance(value, Mapping):
        return {as_plain(key): as_plain(item) for key, item in value.items()}
    if isinstance(value, range) and len(value) > limits.MAX_CSV_ROWS:
        raise InputError(f"{value!r} is far longer than any setting may be")
    if isinstance(value, list | tuple | range):
        return [as_plain(item) for item in value]
    if hasattr(value, "__array__"):
        values = np.asarray(value)
        # `tolist` leaves extended precision as it is.
        return as_plain((values.astype(float) if values.dtype.kind == "f" else values).tolist())
    return value


def explain(error: pydantic.ValidationError, model: type[pydantic.BaseModel]) -> str:
    """The first fault, with a suggestion if it is a mistyped key."""
    faults = error.errors()
    fault = next((fault for fault in faults if fault["type"] == "extra_forbidden"), faults[0])
    *parents, last = fault["loc"] or ("",)
    where = ".".join(map(str, fault["loc"]))
    if fault["type"] == "extra_forbidden":
        for part in parents:
            model = _inner_model(model.model_fields[part].annotation) or model if isinstance(part, str) else model
        prefix = f"in {'.'.join(map(str, parents))}: " if parents else ""
        return prefix + str(unknown_name("key", last, model.model_fields))
    if fault["type"] == "missing":
        return f"{where} is missing"
    if fault["type"] == "value_error":
        cause = fault["msg"].removeprefix("Value error, ")
        return f"{where}: {cause}" if where else cause
    return f"{where}: {fault['msg'][0].lower()}{fault['msg'][1:]}, got {fault['input']!r:.60}"


def _inner_model(annotation: object) -> type[pydantic.BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, pydantic.BaseModel):
        return annotation
    return next(filter(None, map(_inner_model, typing.get_args(annotation))), None)


def build(kind: Any, settings: Any, where: str) -> Any:
    """`kind(**settings)` for one of the library's records, with `where` in any error."""
    fields = [field for field in dataclasses.fields(kind) if field.init]
    known = [field.name for field in fields]
    try:
        if not isinstance(settings, Mapping):
            raise InputError(f"expected a table of settings, got {settings!r:.60}")
        for name in settings:
            if name not in known:
                raise unknown_name("key", name, known)
        if missing := [
            field.name for field in fields if field.default is dataclasses.MISSING and field.name not in settings
        ]:
            raise InputError(f"{missing[0]} is missing")
        return kind(**settings)
    except InputError as error:
        raise InputError(f"in {where}: {error}") from None
