"""A DataFrame of text that writes itself as a table for a paper."""

import html
import itertools
import textwrap
from typing import Any

import pandas as pd

from emstats.results.formats import csv_text, html_block, html_row, latex_text, one_line

_GAP = 2
_RULE = "border-top: 1px solid"


def _name(key: Any) -> str:
    """The rows of a transposed table are named by a fit and a component."""
    return ", ".join(filter(None, map(str, key))) if isinstance(key, tuple) else str(key)


class ResultsTable(pd.DataFrame):
    """What `table` returns: a DataFrame of text, whose columns are by fit and component.

    It stays one through `rename`, `drop` and the like, so edit it first and then write it out. The rows of
    standard errors have an empty name, and go when their terms are dropped. The notes are the list
    ``attrs["notes"]``.

    Examples
    --------
    >>> import emstats as em
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", em.datasets.load("tone")).fit()
    >>> em.table(res).drop("Intercept").rename(index={"stretchratio": "Stretch"}).index[:3].tolist()
    ['Stretch', '', 'sigma']
    """

    @property
    def _constructor(self) -> type["ResultsTable"]:
        return ResultsTable

    def _without_strays(self) -> "ResultsTable":
        """Errors whose own term is gone would be read as those of the term above."""
        named = [_name(key) != "" for key in self.index]
        kept = [j for j, own in enumerate(named) if own or (j > 0 and named[j - 1])]
        return self.take(kept) if any(named) else self

    def drop(self, *args: Any, **options: Any) -> Any:
        """pandas' method, which here takes a term's standard errors with it."""
        rest = super().drop(*args, **options)
        return None if rest is None else ResultsTable._without_strays(rest)

    def _headings(self) -> list[list[tuple[str, int]]]:
        """For each level of the columns that says anything, its labels with the columns that each spans."""
        keys = [key if isinstance(key, tuple) else (key,) for key in self.columns]
        levels = [
            [(str(key[-1]), len(list(run))) for key, run in itertools.groupby(own[: j + 1] for own in keys)]
            for j in range(self.columns.nlevels)
        ]
        return [level for level in levels if any(label for label, _ in level)]

    def _sections(self) -> list[list[list[str]]]:
        """The rows, each with its name first: down to the last standard error, and then the others."""
        shown = self._without_strays()
        rows = [[_name(key), *map(str, cells)] for key, *cells in shown.itertuples(name=None)]
        end = max((j + 1 for j, row in enumerate(rows) if not row[0]), default=0)
        return [section for section in (rows[:end], rows[end:]) if section]

    def _remarks(self) -> list[str]:
        return list(map(str, self.attrs.get("notes", ())))

    def as_text(self) -> str:
        """The table as plain text.

        Returns
        -------
        str
        """
        sections = [[list(map(one_line, row)) for row in section] for section in self._sections()]
        headings = [[(one_line(label), span) for label, span in level] for level in self._headings()]
        rows = [row for section in sections for row in section]
        widths = [max((len(row[j]) for row in rows), default=0) for j in range(1 + self.shape[1])]
        spans = [
            [
                (label, range(1 + end - span, 1 + end))
                for (label, span), end in zip(level, itertools.accumulate(n for _, n in level), strict=True)
            ]
            for level in headings
        ]

        def room(columns: range) -> int:
            return sum(widths[j] + _GAP for j in columns) - _GAP

        for label, columns in (each for level in reversed(spans) for each in level):
            widths[columns[-1]] += max(len(label) - room(columns), 0)

        def line(name: str, cells: list[str]) -> str:
            return (" " * _GAP).join([name.ljust(widths[0]), *cells]).rstrip()

        full = room(range(len(widths)))
        text = ["=" * full]
        for level in spans:
            cells = [
                f" {t} ".center(room(c), "-") if len(c) > 1 and len(t) + 2 <= room(c) else t.rjust(room(c))
                for t, c in level
            ]
            text.append(line("", cells))
        for section in sections:
            text.append("-" * full)
            text += [line(name, list(map(str.rjust, cells, widths[1:]))) for name, *cells in section]
        return "\n".join(
            [*text, "=" * full, *(textwrap.fill(note, max(full, 78)) for note in self._remarks())]
        )

    def as_html(self) -> str:
        """The table as HTML, which a word processor can paste.

        Returns
        -------
        str
        """
        text = ["<table>", "<thead>"]
        for level in self._headings():
            cells = (
                f'<th colspan="{span}" style="text-align: {"center" if span > 1 else "right"}">'
                f"{html.escape(label)}</th>"
                for label, span in level
            )
            text.append(f"<tr><th></th>{''.join(cells)}</tr>")
        text += ["</thead>", "<tbody>"]
        for section in self._sections():
            text += [html_row(row, [0], _RULE * (j == 0)) for j, row in enumerate(section)]
        return html_block([*text, "</tbody>", "</table>"], self._remarks())

    def as_latex(self) -> str:
        """The table as a LaTeX tabular, which needs the booktabs package.

        Returns
        -------
        str
        """
        text = [rf"\begin{{tabular}}{{l{'r' * self.shape[1]}}}", r"\toprule"]
        for level in self._headings():
            cells = (rf"\multicolumn{{{span}}}{{c}}{{{latex_text(label)}}}" for label, span in level)
            text.append(" & ".join(["", *cells]) + r" \\")
            ends = itertools.accumulate(span for _, span in level)
            text += [
                rf"\cmidrule(lr){{{end - span + 2}-{end + 1}}}"
                for (_, span), end in zip(level, ends, strict=True)
                if span > 1
            ]
        for section in self._sections():
            text += [r"\midrule", *(" & ".join(map(latex_text, row)) + r" \\" for row in section)]
        text += [r"\bottomrule", r"\end{tabular}"]
        return "\n".join(text + [rf"\par{{\footnotesize {latex_text(note)}}}" for note in self._remarks()])

    def as_csv(self) -> str:
        """The table as comma-separated values, in which a spreadsheet takes no name for a formula.

        Returns
        -------
        str
        """
        heads = [["", *(label for label, span in level for _ in range(span))] for level in self._headings()]
        rows = [row for section in self._sections() for row in section]
        return csv_text([*heads, *rows, *([note] for note in self._remarks())])

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """pandas' method, but escaping names by default. With no arguments it is `as_latex`."""
        return super().to_latex(*args, **{"escape": True, **options}) if args or options else self.as_latex()

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
