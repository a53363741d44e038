"""Each page's Python blocks and `glrl` commands run, in order, in an empty folder."""

import re
import shlex
from pathlib import Path

import matplotlib
import pytest

import glrl_fast as gl
from glrl_fast.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def steps(page):
    """(language, code) for whatever can be run."""
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        if language == "python":
            yield language, code
        elif language == "sh":
            yield from (("sh", line) for line in code.splitlines() if line.startswith("glrl "))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(steps(page))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code in steps(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            assert main(shlex.split(code, comments=True)[1:]) == 0, code


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_reference_names_everything_exported():
    reference = (ROOT / "docs" / "python.md").read_text("utf-8")
    assert [name for name in [*gl.__all__, *gl.plots.__all__] if name not in reference] == []
