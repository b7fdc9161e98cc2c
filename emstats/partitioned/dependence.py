"""Refuse a term whose value in a row depends on the other rows, as it would differ between partitions.

A row-wise term gives a row the same value in any company. So each suspect is computed in several: in
parts of each partition, beside examples from all the others, alone, and among many copies.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, silenced
from emstats.formula.design import Factor
from emstats.formula.rowwise import by_row, plain_values, same_values, spread_of
from emstats.formula.suspects import Suspect, is_ours, suspects
from emstats.partitioned.categories import with_categories
from emstats.partitioned.examples import Survey, joined, telling_rows
from emstats.partitioned.passes import compute_each
from emstats.partitioned.reader import Reader

_MOST_ALONE = 40
_MOST_COPIES = 100_000


def refuse_dependence(
    partitions: Sequence[Any], reader: Reader, factors: Sequence[Factor], survey: Survey
) -> None:
    """One pass over the partitions, unless every term is plainly row by row."""
    if found := suspects(factors, reader.names, reader.namespace):
        with silenced():
            _check_examples(survey, reader, found)
        compute_each(partitions, _check_partition, reader, found, survey.examples)


def _refuse(factor: Factor) -> NoReturn:
    raise DataError(
        f"The term {factor.code!r} depends on the other rows, so it would differ between the "
        "partitions of a Dask DataFrame. Use center() or standardize(), or compute the column first."
    )


def _values(frame: pd.DataFrame, reader: Reader, found: Sequence[Suspect]) -> list[Any]:
    """Each suspect's value, or None where it cannot be computed."""
    columns, values = reader.complete(frame).columns, [None] * len(found)
    for place, suspect in enumerate(found):
        with contextlib.suppress(DataError):
            values[place] = by_row(suspect.factor.evaluate(columns, reader.namespace))
    return values


class _Comparison:
    """The suspects' values on the complete rows of `frame`, against which other companies are tried."""

    def __init__(self, frame: pd.DataFrame, reader: Reader, found: Sequence[Suspect]) -> None:
        self.frame, self.reader, self.found = frame, reader, found
        self.values = _values(frame, reader, found)

    def check(self, positions: Array, others: pd.DataFrame | None = None) -> None:
        """Compute the rows at `positions` again, after any `others`."""
        table, n_rows = self.frame.iloc[positions], len(self.frame)
        table = table if others is None else joined([others, table])
        # An honest term may need a level that a part lacks, but it cannot fail for having more rows.
        has_all = np.bincount(positions, minlength=n_rows).all()
        again = _values(table, self.reader, self.found)
        for (factor, is_summary), old, new in zip(self.found, self.values, again, strict=True):
            if old is None or (is_summary and not np.isscalar(old)) or (new is None and not has_all):
                continue
            if new is None or _order_differs(old, new):
                _refuse(factor)
            old, new = plain_values(old), plain_values(new)
            if old.shape[:1] == (n_rows,) and new.shape[:1] == (len(table),):
                agree = same_values(old[positions], new[len(table) - len(positions) :], spread_of(old))
            else:
                agree = same_values(old, new, 0.0)
            if not agree:
                _refuse(factor)

    def check_halves(self) -> None:
        for half in np.array_split(np.random.default_rng(0).permutation(len(self.frame)), 2):
            if len(half) > 1:
                self.check(half)


def _check_partition(
    frame: pd.DataFrame, reader: Reader, found: Sequence[Suspect], examples: pd.DataFrame
) -> None:
    frame = with_categories(frame[reader.complete(frame).kept], reader.categories)
    if len(frame):
        comparison = _Comparison(frame, reader, found)
        comparison.check_halves()
        comparison.check(np.arange(len(frame))[::-1], examples)


def _check_examples(survey: Survey, reader: Reader, found: Sequence[Suspect]) -> None:
    comparison, every = _Comparison(survey.examples, reader, found), np.arange(len(survey.examples))
    comparison.check_halves()
    comparison.check(np.resize(every[::-1], max(len(every), min(survey.n_rows, _MOST_COPIES))))
    columns = reader.complete(survey.examples).columns
    telling = telling_rows([*comparison.values, *columns.values()], len(every), 1, 5)
    for row in telling[:: 1 + len(telling) // _MOST_ALONE]:
        # Twice, since honest code may squeeze a single row to a number.
        comparison.check(np.full(2, row))
        comparison.check(np.append(np.full(len(every) + 1, row), every))


def refuse_forgetful(factors: Sequence[Factor], reader: Reader, examples: pd.DataFrame) -> None:
    """Refuse a transform of the caller's that learns something else from pieces than from the whole."""
    for factor in (factor for factor in factors if not all(map(is_ours, factor.transforms.values()))):
        whole, *others = (_learnt_from(pieces, factor, reader, examples) for pieces in _cuts(len(examples)))
        if not all(same_values(whole, other, spread_of(whole)) for other in others):
            raise DataError(
                f"The term {factor.code!r} depends on how the rows are divided into partitions. Its "
                "memorize_chunk must add to what it has learnt from the other rows, and not replace it."
            )


def _cuts(n_rows: int) -> Iterator[list[Array]]:
    rows = np.arange(n_rows)
    yield [rows]
    for cut in {min(2, n_rows - 1), n_rows // 2, max(n_rows - 2, 1)} if n_rows > 1 else ():
        yield np.split(rows, [cut])


def _learnt_from(pieces: list[Array], factor: Factor, reader: Reader, examples: pd.DataFrame) -> Array:
    chunks: Callable[[], Any] = [reader.complete(examples.iloc[rows]).columns for rows in pieces].copy
    learnt = Factor.learn(factor.code, chunks, reader.namespace)
    return plain_values(by_row(learnt.evaluate(reader.complete(examples).columns, reader.namespace)))


def _order_differs(old: Any, new: Any) -> bool:
    """Whether two categoricals list their common levels in another order, which decides the base."""
    if not all(isinstance(getattr(value, "dtype", None), pd.CategoricalDtype) for value in (old, new)):
        return False
    position = {level: place for place, level in enumerate(old.dtype.categories)}
    places = [position[level] for level in new.dtype.categories if level in position]
    return places != sorted(places)
