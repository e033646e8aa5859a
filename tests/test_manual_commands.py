"""The manual's shell commands, line by line, in a folder that has the files that they name."""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
import urllib.request

import pytest
import tomlkit
import typer
from distributed import LocalCluster
from typer.testing import CliRunner

from benchmarks.browser import served
from jaxpinch.cli.main import app
from tests.plans.test_buildings import house
from tests.plans.test_models import two_storeys
from tests.support import LONE_STUDY, PAGES, ROOT, blocks, run_command

EXTRAS = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
SHORTER = {
    "run": "--drops 4 --beamformer mrc",
    "design": "--drops 4 --rounds 1 --beamformer mrc --set methods=['closest']",
    "train": "--drops 4 --steps 2 --beamformer mrc --option hidden=[4]",
}
"""Flags that are added to a command to cut its time."""
ONE_WORKER = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    house(unit_m=0.0254, code=0).saveas(tmp_path / "house.dxf")
    (tmp_path / "office.ifc").write_text(two_storeys("IFC4").replace("'Ground'", "'Level 1'"))
    (tmp_path / "scenario.toml").write_text(tomlkit.dumps(LONE_STUDY))
    monkeypatch.chdir(tmp_path)
    return tmp_path


def run_jaxpinch(name, *words):
    if name == "explore":
        with served(*words) as address, urllib.request.urlopen(address) as page:
            assert b"Bokeh" in page.read()
    elif name == "reproduce":  # It runs with the paper's tests.
        typer.main.get_command(app).commands[name].make_context(name, list(words))
    else:
        with contextlib.ExitStack() as stack:
            if "--scheduler" in words:
                cluster = stack.enter_context(LocalCluster(**ONE_WORKER))
                words = [cluster.scheduler_address if "HOST" in word else word for word in words]
            done = CliRunner().invoke(app, [name, *words, *SHORTER.get(name, "").split()], catch_exceptions=False)
        assert done.exit_code == 0 and re.search("Saved|sum rate", done.output), done.output


def check_make(target):
    subprocess.run(["make", "--dry-run", target], cwd=ROOT, check=True, capture_output=True)


def check_pip(_install, wanted):
    assert set(re.findall(r"\w+", wanted)) <= EXTRAS.keys()


def check_benchmarks(_option, module, *names):
    assert set(names) <= set(
        re.findall(r"[\w-]+", run_command("-m", module, "--help", command=[sys.executable]).stdout)
    )


RUNNERS = {"jaxpinch": run_jaxpinch, "make": check_make, "pip": check_pip, ".venv/bin/python": check_benchmarks}
"""What would install, take timings or run this suite is only checked for its names."""


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxpinch.errors.InputWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, "sh")])
def test_a_pages_commands_run(page, folder):
    for block in blocks(page, "sh"):
        subprocess.run(["bash", "-n", "-c", block], check=True)
        if "CUDA_VISIBLE_DEVICES" not in block:
            for program, *words in (shlex.split(line, comments=True) for line in block.splitlines()):
                RUNNERS[program](*words)
