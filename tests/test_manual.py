"""The manual's code samples and the examples, run as a user would."""

import doctest
import re
import runpy
import sys
import tomllib

import jax
import nbclient
import nbformat
import pytest

import jaxpinch as jp
from tests.interface import public_objects
from tests.support import HANG_S, ROOT

PAGES = {
    str(path.relative_to(ROOT)): path
    for path in (ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md")))
}
TRIALS = {"field/sensing.py": ["30"], "field/wireless_power.py": ["0.2"], "field/secrecy.py": ["1"]}
WITH_EXAMPLES = [name for name, thing in public_objects().items() if ">>>" in (thing.__doc__ or "")]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {"__name__": "sample"})


@pytest.mark.slow
def test_the_tutorial_runs_and_shows_its_pictures(tmp_path):
    def count_pictures(notebook):
        return sum(
            "image/png" in output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])
        )

    notebook = nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4)
    stored = count_pictures(notebook)
    nbclient.execute(notebook, cwd=tmp_path, timeout=HANG_S)
    assert count_pictures(notebook) == stored > 0


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example_prints_what_it_says(name):
    example = doctest.DocTestParser().get_doctest(
        public_objects()[name].__doc__, {"jax": jax, "jnp": jax.numpy, "jp": jp}, name, None, 0
    )
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_api_reference_lists_every_public_name_once():
    listed = [
        name
        for page in ROOT.glob("docs/api/*.md")
        for name in re.findall(r"^::: .*\.(\w+)$", page.read_text("utf-8"), re.MULTILINE)
    ]
    assert sorted(listed) == sorted(public_objects())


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
    "name",
    sorted(
        str(path.relative_to(ROOT / "examples"))
        for path in [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/field/*.py")]
    ),
)
def test_an_example_runs_and_reports(name, tmp_path, monkeypatch, capsys, request):
    if name in ("field/sensing.py", "warehouse.py"):
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "3", *TRIALS.get(name, ())])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed
