"""Frozen dataclasses that are pytrees and check their fields once, when a caller builds them."""

import dataclasses
import operator
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

from jaxpinch.engine.own_code import is_own, watch


def static(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that is compiled in: a count or a choice, as in `steps: int = static(default=5)`. Others are traced."""
    return dataclasses.field(default=default, metadata={"static": True})


class Unstated(int):
    """A default that gives way to what other settings imply."""


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Record:
    """Subclass it and list fields, as in a dataclass. `__post_init__` holds the checks.

    JAX rebuilds pytrees around tracers and placeholders, so rebuilding skips the checks.
    """

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = tuple(field.name for field in fields if field.metadata.get("static"))
        traced = tuple(field.name for field in fields if field.name not in fixed)
        if is_users := is_own(cls):
            watch(cls)

        def flatten(record: Record) -> tuple[list[Any], tuple[Any, ...]]:
            if is_users:
                watch(cls)  # Its `__call__` may have been replaced since.
            children = [(jax.tree_util.GetAttrKey(name), getattr(record, name)) for name in traced]
            return children, tuple(getattr(record, name) for name in fixed)

        def unflatten(settings: tuple[Any, ...], children: Any) -> Record:
            return cls.unchecked(**dict(zip(fixed + traced, (*settings, *children), strict=True)))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def __eq__(self, other: object) -> bool:
        mine, my_structure = jax.tree.flatten(self)
        theirs, their_structure = jax.tree.flatten(other)
        return bool(operator.eq(my_structure, their_structure)) and all(map(np.array_equal, mine, theirs))

    def __hash__(self) -> int:
        return hash(jax.tree.structure(self))

    def replace(self, **changes: Any) -> Self:
        """A checked copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    @classmethod
    def unchecked(cls, **values: Any) -> Self:
        """A record of these fields, for shapes that only exist inside a batch."""
        record = object.__new__(cls)
        record.set_checked(**values)
        return record

    def replace_unchecked(self, **changes: Any) -> Self:
        """`replace`, for such shapes and for values that have been checked."""
        return self.unchecked(**vars(self) | changes)

    def set_checked(self, **values: Any) -> None:
        """For `__post_init__` alone: keep fields in the form that their checks gave them."""
        vars(self).update(values)
