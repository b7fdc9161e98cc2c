"""How well a mixture's likeliest labels stand for its components."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.results.formats import Summarised, Table

if TYPE_CHECKING:
    from emstats.results.report import Report


class Classification(Summarised):
    """How reliably rows can be assigned to their likeliest components.

    It is returned by a mixture's `classification`, and prints as its summary.

    Attributes
    ----------
    table : pandas.DataFrame
        One row for each component. ``size`` and ``share`` sum its posterior probabilities. ``modal_size``
        and ``modal_share`` count the rows assigned to it, and ``average_posterior`` is their mean
        probability of belonging to it. ``odds``, the odds of correct classification, divides the odds that
        an assigned row belongs to it by the odds that a random row does.
    average_posterior : pandas.DataFrame
        The mean posterior of each component (columns) among the rows assigned to each (rows).
    errors : pandas.DataFrame
        The probability that a row of each component (rows) is assigned to each (columns).
    error_rate : float
        The expected share of the rows that are assigned wrongly.
    entropy : float
        The fit's `entropy`.

    Examples
    --------
    About 2% of the rows are expected to be assigned to the wrong line.

    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> found = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit().classification()
    >>> round(found.error_rate, 3)
    0.024
    >>> found.table["average_posterior"].round(2).tolist()
    [0.99, 0.95]
    """

    def __init__(self, crossed: Array, entropy: float, notes: Sequence[str] = ()) -> None:
        true, assigned = (pd.RangeIndex(len(crossed), name=name) for name in ("component", "assigned"))
        sizes, counts, total = crossed.sum(axis=1), crossed.sum(axis=0), crossed.sum()
        right, wrong = np.diag(crossed), (crossed - np.diag(np.diag(crossed))).sum(axis=0)
        with np.errstate(all="ignore"):
            self.average_posterior = pd.DataFrame((crossed / counts).T, assigned, true)
            self.errors = pd.DataFrame(crossed / sizes[:, None], true, assigned)
            columns = {
                "size": sizes,
                "share": sizes / total,
                "modal_size": counts.round(6),
                "modal_share": counts / total,
                "average_posterior": right / counts,
                "odds": right / wrong * (total - sizes) / sizes,
            }
        self.table = pd.DataFrame(columns, true)
        self.error_rate, self.entropy = float(wrong.sum() / total), entropy
        self._notes = list(notes)

    def summary(self) -> "Report":
        """The three tables, with the entropy and the rate of errors.

        Returns
        -------
        statsmodels.iolib.summary.Summary
        """
        from emstats.results.report import Report

        is_whole = not (self.table["modal_size"] % 1).any()
        formats = {
            "size": ".1f",
            "share": ".3f",
            "modal size": ".10g" if is_whole else ".1f",
            "modal share": ".3f",
            "avg posterior": ".3f",
            "odds": ".4g",
        }
        sizes = [[str(k), *map(format, row, formats.values())] for k, *row in self.table.itertuples()]
        tables = [Table(["Component", *formats], sizes)]
        for title, frame, row_name, column_name in (
            ("Average posterior", self.average_posterior, "assigned", "in"),
            ("Classification errors", self.errors, "in", "assigned"),
        ):
            rows = [[f"{row_name} {k}", *(f"{value:.3f}" for value in row)] for k, *row in frame.itertuples()]
            tables.append(Table([title, *(f"{column_name} {k}" for k in frame.columns)], rows))
        facts = [("Entropy", f"{self.entropy:.3f}"), ("Error rate", f"{self.error_rate:.3f}")]
        notes = [
            "Odds of correct classification above 5, and average posteriors above 0.7, are commonly taken "
            "for good separation. All of these figures assume that the model is right.",
            *self._notes,
        ]
        if empty := self.table.index[self.table["modal_size"] == 0].tolist():
            notes.append(f"Nothing is assigned to component {', '.join(map(str, empty))}.")
        return Report("Classification", facts, tables, notes)
