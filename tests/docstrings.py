"""Check the docstrings of all that is public, and run their examples.

``python -m tests.docstrings`` lists what they lack and the examples that fail. Name files or folders of the
package to take only theirs.
"""

import argparse
import contextlib
import doctest
import inspect
import sys
import tempfile
import warnings
from pathlib import Path

from tests import manual, public


def documented():
    """Each class, function and method once, though many classes may inherit it."""
    every = [each for entry in public.ENTRIES for each in (entry, *entry.methods)]
    return list({_source(entry): entry for entry in reversed(every)}.values())[::-1]


def _source(entry):
    return inspect.unwrap(getattr(entry.value, "__func__", entry.value))


def place_of(entry):
    source = _source(entry)
    return f"{source.__module__.replace('.', '/')}: {source.__qualname__}"


def lacks(entry):
    """What a docstring should have and does not, or has and should not."""
    sections, is_class = public.sections_of(entry.value), inspect.isclass(entry.value)
    is_method = "." in entry.name
    found = [] if sections[""].strip() and (is_method or entry.value.__doc__) else ["no summary"]
    if entry.is_called and not (is_class and issubclass(entry.value, Exception)):
        signature = inspect.signature(entry.value)
        taken = {name: each for name, each in signature.parameters.items() if name != "self"}
        named = public.fields_of(sections.get("Parameters", ""))
        if absent := [name for name in taken if not named.get(name, ("", ""))[1]]:
            found.append(f"Parameters does not describe {', '.join(absent)}")
        is_open = any(each.kind is each.VAR_KEYWORD for each in taken.values())
        if not is_open and (stale := [name for name in named if name not in taken]):
            found.append(f"Parameters has {', '.join(stale)}, which it does not take")
        if not is_class and signature.return_annotation is not None and "Returns" not in sections:
            found.append("no Returns")
    if absent := [name for name, (_, text) in entry.attributes.items() if not text]:
        found.append(f"Attributes does not describe {', '.join(absent)}")
    if entry.needs_references and "References" not in sections:
        found.append("no References")
    if not is_method and ">>>" not in sections.get("Examples", ""):
        found.append("no Examples")
    return found


class _Checker(doctest.OutputChecker):
    def check_output(self, want, got, optionflags):
        return super().check_output(want, got, optionflags) or manual.agree(want, got)


def failures(entry):
    """Run a docstring's examples in an empty namespace and folder. A user's warning is a failure."""
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    text, report = inspect.getdoc(entry.value) or "", []
    test = doctest.DocTestParser().get_doctest(text, {"__name__": "__main__"}, place_of(entry), None, None)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        for category in (UserWarning, RuntimeWarning):
            warnings.simplefilter("error", category)
        doctest.DocTestRunner(_Checker(), verbose=False).run(test, out=report.append)
    pyplot.close("all")
    return report


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", default=[manual.ROOT])
    paths = [Path(path).resolve() for path in parser.parse_args().paths]
    found = [
        f"{place_of(entry)}: {fault}"
        for entry in sorted(documented(), key=place_of)
        if any(map(Path(inspect.getfile(_source(entry))).is_relative_to, paths))
        for fault in lacks(entry) + failures(entry)
    ]
    print(*found, sep="\n")
    return bool(found)


if __name__ == "__main__":
    sys.exit(main())
