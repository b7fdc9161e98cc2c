"""A few rows that stand for all: they have every level, the ends of every range, and an even sample."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.formula.design import Factor
from emstats.formula.rowwise import by_row
from emstats.limits import MAX_COMPONENTS, MAX_LEVELS
from emstats.partitioned.categories import with_categories
from emstats.partitioned.passes import compute, delay_each, merged
from emstats.partitioned.reader import Reader

_SAMPLE = 500
# Codes for a missing value come in sets, and the true end of the range lies behind them.
_ENDS = 6
_GLANCE = 4096


class Survey(NamedTuple):
    """The counts of kept and dropped rows, examples of those kept in their order, and column sums."""

    n_rows: int
    n_dropped: int
    examples: pd.DataFrame
    sums: pd.Series


def survey(partitions: Sequence[Any], reader: Reader, factors: Sequence[Factor]) -> Survey:
    """One pass. Examples are chosen again as they are merged, so their number does not grow with the data."""
    parts = delay_each(partitions, _of_partition, reader, factors)
    return compute([merged(parts, _merged, reader, factors)])[0]


def telling_rows(values: Sequence[Any], n_rows: int, n_ends: int, n_levels: int) -> Array:
    """Where each of the `values` has its levels, its gaps, and its lowest and highest numbers."""
    found = [np.array([0, n_rows - 1])]
    for value in map(by_row, values):
        if np.shape(value)[:1] == (n_rows,) and np.ndim(value) <= 2:
            for column in [value] if np.ndim(value) == 1 else np.asarray(value).T[:3]:
                found += _telling(pd.Series(column).reset_index(drop=True), n_ends, n_levels)
    return np.unique(np.concatenate(found))


def _telling(column: pd.Series, n_ends: int, n_levels: int) -> list[Array]:
    """A value that occurs more than once does so among these rows too."""
    if column.dtype.kind not in "fiumM":
        return [np.flatnonzero(~column.duplicated(keep=end))[:n_levels] for end in ("first", "last")]
    is_gap = column.isna().to_numpy()
    gaps, rest = np.flatnonzero(is_gap)[:3], column[~is_gap] if is_gap.any() else column
    if column.dtype.kind in "mM":
        return [gaps, rest.index.to_numpy()[[rest.argmin(), rest.argmax()] if len(rest) else []]]
    numbers, places = rest.to_numpy(dtype=float), rest.index.to_numpy()
    distinct = np.unique(numbers[:: 1 + len(numbers) // _GLANCE])
    if len(distinct) > max(MAX_COMPONENTS, 2 * n_ends):
        # The ends lie at or beyond those of any part, which spares sorting the whole.
        outer = np.flatnonzero((numbers <= distinct[n_ends - 1]) | (numbers >= distinct[-n_ends]))
        numbers, places = numbers[outer], places[outer]
        distinct, codes = np.unique(numbers), []
    else:
        distinct = np.sort(pd.unique(numbers))
        # So few numbers may be codes, of which each must show.
        are_codes = n_ends < len(distinct) <= min(n_levels, MAX_COMPONENTS)
        codes = [rest.drop_duplicates().index.to_numpy()] if are_codes else []
    ends = {*distinct[:n_ends], *distinct[-n_ends:]}
    return [gaps, *codes, *(places[np.flatnonzero(numbers == end)[:3]] for end in ends)]


def _of_partition(frame: pd.DataFrame, reader: Reader, factors: Sequence[Factor]) -> Survey:
    part = reader.complete(frame)
    n_rows, positions = len(part.labels), np.flatnonzero(part.kept)
    if n_rows > _SAMPLE:
        computed = [f.evaluate(part.columns, reader.namespace) for f in factors if f.code not in part.columns]
        options = [column[part.kept] for option, column in part.per_row.items() if option != "groups"]
        telling = telling_rows([*computed, *part.columns.values(), *options], n_rows, _ENDS, MAX_LEVELS + 1)
        positions = positions[np.union1d(telling, np.linspace(0, n_rows - 1, _SAMPLE).astype(int))]
    examples = with_categories(frame.iloc[positions], reader.categories)
    return Survey(n_rows, part.n_dropped, examples, _sums(frame))


def _sums(frame: pd.DataFrame) -> pd.Series:
    numbers = {name: column for name, column in frame.items() if column.dtype.kind in "fiu"}
    with np.errstate(all="ignore"):
        arrays = [column.to_numpy(dtype=float, na_value=np.nan) for column in numbers.values()]
        sums = [whole if np.isfinite(whole := array.sum()) else np.nansum(array) for array in arrays]
    return pd.Series(sums, list(numbers), dtype=float)


def _merged(parts: Sequence[Survey], reader: Reader, factors: Sequence[Factor]) -> Survey:
    frames = [part.examples for part in parts if part.n_rows] or [parts[0].examples]
    examples = _of_partition(joined(frames), reader, factors).examples
    sums = pd.concat([part.sums for part in parts], axis=1).sum(axis=1)
    return Survey(sum(part.n_rows for part in parts), sum(part.n_dropped for part in parts), examples, sums)


def joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """pandas' concat, column by column, since for whole frames pandas 2 warns of any that is all missing."""
    index = frames[0].index.append([frame.index for frame in frames[1:]])
    columns = {name: pd.concat([frame[name] for frame in frames], ignore_index=True) for name in frames[0]}
    return pd.DataFrame(columns, index=pd.RangeIndex(len(index))).set_axis(index)
