"""Write `docs/api.md` from the docstrings: `python docs/make_api.py`."""

import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jaxpinch
from jaxpinch import plots

SECTIONS = {
    "scene": "The room",
    "files": "Floor plans",
    "propagation": "Propagation",
    "radio": "Channels",
    "objectives": "Objectives",
    "beamforming": "Beamforming",
    "placement": "Scoring and placement",
    "rl": "Reinforcement learning",
    "study": "Studies",
    "plots": "Figures (`jaxpinch.plots`)",
    "engine": "Settings of your own parts",
    "errors": "Errors",
}


def public_objects() -> dict[str, Any]:
    return {name: getattr(module, name) for module in (jaxpinch, plots) for name in module.__all__}


def signature(name: str, thing: Any) -> str:
    """Without annotations, which differ between Python versions."""
    if inspect.isclass(thing) and not (dataclasses.is_dataclass(thing) or issubclass(thing, tuple)):
        return name
    whole = inspect.signature(thing)
    bare = [p.replace(annotation=p.empty) for p in whole.parameters.values() if p.name != "self"]
    text = f"{name}{whole.replace(parameters=bare, return_annotation=whole.empty)}"
    return re.sub(r"<function (\w+) at \w+>", r"\1", text.replace(repr(dataclasses.MISSING), "..."))


def members(kind: type) -> Iterator[tuple[str, Any]]:
    """Documented methods and properties, as a signature and the member."""
    for name, member in vars(kind).items():
        if not name.startswith("_") and member.__doc__ and (inspect.isfunction(member) or isinstance(member, property)):
            yield (signature(name, member) if inspect.isfunction(member) else name), member


def as_markdown(docstring: str) -> str:
    lines, in_list = [], False
    for line in docstring.splitlines():
        if line in ("Args:", "Attributes:", "Returns:"):
            in_list = line != "Returns:"
            lines += [] if in_list else [line]
        elif in_list and line.startswith(" " * 8):
            lines[-1] += f" {line.strip()}"
        elif in_list and line:
            lines.append("- `{}`:{}".format(*line.strip().split(":", 1)))
        else:
            lines.append(line.strip())
    return "\n".join(lines)


def render() -> str:
    parts = [
        "# API reference\n\nMade from the docstrings by `python docs/make_api.py`. Names not listed here are private."
    ]
    for folder, title in SECTIONS.items():
        parts.append(f"## {title}")
        for name, thing in public_objects().items():
            if thing.__module__.split(".")[1] == folder:
                parts += [f"### {name}", f"`{signature(name, thing)}`", as_markdown(inspect.getdoc(thing) or "")]
                if inspect.isclass(thing):
                    parts += [
                        f"`.{text}`: {as_markdown(inspect.getdoc(member) or '')}" for text, member in members(thing)
                    ]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render(), encoding="utf-8")
