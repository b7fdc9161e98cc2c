"""Every example in the README, the manual and the docstrings runs, and prints what is shown."""

import inspect
import re

import pytest

import emstats as em
from tests import docstrings, manual, public
from tests.manual import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", manual.pages(), ids=lambda page: page.name)
def test_examples_print_what_is_shown(page):
    assert not (found := manual.differences(page)), "\n".join(found)


def test_examples_in_docstrings_run():
    found = [fault for entry in docstrings.documented() for fault in docstrings.failures(entry)]
    assert not found, "\n".join(found)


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


def test_the_list_of_what_is_public_has_every_export():
    exported = {
        (module.__name__, name)
        for module in (em, em.datasets, em.families, em.graphics)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    assert {(entry.module, entry.name) for entry in public.ENTRIES if entry.is_called} == exported
    classes = [entry.value for entry in public.ENTRIES if inspect.isclass(entry.value)]
    assert set(public.MEMBERS) <= {owner.__name__ for kind in classes for owner in kind.__mro__}


def test_the_overview_names_every_export_and_no_internal_member():
    text = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in em.__all__ if not re.search(rf"`(em\.)?{name}\b", text)] == []
    rows = re.findall(r"\|([^|]*)\|$", text.split("\n## Results\n")[1].split("\n## ")[0], flags=re.M)
    members = {word.rstrip("*") for words in public.MEMBERS.values() for word in words.split()}
    assert rows and set(re.findall(r"`(\w+)[`(]", " ".join(rows))) <= members


def test_docstrings_are_complete():
    found = {docstrings.place_of(entry): docstrings.lacks(entry) for entry in docstrings.documented()}
    assert {place: faults for place, faults in found.items() if faults} == {}


COMPLETE = """Halve.

Parameters
----------
x, y : float
    Numbers.

Returns
-------
float

References
----------
Euclid.

Examples
--------
>>> 1 / 2
0.5
"""


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("", "", None),
        ("Halve.", "", "no summary"),
        ("x, y :", "x :", "does not describe y"),
        ("    Numbers.\n", "", "does not describe x, y"),
        ("x, y :", "x, y, z :", "has z"),
        ("Returns", "Notes", "no Returns"),
        ("References", "Notes", "no References"),
        (">>> ", "", "no Examples"),
        ("0.5", "0.7", "Expected"),
        ("1 / 2", "import warnings; warnings.warn('thin'); 0.5", "UserWarning"),
    ],
)
def test_a_faulty_docstring_is_found(old, new, fault):
    def halve(x, y): ...

    halve.__doc__ = COMPLETE.replace(old, new)
    entry = public.Entry("emstats", "halve", halve, needs_references=True)
    found = docstrings.lacks(entry) + docstrings.failures(entry)
    assert [fault in each for each in found] == [True] * bool(fault)
