"""Cells of text, written so that names stay text in every format."""

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
}
# After the end of a row, LaTeX takes a star for an option; and these pairs would join into one sign.
_LATEX_JOINS = re.compile(r"^(?=\s*\*)|(?<=-)(?=-)|(?<=[!?`])(?=`)|(?<=')(?=')|(?<=,)(?=,)")
_BREAKS = re.compile(r"[\x00-\x1f\x7f\x85\u2028\u2029]+")


@dataclass(frozen=True)
class Table:
    """Rows of text, each beginning with its name. `header` begins with the table's own heading."""

    header: Sequence[str] | None
    rows: Sequence[Sequence[str]]

    @property
    def lines(self) -> list[Sequence[str]]:
        return [*([self.header] if self.header else []), *self.rows]


def number(value: float, decimals: int = 4) -> str:
    """A number with enough digits to be read whatever its size."""
    if value == 0 or not np.isfinite(value) or 10.0 ** (2 - decimals) <= abs(value) < 1e6:
        return f"{value:.{decimals}f}"
    return f"{value:.4g}" if abs(value) < 1 else f"{value:.3e}"


def figure(value: float, digits: int) -> str:
    """To `digits` decimals, or to two significant digits if that takes more."""
    if value == 0 or not np.isfinite(value):
        return f"{value + 0.0:.{digits}f}"
    needed = 1 - int(np.floor(np.log10(abs(value))))
    return (
        f"{value:.{max(digits, needed)}f}"
        if -7 <= needed <= max(digits, 6)
        else f"{value:.{max(digits - 1, 1)}e}"
    )


def one_line(text: str) -> str:
    """A line break or a tab in a name would tear a table."""
    return _BREAKS.sub(" ", text)


def latex_text(text: str) -> str:
    return _LATEX_JOINS.sub("{}", "".join(_LATEX.get(character, character) for character in one_line(text)))


def _spreadsheet_text(cell: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    try:
        float(cell.rstrip("*"))
    except ValueError:
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return cell


def csv_text(lines: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([map(_spreadsheet_text, line) for line in lines])
    return text.getvalue()


def html_block(parts: Iterable[str], notes: Iterable[str] = ()) -> str:
    """Markup with notes below. The classes keep a notebook from reading mathematics between dollar signs."""
    paragraphs = (f'<p style="max-width: 50em">{html.escape(note)}</p>' for note in notes)
    return "\n".join(['<div class="tex2jax_ignore mathjax_ignore">', *parts, *paragraphs, "</div>"])


def html_row(line: Sequence[str], headings: Iterable[int], style: str = "") -> str:
    """A row whose cells at the places `headings` are headings. Those that name a value stand to the left."""
    marked, cells = set(headings), []
    for j, cell in enumerate(line):
        is_name = j == 0 or (j in marked and len(marked) < len(line))
        tag, side = "th" if j in marked else "td", "left" if is_name else "right"
        cells.append(f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>')
    return (f'<tr style="{style}">' if style else "<tr>") + "".join(cells) + "</tr>"


def inference_header(alpha: float) -> list[str]:
    """The headings of the columns that follow an estimate."""
    return ["std err", "z", "P>|z|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]


class Summarised:
    """An object that shows itself as its summary, in a terminal and in a notebook."""

    def summary(self) -> Any:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary().as_text())

    def _repr_html_(self) -> str:
        return str(self.summary().as_html())
