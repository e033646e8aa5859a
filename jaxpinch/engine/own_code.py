"""A user's own code is known by what it computes, so that a compiled program is never stale.

JAX compiles in whatever numbers a function finds in closures, globals, attributes or files. So while a program is
traced, each use of a user's part is noted, with the operations that it gave. Before the program runs again, those
uses alone are traced again, and it is reused only if they give the same.
"""

import collections
import contextlib
import contextvars
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from .devices import on_cpu
from .settings import jax_settings, setting
from .traces import Slot, outline, outline_of_value, with_slots, with_spies

REMEMBERED = 8
"""Earlier settings of a part whose programs are still found."""
MOST_USES = 200
"""Each is checked in every call, so beyond this many it is cheaper to start anew."""


class _Use(NamedTuple):
    """Reading the attribute `name` of a part and, if it `is_call`, calling that.

    The leaves are the part's and the arguments'. A part of None stands for the one that is being checked.
    """

    name: str
    is_call: bool
    structure: PyTreeDef
    leaves: tuple[PyTree, ...]
    x64: bool

    def outcome(self, checked: object) -> object:
        def use(part: object, arguments: PyTree, options: PyTree) -> PyTree:
            member = getattr(checked if part is None else part, self.name, AttributeError)
            return member(*arguments, **options) if self.is_call else getattr(member, "__func__", member)

        try:
            with watching(None), jax.enable_x64(self.x64):
                if self.is_call or any(isinstance(leaf, Slot) for leaf in self.leaves):
                    return outline(use, self.structure, self.leaves)
                return outline_of_value(use(*self.structure.unflatten(self.leaves)))
        except Exception:  # It equals no other outcome, so the program is traced anew, and reports any real fault.
            return object()


class Conduct:
    """What users' code did while some programs were traced. They are stored under this object."""

    def __init__(self, checked: object = None) -> None:
        self.checked, self.outcomes, self.is_void = checked, dict[_Use, Any](), False

    def note(
        self, name: str, used: tuple[PyTree, PyTree, PyTree], *, is_call: bool = False, checked: object = None
    ) -> None:
        """`used` is the part, and the call's arguments and options."""
        leaves, structure = jax.tree.flatten(used)
        if (slots := with_slots(leaves)) is None:
            self.is_void = True
            return
        use = _Use(name, is_call, structure, slots, setting("jax_enable_x64"))
        if use not in self.outcomes or checked is not self.checked:
            outcome = use.outcome(checked)
            self.is_void |= self.outcomes.setdefault(use, outcome) != outcome


def conduct_for(key: Hashable, checked: object = None) -> Conduct:
    """One that was noted under this key and still holds, or else a new one."""
    known, outcome = _conducts(key, jax_settings(), on_cpu()), functools.cache(lambda use: use.outcome(checked))
    for conduct in list(known):
        is_usable = not conduct.is_void and len(conduct.outcomes) <= MOST_USES
        is_comparable = conduct.outcomes or conduct.checked is checked
        if is_usable and is_comparable and all(outcome(use) == old for use, old in list(conduct.outcomes.items())):
            return conduct
    known.appendleft(conduct := Conduct(checked))
    return conduct


@functools.lru_cache(maxsize=512)
def _conducts(*_key: Hashable) -> collections.deque[Conduct]:
    return collections.deque(maxlen=REMEMBERED)


_watcher = contextvars.ContextVar[Conduct | None]("watcher", default=None)
_traced_under = jax.make_user_context()


def has_own_code(tree: PyTree) -> bool:
    def is_users(node: object) -> bool:
        return hasattr(type(node), "_is_watched")

    return any(map(is_users, jax.tree.leaves(tree, is_leaf=is_users)))


@contextlib.contextmanager
def watching(conduct: Conduct | None, arguments: PyTree = ()) -> Iterator[None]:
    """Around the tracing of a program. With a user's part among its `arguments`, JAX reuses no earlier inner trace."""
    token = _watcher.set(conduct)
    try:
        with _traced_under(conduct) if has_own_code(arguments) else contextlib.nullcontext():
            yield
    finally:
        _watcher.reset(token)


def fresh_jit(function: Callable[..., PyTree], static_argnames: tuple[str, ...] = ()) -> Callable[..., PyTree]:
    """`jax.jit` that compiles anew when a user's part computes something new. Static arguments go by name."""

    def watched(conduct: Conduct, structure: PyTreeDef, leaves: list[PyTree], **settings: PyTree) -> PyTree:
        with watching(conduct, arguments := structure.unflatten(leaves)):
            return function(*arguments, **settings)

    watched.__name__ = function.__name__
    jitted = jax.jit(watched, static_argnums=(0, 1), static_argnames=static_argnames)

    def call(*arguments: PyTree, **settings: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(arguments)
        conduct = conduct_for((function, structure, *settings.items()))
        result = jitted(conduct, structure, leaves, **settings)
        if (outer := _watcher.get()) is not None:
            outer.outcomes |= conduct.outcomes
            outer.is_void |= conduct.is_void
        return result

    return call


def member_of(part: object, name: str, conduct: Conduct | None = None) -> Any:
    """`getattr`, noted with any call of the result: in `conduct` if the part is no pytree, or else by the watcher."""
    noted, checked = (part, None) if conduct is None else (None, part)
    if (conduct := conduct or _watcher.get()) is None:
        return getattr(part, name)
    with watching(None):
        member = getattr(part, name, None)
    if not callable(member) or isinstance(member, type) or not jax.tree_util.all_leaves([member]):
        conduct.note(name, (noted, (), {}), checked=checked)
        with watching(None):
            return getattr(part, name)

    def call(*arguments: PyTree, **options: PyTree) -> PyTree:
        arguments, options = with_spies((arguments, options))
        with watching(None):  # This use covers all that it leads to.
            result = member(*arguments, **options)
        conduct.note(name, (noted, arguments, options), is_call=True, checked=checked)
        return result

    return call


def is_own(thing: object) -> bool:
    return str(getattr(thing, "__module__", None)).partition(".")[0] != "jaxpinch"


def watch(kind: Any) -> None:
    """Send what a user's subclass of `Record` overrides through `member_of`, while a program is traced."""
    kind._is_watched, kind.__getattribute__ = True, _watched_attribute
    if "__call__" not in dir(kind) or not is_own(own_call := kind.__call__) or hasattr(own_call, "is_watched"):
        return

    @functools.wraps(own_call)
    def call(record: object, *arguments: PyTree, **options: PyTree) -> PyTree:
        if _watcher.get() is None:
            return own_call(record, *arguments, **options)
        return member_of(record, "__call__")(*arguments, **options)

    call.is_watched = True  # type: ignore[attr-defined]
    kind.__call__ = call


def _watched_attribute(record: object, name: str) -> Any:
    if (conduct := _watcher.get()) is not None and not name.startswith("__") and name not in vars(record):
        conduct.note(name, (type(record), (), {}))
        member = getattr(type(record), name, None)
        if (callable(member) or hasattr(member, "__get__")) and is_own(getattr(member, "fget", member)):
            return member_of(record, name)
    return object.__getattribute__(record, name)
