"""The manual's examples run, its links lead somewhere, and it names the whole interface.

The Python blocks of a page share their variables. A block fenced `python slow` runs only under the
slow marker, and one fenced `python no-run` needs something that the tests do not have.
"""

import re
import shutil
import warnings
from pathlib import Path

import pytest
from typer.main import get_command

import latentpop as lp
from latentpop.cli import app

ROOT = Path(__file__).resolve().parents[2]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "data" / "README.md",
]


def blocks(page, kinds):
    fenced = re.findall(r"^```python ?(\S*)\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    return [code for kind, code in fenced if kind in kinds]


def runs():
    for page in PAGES:
        if blocks(page, {""}):
            yield pytest.param(page, {""}, id=page.stem)
        if blocks(page, {"slow"}):
            yield pytest.param(page, {"", "slow"}, id=f"{page.stem}-slow", marks=pytest.mark.slow)


@pytest.mark.parametrize(("page", "kinds"), list(runs()))
def test_the_examples_run(page, kinds, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "data", tmp_path / "data")
    shutil.copytree(ROOT / "tests/inference/saved/version-2", tmp_path / "results")
    monkeypatch.chdir(tmp_path)
    variables = {"__name__": "__main__"}
    with warnings.catch_warnings(action="ignore", category=lp.FitWarning):
        for code in blocks(page, kinds):
            exec(compile(code, page.name, "exec"), variables)
    assert variables["lp"] is lp


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "page", [*PAGES, *sorted(ROOT.glob("tutorials/*.ipynb"))], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!http)([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []


def test_every_public_name_and_command_is_documented():
    api, commands = ((ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("api", "command-line"))
    assert [name for name in lp.__all__ if f"::: latentpop.{name}\n" not in api] == []
    assert [name for name in get_command(app).commands if f"`{name}`" not in commands] == []
