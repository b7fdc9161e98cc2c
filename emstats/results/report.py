"""Summary tables in statsmodels' layout, in which names stay text in every format."""

import csv
import html
import io
import itertools
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

_WIDTH = 78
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


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in text)


def _spreadsheet_text(cell: str) -> str:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    try:
        float(cell)
    except ValueError:
        return "'" + cell if cell.lstrip().startswith(("=", "+", "-", "@")) else cell
    return cell


class Report(Summary):
    """A statsmodels Summary: facts about the fit, tables, and notes.

    SimpleTable does not escape what it writes, so the formats are written here. `tables` holds the
    same cells as SimpleTables, as it does in statsmodels.
    """

    def __init__(
        self, title: str, facts: Sequence[tuple[str, str]], tables: Sequence[Table], notes: Sequence[str]
    ) -> None:
        super().__init__()
        cells = [(f"{label}:", value) for label, value in facts]
        half = (len(cells) + 1) // 2
        pairs = itertools.zip_longest(cells[:half], cells[half:], fillvalue=("", ""))
        self.title, self.notes = title, list(notes)
        self.parts = [Table(None, [[*left, *right] for left, right in pairs]), *tables]
        self.tables = [
            SimpleTable(
                [list(row[1:]) for row in part.rows],
                headers=list(part.header[1:]) if part.header else None,
                stubs=[row[0] for row in part.rows],
            )
            for part in self.parts
        ]

    def _all_notes(self) -> list[str]:
        added = [self.extra_txt] if self.extra_txt else []
        return [f"[{position}] {note}" for position, note in enumerate(self.notes, 1)] + added

    def as_text(self) -> str:
        """The summary as plain text."""
        facts, *tables = self.parts
        halves = [max(len(row[j]) + len(row[j + 1]) + 2 for row in facts.rows) for j in (0, 2)]
        # Tables with the same columns share their widths, so that they line up.
        widths: dict[int, list[int]] = {}
        for line in (line for table in tables for line in table.lines):
            known = widths.get(len(line), [0] + [9] * (len(line) - 1))
            widths[len(line)] = [max(width, len(cell) + 2) for width, cell in zip(known, line, strict=True)]
        full = max(_WIDTH, sum(halves) + 3, *map(sum, widths.values()))
        left = halves[0] + (full - 3 - sum(halves)) // 2
        text = [self.title.center(full).rstrip(), "=" * full]
        for a, b, c, d in facts.rows:
            text.append(f"{a}{b.rjust(left - len(a))}   {c}{d.rjust(full - 3 - left - len(c))}".rstrip())
        for table in tables:
            text.append("=" * full)
            for line in table.lines:
                cells = "".join(
                    cell.rjust(w) for cell, w in zip(line[1:], widths[len(line)][1:], strict=True)
                )
                text.append((line[0].ljust(full - len(cells)) + cells).rstrip())
                if line is table.header:
                    text.append("-" * full)
        text.append("=" * full)
        if notes := self._all_notes():
            text += ["", "Notes:", *(textwrap.fill(note, full, subsequent_indent="    ") for note in notes)]
        return "\n".join(text)

    def as_html(self) -> str:
        """The summary as HTML tables."""

        def row(line: Sequence[str], is_heading: Callable[[int], bool]) -> str:
            tags = ["th" if is_heading(j) else "td" for j in range(len(line))]
            cells = (f"<{tag}>{html.escape(cell)}</{tag}>" for tag, cell in zip(tags, line, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        text = []
        for part in self.parts:
            text.append('<table class="simpletable">')
            if part.header:
                text += [row(part.header, lambda j: True), *(row(r, lambda j: j == 0) for r in part.rows)]
            else:
                text.append(f"<caption>{html.escape(self.title)}</caption>")
                text += [row(line, lambda j: j % 2 == 0) for line in part.rows]
            text.append("</table>")
        return "\n".join(text + [f"<p>{html.escape(note)}</p>" for note in self._all_notes()])

    def as_latex(self) -> str:
        """The summary as LaTeX tables, which need the booktabs package."""
        text = [r"\begin{center}", rf"\textbf{{{_latex(self.title)}}}", ""]
        for part in self.parts:
            columns = "l" + "r" * (len(part.header) - 1) if part.header else "lrlr"
            text += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
            for line in part.lines:
                text.append(" & ".join(map(_latex, line)) + r" \\")
                if line is part.header:
                    text.append(r"\midrule")
            text += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*text, r"\end{center}", *(f"\n{_latex(note)}" for note in self._all_notes())])

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        lines = [[self.title], *(line for part in self.parts for line in part.lines)]
        lines += [[note] for note in self._all_notes()]
        text = io.StringIO()
        csv.writer(text, lineterminator="\n").writerows([map(_spreadsheet_text, line) for line in lines])
        return text.getvalue()
