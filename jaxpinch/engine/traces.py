"""What a function computes, as a value that can be compared: its traced operations, and the numbers in them."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

ARRAYS = (jax.Array, np.ndarray)
_PLACEMENTS = (jax.sharding.Sharding, jax.sharding.Mesh, jax.sharding.AbstractMesh)


class Slot(NamedTuple):
    """Stands for an array in a call. Slots of the very same array have the same `number`."""

    spec: jax.ShapeDtypeStruct
    number: int


class _Spy:
    """Stands for a function in a call, which may hold traced values. It learns the shapes of the function's replies."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self.function, self.replies = function, list[Any]()

    def __call__(self, *arguments: PyTree, **options: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(reply := self.function(*arguments, **options))
        self.replies.append((structure, tuple(map(_spec, leaves))))
        return reply


class _Replies(tuple[Any, ...]):
    def stand_in(self) -> Callable[..., PyTree]:
        replies = iter(self)

        def reply(*arguments: PyTree, **options: PyTree) -> PyTree:
            structure, specs = next(replies)
            mark = sum(jnp.real(leaf).sum() for leaf in jax.tree.leaves((arguments, options)))
            return structure.unflatten(jnp.full(spec.shape, mark).astype(spec.dtype) for spec in specs)

        return reply


def with_spies(arguments: PyTree) -> PyTree:
    """For a real call, before `with_slots`. Without a function among them, they are the very same objects."""
    if not any(map(callable, jax.tree.leaves(arguments))):
        return arguments
    return jax.tree.map(lambda leaf: _Spy(leaf) if callable(leaf) else leaf, arguments)


def with_slots(leaves: list[PyTree]) -> tuple[PyTree, ...] | None:
    """What is needed to repeat a call with these leaves, or None if one may hide a traced value."""
    numbers, kept = dict[int, int](), list[Any]()
    for leaf in leaves:
        if isinstance(leaf, ARRAYS):
            kept.append(Slot(_spec(leaf), numbers.setdefault(id(leaf), len(numbers))))
        elif isinstance(leaf, _Spy):
            kept.append(_Replies(leaf.replies))
        elif isinstance(leaf, int | float | complex | str | type | np.generic):
            kept.append(leaf)
        else:
            return None
    return tuple(kept)


def _spec(array: Any) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(array)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def outline(function: Callable[..., PyTree], structure: PyTreeDef, leaves: tuple[PyTree, ...]) -> object:
    """Of `function(*structure.unflatten(leaves))`. Two are equal only if they compute the same from the slots."""
    rest = []

    def of_arrays(arrays: dict[int, PyTree]) -> list[PyTree]:
        given = (arrays[leaf.number] if isinstance(leaf, Slot) else leaf for leaf in leaves)
        result = function(
            *structure.unflatten(leaf.stand_in() if isinstance(leaf, _Replies) else leaf for leaf in given)
        )
        results, shape = jax.tree.flatten(result)
        rest.append((shape, [None if isinstance(leaf, ARRAYS) else _comparable(leaf) for leaf in results]))
        return [leaf for leaf in results if isinstance(leaf, ARRAYS)]

    specs = {leaf.number: leaf.spec for leaf in leaves if isinstance(leaf, Slot)}
    return _comparable(jax.make_jaxpr(of_arrays)(specs)), rest


def outline_of_value(value: object) -> object:
    leaves, structure = jax.tree.flatten(value)
    return structure, _comparable(leaves)


def constants_in(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a traced program holds, at any depth. Its text leaves out the large ones."""
    yield from getattr(jaxpr, "consts", ())
    for equation in jaxpr.eqns:
        yield from (atom.val for atom in equation.invars if isinstance(atom, core.Literal) and np.ndim(atom.val))
        for value in jax.tree.leaves(list(equation.params.values())):
            if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
                yield from constants_in(value)


def bytes_of(array: Any) -> bytes:
    is_key = isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
    with jax.ensure_compile_time_eval():
        return np.asarray(jax.random.key_data(array) if is_key else array).tobytes()


def _comparable(value: PyTree) -> object:
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        return _operations(getattr(value, "jaxpr", value)), _comparable(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return [_comparable(item) for item in value]
    if isinstance(value, jax.core.Tracer):
        return object()  # It belongs to one run of a caller's transformation.
    if isinstance(value, float | complex):
        return repr(value)  # So that NaN equals itself.
    if hasattr(value, "__array__") and not isinstance(value, type):
        return value.shape, value.dtype, hashlib.sha256(bytes_of(value)).digest()
    return None if isinstance(value, _PLACEMENTS) else value


def _operations(jaxpr: Any) -> object:
    numbers = {variable: number for number, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def read(atoms: Any) -> list[PyTree]:
        return [
            (atom.aval.str_short(), _comparable(atom.val)) if isinstance(atom, core.Literal) else numbers[atom]
            for atom in atoms
        ]

    steps = []
    for equation in jaxpr.eqns:
        settings = list(equation.params.items())
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp", "custom_vmap")):
            # Their rules are Python functions that each trace makes anew.
            settings = [pair for pair in settings if isinstance(pair[1], core.Jaxpr | core.ClosedJaxpr)]
        steps.append((equation.primitive, read(equation.invars), _comparable(settings)))
        numbers |= {variable: (len(steps), place) for place, variable in enumerate(equation.outvars)}
    return steps, read(jaxpr.outvars)
