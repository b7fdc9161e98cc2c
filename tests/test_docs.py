"""Every example in the README, the manual and the docstrings runs."""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib
import pytest

import emstats as em

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
matplotlib.use("Agg")


def examples(page):
    pattern = r"^```python\n(.*?)^```|python -c '\n(.*?)^'"
    return [fenced or quoted for fenced, quoted in re.findall(pattern, page.read_text(), flags=re.S | re.M)]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for number, code in enumerate(examples(page), 1):
        exec(compile(code, f"{page.name}, example {number}", "exec"), namespace)
    pyplot.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+\.\w+)[)#]", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("name", [name for name in em.__all__ if not inspect.ismodule(getattr(em, name))])
def test_public_names_are_documented(name):
    assert getattr(em, name).__doc__
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text()
    for test in doctest.DocTestFinder().find(getattr(em, name), name):
        assert doctest.DocTestRunner().run(test).failed == 0
