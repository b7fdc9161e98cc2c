"""Every example in the README, the manual and the docstrings runs, and prints what is shown."""

import doctest
import inspect
import re

import pytest

import emstats as em
from tests import manual
from tests.manual import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
def test_examples_print_what_is_shown(page):
    assert not (found := manual.differences(page)), "\n".join(found)


@pytest.mark.parametrize(
    ("code", "shown", "is_right"),
    [
        ("print('slope', 1.234)", "slope   1.235", True),
        ("print('slope', 1.234)", "slope 1.236", False),
        ("print('slope', 1.234)", "slope -1.234", False),
        ("print('slope', 1.234)", "slope 1.3", False),
        ("print('K = 3')", "K = 2", False),
        ("print('slope')", None, False),
        ("slope = 1", "1", False),
        ("import warnings; warnings.warn('thin')", None, False),
        ("import warnings; warnings.warn('thin')", "UserWarning: thin", True),
    ],
)
def test_a_wrong_output_is_found_and_can_be_mended(code, shown, is_right, tmp_path):
    page = tmp_path / "page.md"
    page.write_text(f"```python\n{code}\n```\n" + f"\n```text\n{shown}\n```\n" * bool(shown))
    assert (manual.differences(page, write=True) == []) == is_right
    assert manual.differences(page) == []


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
