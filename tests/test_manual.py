"""The manual's code samples and the examples, run as a user would, give the values that they state."""

import collections
import decimal
import doctest
import inspect
import re
import runpy
import sys
import tomllib

import jax
import nbclient
import nbformat
import pytest

import jaxpinch as jp
from jaxpinch import plots
from tests.support import HANG_S, PAGES, ROOT, blocks

EXAMPLES = ROOT / "examples"
PUBLIC = {name: getattr(module, name) for module in (jp, plots) for name in module.__all__}
WITH_EXAMPLES = [name for name, thing in PUBLIC.items() if ">>>" in (thing.__doc__ or "")]
RUN_LONG = ("README.md", "warehouse.py")
"""These compute for longer than they compile, or share their programs with other optimised tests."""


def numbers_in(text):
    return list(map(decimal.Decimal, re.findall(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?", text)))


def shows(printed, stated):
    """Whether the stated numbers come in this order, each to its last digit or to 1%, by which a search may differ."""
    found, expected = iter(numbers_in(printed)), numbers_in(stated)
    slacks = [max(decimal.Decimal("0.6").scaleb(one.as_tuple().exponent), abs(one) / 100) for one in expected]
    matches = [any(abs(x - one) <= slack for x in found) for one, slack in zip(expected, slacks, strict=True)]
    return bool(matches) and all(matches)


def test_a_stated_value_can_be_wrong():
    assert shows("rate 75.149 of 3e-05 W", "75.1, 0.00003")
    assert not any(shows("rate 75.149 of 3e-05 W", stated) for stated in ("77", "0.00003 75.1", "4e-05", "", "-75"))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_a_pages_code_prints_what_its_comments_say(page, tmp_path, monkeypatch, request):
    if page in RUN_LONG:
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    code, printed = "\n".join(blocks(page, "python")), collections.defaultdict(str)

    def record(*values):
        line = code.splitlines()[inspect.currentframe().f_back.f_lineno - 1]
        printed[line] += " ".join(map(str, values)) + "\n"

    exec(compile(code, page, "exec"), {"__name__": "sample", "print": record})
    wrong = {line: text for line, text in printed.items() if not shows(text, line.partition("  # ")[2])}
    assert printed and not wrong, str(wrong)


@pytest.mark.slow
def test_the_tutorial_gives_its_stored_numbers_and_pictures(tmp_path, optimised):
    def outputs(notebook):
        every = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        text = "".join(output.text for output in every if output.get("name") == "stdout")
        return text, sum("image/png" in output.get("data", {}) for output in every)

    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    stored, pictures = outputs(notebook)
    printed, drawn = outputs(nbclient.execute(notebook, cwd=tmp_path, timeout=HANG_S))
    assert shows(printed, stored) and drawn == pictures > 0, printed


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"jax": jax, "jnp": jax.numpy, "jp": jp}, name, None, 0
    )
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_api_reference_lists_every_public_name_once():
    listed = [
        name
        for page in ROOT.glob("docs/api/*.md")
        for name in re.findall(r"^::: .*\.(\w+)$", page.read_text("utf-8"), re.MULTILINE)
    ]
    assert sorted(listed) == sorted(PUBLIC)


def test_the_page_of_commands_is_that_of_the_program():
    commands = runpy.run_path(str(ROOT / "docs" / "commands.py"))
    assert commands["PAGE"].read_text("utf-8") == commands["text"](), "run python docs/commands.py"


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_a_pages_scenarios_load(page):
    for text in blocks(page, "toml"):
        assert jp.load_scenario(tomllib.loads(text)).methods


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", sorted(str(path.relative_to(EXAMPLES)) for path in [*EXAMPLES.glob("*.py"), *EXAMPLES.glob("field/*.py")])
)
def test_an_example_prints_what_its_docstring_says(name, tmp_path, monkeypatch, capsys, request):
    if name in RUN_LONG:
        request.getfixturevalue("optimised")
    command, stated = re.search(r'\$ python (.*?)\n(.*?)"""', (EXAMPLES / name).read_text("utf-8"), re.DOTALL).groups()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(EXAMPLES / name), run_name="__main__")
    assert shows(printed := capsys.readouterr().out, stated), printed
