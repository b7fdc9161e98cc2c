"""Write a page into docs/reference for each entry of tests/public.py, and link its name in the manual."""

import re
import shutil
import textwrap
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

from tests import public


def _title(entry):
    """As a user writes it after `em.`, or the bare name of a class that is only returned."""
    return f"{entry.module}.{entry.name}".removeprefix("emstats.") if entry.is_called else entry.name


def _heading(text, rule):
    return f"{text}\n{rule * len(text)}\n"


def _plain(text):
    """Outside code, keep reStructuredText from reading |x| as a substitution and x_ as a link."""
    signs = r"(`+[^`]*`+)|(\||(?<=\w)_(?!\w))"
    return re.sub(signs, lambda found: found[1] or f"\\{found[2]}", text)


def _summary(entry):
    return _plain(" ".join(public.sections_of(entry.value)[""].split("\n\n")[0].split()))


def _table(rows):
    cells = [f"   * - {name}\n     - {textwrap.indent(text, ' ' * 7).lstrip()}\n" for name, text in rows]
    return ".. list-table::\n   :class: members\n\n" + "".join(cells)


def _page(entry):
    parts = [_heading(_title(entry), "="), f".. currentmodule:: {entry.module}\n"]
    if not isinstance(entry.value, type):
        return "\n".join([*parts, f".. autofunction:: {entry.name}\n"])
    parts.append(f".. autoclass:: {entry.name}{'' if entry.is_called else '()'}\n")
    if attributes := entry.attributes:
        parts.append(_heading("Attributes", "-"))
        # Those that share a description stand together.
        for kind, text in dict.fromkeys(attributes.values()):
            names = [f"{entry.name}.{name}" for name in attributes if attributes[name] == (kind, text)]
            lines = [*names, ":no-contents-entry:", *[f":type: {kind}"] * bool(kind), "", _plain(text)]
            parts.append(".. attribute::" + textwrap.indent("\n".join(lines), "   ") + "\n")
    if methods := sorted(entry.methods, key=lambda method: method.name):
        parts += [_heading("Methods", "-"), _table((f":meth:`~{m.name}`", _summary(m)) for m in methods)]
        parts += [f".. automethod:: {method.name}\n" for method in methods]
    return "\n".join(parts)


def _section_page(title, entries):
    table = _table((f":doc:`{_title(entry)}`", _summary(entry)) for entry in entries)
    contents = "".join(f"   {_title(entry)}\n" for entry in entries)
    return "\n".join([_heading(title, "="), table, f".. toctree::\n   :hidden:\n\n{contents}"])


def _section_name(title):
    # The prefix keeps "Results" the section apart from the class where file names have no case.
    return "all-" + title.lower().replace(" ", "-")


def write_pages(app):
    folder = Path(app.confdir) / "reference"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for title, entries in public.BY_SECTION.items():
        (folder / f"{_section_name(title)}.rst").write_text(_section_page(title, entries), "utf-8")
        for entry in entries:
            (folder / f"{_title(entry)}.rst").write_text(_page(entry), "utf-8")


def add_contents(_app, name, source):
    if name == "docs/api":
        entries = "".join(f"reference/{_section_name(title)}\n" for title in public.BY_SECTION)
        source[0] += f"\n## Every class and function\n\n```{{toctree}}\n:titlesonly:\n\n{entries}```\n"


def tidy_docstring(_app, _what, _name, _thing, _options, lines):
    """Drop Attributes, which the page lists with the inherited ones, and make a list of the References."""
    heading = r"(?=^\w[\w ]*\n-{3,}\n|\Z)"
    prose, *examples = re.split(r"(?=^Examples\n-+\n)", "\n".join(lines), flags=re.M)
    text = re.sub(rf"^Attributes\n-+\n.*?{heading}", "", _plain(prose), flags=re.M | re.S)
    text += "".join(examples)

    def listed(section):
        works = re.split(r"(?<=\.)\n(?=[^\n]*\(\d{4}\w?\))", section[2].strip())
        return section[1] + "".join(f"- {' '.join(work.split())}\n" for work in works) + "\n"

    lines[:] = re.sub(rf"^(References\n-+\n)(.*?){heading}", listed, text, flags=re.M | re.S).split("\n")


def _link(page, entry, shown):
    target = f"{entry.module}.{entry.name}"
    return addnodes.pending_xref("", shown, refdomain="py", reftype="obj", reftarget=target, refdoc=page)


def _spellings(entry):
    """A plain word, such as `load`, may mean something else unless it follows `em.`."""
    is_plain = entry.name.isalpha() and entry.name.islower()
    return [f"em.{_title(entry)}", f"emstats.{_title(entry)}", *[entry.name] * (not is_plain)]


def link_names(app, tree):
    """Link public names in code type, and classes that a docstring gives as a type."""
    # That page has the same names from other packages.
    if (page := app.env.docname) == "docs/migrating":
        return
    entries = {name: entry for entry in public.ENTRIES for name in _spellings(entry)}
    for code in list(tree.findall(nodes.literal)):
        entry = entries.get(re.sub(r"\(.*\)$", "", code.astext()))
        if entry and isinstance(code.parent, nodes.paragraph):
            code.replace_self(_link(page, entry, code.deepcopy()))
    for text in list(tree.findall(nodes.Text)):
        if isinstance(text.parent, nodes.term | nodes.classifier):
            words = map(nodes.Text, re.split(r"([\w.]+)", text))
            text.parent.replace(text, [_link(page, entries[w], w) if w in entries else w for w in words])


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", tidy_docstring, priority=400)
    app.connect("doctree-read", link_names)
