"""Run the examples of the manual, and compare what they print with what their page shows.

``python -m tests.manual docs/gam.md`` lists the differences, and ``--write`` pastes the output into the page
and redraws its pictures. Without a page it takes them all.

A page's `python` blocks run in order, in one namespace. A `text` block straight after one is its output,
with any warnings where they arose. A picture straight after either is the figure that it drew.
"""

import argparse
import contextlib
import difflib
import io
import re
import sys
import tempfile
import textwrap
import warnings
from decimal import Decimal
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = re.compile(
    r"(?P<source>^```python\n(?P<code>.*?)^```\n|^```sh\n[^\n]*python -c '\n(?P<quoted>.*?)^'\n```\n)"
    r"(?:\n```text\n(?P<shown>.*?)^```\n)?"
    r"(?P<picture>\n!\[[^\n]*?\]\((?P<image>[\w./-]+\.png)\))?",
    re.S | re.M,
)
NUMBER = r"-?\d+\.\d+(?:e[-+]?\d+)?"
# The path of a search depends on the machine's rounding, and the names of types on pandas' version.
VOLATILE = re.compile(r"No\. Iterations: +\d+|Starts at best value: +\d+ of \d+|dtype: \w+|[-=]{20,}")


def pages():
    """Those that have examples."""
    every = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [page for page in every if EXAMPLE.search(page.read_text())]


def agree(shown, printed):
    """Whether two outputs have the same words, and the same numbers but for one in the last digit."""
    first, second = (re.findall(rf"{NUMBER}|\w+|\S", VOLATILE.sub("", text)) for text in (shown, printed))

    def same(a, b):
        if not (re.fullmatch(NUMBER, a) and re.fullmatch(NUMBER, b)):
            return a == b
        a, b = Decimal(a), Decimal(b)
        return abs(a - b) <= Decimal(1).scaleb(min(a.as_tuple().exponent, b.as_tuple().exponent))

    return len(first) == len(second) and all(map(same, first, second))


def output_of(code, name, namespace):
    def show(message, category, *_):
        # What the dependencies plan to change differs by their versions, and is not for the reader.
        if not issubclass(category, DeprecationWarning | PendingDeprecationWarning | ResourceWarning):
            print(textwrap.fill(f"{category.__name__}: {message}", 90))

    with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show
        exec(compile(code, name, "exec"), namespace)
    return "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())


def save(figure, path):
    from PIL import Image

    figure.savefig(picture := io.BytesIO(), dpi=100)
    # A palette of 256 colours makes the file a third of the size.
    Image.open(picture).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def differences(page, write=False):
    """Run a page, and describe each example whose output it has wrong."""
    import pandas as pd
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")
    page, namespace, found = Path(page).resolve(), {"__name__": "__main__"}, []
    text = page.read_text()

    def run(example):
        place = f"{page.name}:{text.count(chr(10), 0, example.start()) + 1}"
        shown, printed = (
            example["shown"] or "",
            output_of(example["code"] or example["quoted"], place, namespace),
        )
        if not agree(shown, printed):
            lines = difflib.unified_diff(
                shown.splitlines(), printed.splitlines(), place, "printed", lineterm=""
            )
            found.append("\n".join(lines))
        if example["image"] and not pyplot.get_fignums():
            found.append(f"{place} draws nothing, but {example['image']} follows it.")
        elif example["image"] and write:
            save(pyplot.gcf(), page.parent / example["image"])
        pyplot.close("all")
        return example["source"] + f"\n```text\n{printed}```\n" * bool(printed) + (example["picture"] or "")

    # pandas would otherwise fit its tables to the terminal.
    width = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), width:
        current = EXAMPLE.sub(run, text)
    if write:
        page.write_text(current)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*")
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    found = [each for page in arguments.pages or pages() for each in differences(page, arguments.write)]
    print(*found, sep="\n")
    return bool(found) and not arguments.write


if __name__ == "__main__":
    sys.exit(main())
