"""Summary tables in statsmodels' layout, in which names stay text in every format."""

import html
import itertools
import textwrap
from collections.abc import Sequence

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from emstats.results.formats import Table, csv_text, html_block, html_row, latex_text, one_line

_WIDTH = 78


def _on_single_lines(table: Table) -> Table:
    header = table.header and list(map(one_line, table.header))
    return Table(header, [list(map(one_line, row)) for row in table.rows])


class Report(Summary):
    """A statsmodels Summary: facts about the fit, tables, and notes.

    SimpleTable does not escape what it writes, so the formats are written here. `tables` holds the
    same cells as SimpleTables, as it does in statsmodels. An `overview` is shown before the other tables,
    but comes last there, as programs find those by position.
    """

    def __init__(
        self,
        title: str,
        facts: Sequence[tuple[str, str]],
        tables: Sequence[Table],
        notes: Sequence[str],
        overview: Sequence[Table] = (),
    ) -> None:
        super().__init__()
        cells = [(f"{label}:", value) for label, value in facts]
        half = (len(cells) + 1) // 2
        pairs = itertools.zip_longest(cells[:half], cells[half:], fillvalue=("", ""))
        self.title, self.notes = title, list(notes)
        first = Table(None, [[*left, *right] for left, right in pairs])
        self.parts = [first, *overview, *tables]
        self.tables = [
            SimpleTable(
                [list(row[1:]) for row in part.rows],
                headers=list(part.header[1:]) if part.header else None,
                stubs=[row[0] for row in part.rows],
            )
            for part in (first, *tables, *overview)
        ]

    def __repr__(self) -> str:
        return self.as_text()

    def _all_notes(self) -> list[str]:
        added = [self.extra_txt] if self.extra_txt else []
        return [f"[{position}] {note}" for position, note in enumerate(self.notes, 1)] + added

    def as_text(self) -> str:
        """The summary as plain text."""
        facts, *tables = map(_on_single_lines, self.parts)
        halves = [max(len(row[j]) + len(row[j + 1]) + 2 for row in facts.rows) for j in (0, 2)]
        # Tables with the same columns share their widths, so that they line up.
        widths: dict[int, list[int]] = {}
        for line in (line for table in tables for line in table.lines):
            known = widths.get(len(line), [0] + [9] * (len(line) - 1))
            widths[len(line)] = [max(width, len(cell) + 2) for width, cell in zip(known, line, strict=True)]
        full = max(_WIDTH, sum(halves) + 3, *map(sum, widths.values()))
        left = halves[0] + (full - 3 - sum(halves)) // 2
        text = [one_line(self.title).center(full).rstrip(), "=" * full]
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

        text = []
        for part in self.parts:
            text.append('<table class="simpletable">')
            if part.header:
                text.append(f"<thead>{html_row(part.header, range(len(part.header)))}</thead>")
            else:
                text.append(f"<caption>{html.escape(self.title)}</caption>")
            text += [*(html_row(line, [0] if part.header else [0, 2]) for line in part.rows), "</table>"]
        return html_block(text, self._all_notes())

    def as_latex(self) -> str:
        """The summary as LaTeX tables, which need the booktabs package."""
        text = [r"\begin{center}", rf"\textbf{{{latex_text(self.title)}}}", ""]
        for part in self.parts:
            columns = "l" + "r" * (len(part.header) - 1) if part.header else "lrlr"
            text += [rf"\begin{{tabular}}{{{columns}}}", r"\toprule"]
            for line in part.lines:
                text.append(" & ".join(map(latex_text, line)) + r" \\")
                if line is part.header:
                    text.append(r"\midrule")
            text += [r"\bottomrule", r"\end{tabular}", ""]
        return "\n".join([*text, r"\end{center}", *(f"\n{latex_text(note)}" for note in self._all_notes())])

    def as_csv(self) -> str:
        """The summary as comma-separated values."""
        lines = [[self.title], *(line for part in self.parts for line in part.lines)]
        return csv_text([*lines, *([note] for note in self._all_notes())])
