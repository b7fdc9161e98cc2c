"""Warn of doubtful input once, in the caller's process, from what a survey of the partitions has seen."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.formula import reading, review, tables
from emstats.formula.reading import Formulas
from emstats.formula.rows import Rows
from emstats.partitioned.examples import Survey
from emstats.partitioned.reader import Reader

_STAND_INS = 100


def warn_of_rows(formulas: Formulas, reader: Reader, survey: Survey, groups: Sequence[Array]) -> None:
    """As in memory. `groups` are labels of groups, from each partition."""
    frame, kept = _with_the_rest(survey)
    usage, raw = formulas.usage(), {name: tables.get_column(frame, name) for name in reader.names}
    rows = Rows({}, {"groups": np.concatenate(groups)} if groups else {}, frame.index[kept], kept, True)
    per_row = reading.read_row_options(frame, reader.row_options)
    review.warn_of_rows(raw, per_row, rows, frame.index, usage)


def _with_the_rest(survey: Survey) -> tuple[pd.DataFrame, Array]:
    """The examples, and in their middle rows that share the rest of each sum, so that a total shows."""
    count, middle = len(survey.examples), len(survey.examples) // 2
    frame = survey.examples.iloc[np.insert(np.arange(count), middle, np.full(_STAND_INS, middle))].copy()
    kept = np.insert(np.ones(count, dtype=bool), middle, np.zeros(_STAND_INS, dtype=bool))
    for name, whole in survey.sums.items():
        if frame[name].dtype.kind in "fiu":
            values = frame[name].to_numpy(dtype=float, na_value=np.nan)
            with np.errstate(all="ignore"):
                rest = whole - np.nansum(values[kept])
            # Stand-ins for mere rounding would count as rows.
            frame[name] = np.where(kept, values, 0 if abs(rest) < 1e-9 * abs(whole) else rest / _STAND_INS)
    return frame, kept
