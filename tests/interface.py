"""The public signatures and flags. `python -m tests.interface` pins them anew."""

import dataclasses
import inspect
import re

import typer

import jaxpinch as jp
from jaxpinch import plots
from jaxpinch.cli.main import app
from jaxpinch.engine.records import Record
from tests.support import DATA


def public_objects():
    return {name: getattr(module, name) for module in (jp, plots) for name in module.__all__}


def signature(name, thing):
    """Without annotations, which differ between Python versions."""
    if inspect.isclass(thing) and not (dataclasses.is_dataclass(thing) or issubclass(thing, tuple)):
        return name
    whole = inspect.signature(thing)
    bare = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    text = f"{name}{whole.replace(parameters=bare, return_annotation=whole.empty)}"
    return re.sub(r"<function (\w+) at \w+>", r"\1", text.replace(repr(dataclasses.MISSING), "..."))


def members(kind):
    """Documented methods and properties."""
    for name, member in vars(kind).items():
        if not name.startswith("_") and member.__doc__ and (inspect.isfunction(member) or isinstance(member, property)):
            yield signature(name, member) if inspect.isfunction(member) else name


def interface():
    for name, thing in public_objects().items():
        yield signature(name, thing)
        if inspect.isclass(thing):
            bases = (base for base in thing.__mro__ if base.__module__.startswith("jaxpinch") and base is not Record)
            yield from {f"{name}.{text}" for base in bases for text in members(base)}
    for name, command in typer.main.get_command(app).commands.items():
        yield from (f"jaxpinch {name} {flag}" for parameter in command.params for flag in parameter.opts)


if __name__ == "__main__":
    (DATA / "interface.txt").write_text("\n".join(sorted(interface())) + "\n", encoding="utf-8")
