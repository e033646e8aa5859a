"""Write the page of the commands and their flags from the program itself: `python docs/commands.py`."""

from pathlib import Path

import typer

from jaxpinch.cli.main import app

PAGE = Path(__file__).parent / "api" / "commands.md"


def text() -> str:
    lines = ["# Commands", "", "`jaxpinch COMMAND --help` prints the same."]
    for name, command in typer.main.get_command(app).commands.items():
        lines += ["", f"## jaxpinch {name}", "", command.help, "", "| Argument or flag | Meaning |", "|---|---|"]
        for parameter in command.params:
            is_flag = parameter.opts[0].startswith("-")
            shown = f"{parameter.opts[0]} {parameter.metavar or ''}".strip() if is_flag else parameter.name.upper()
            default = "" if parameter.default in (None, False) else f" The default is `{parameter.default}`."
            meaning = parameter.help.replace("[default: ", "The default is ").replace(
                "]", "." * ("[default" in parameter.help) or "]"
            )
            lines.append(f"| `{shown}` | {meaning}{default} |")
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    PAGE.write_text(text(), encoding="utf-8")
