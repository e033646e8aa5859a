"""The manual's code samples and the examples, run as a user would."""

import re
import runpy
import sys
import tomllib

import pytest

import jaxpinch as jp
from tests.support import ROOT

PAGES = {path.name: path for path in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")))}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page].read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "python")])
def test_a_pages_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {"__name__": "sample"})


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "toml")])
def test_a_pages_scenarios_load(page):
    for text in blocks(page, "toml"):
        assert jp.load_scenario(tomllib.loads(text)).methods


@pytest.mark.parametrize("page", PAGES)
def test_a_pages_links_lead_somewhere(page):
    for target in re.findall(r"\]\(([^)#]+)", PAGES[page].read_text(encoding="utf-8")):
        assert (PAGES[page].parent / target).exists(), target


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    sorted(
        str(path.relative_to(ROOT / "examples"))
        for path in [*ROOT.glob("examples/*.py"), *ROOT.glob("examples/field/*.py")]
    ),
)
def test_an_example_runs_and_reports(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "3"])
    runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.search(r"\d", printed) and "nan" not in printed
