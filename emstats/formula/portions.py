"""Rows a few thousand at a time, so that working arrays stay in the cache and do not grow with the data."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.memory import keep_freed_memory
from emstats.formula.rows import Rows

PORTION = 8192
OFFSETS = ("offset", "exposure")

# By the role of a design or the name of an offset: the places of some columns, and their new values,
# (columns, rows) or with one value for all rows.
Edit = Mapping[str, tuple[Array, Array]]


def portions(n_rows: int, size: int = PORTION) -> list[slice]:
    keep_freed_memory()
    return [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]


def bare_rows(matrices: Mapping[str, Array], offsets: Mapping[str, Array], size: int) -> Rows:
    return Rows(matrices, offsets, pd.RangeIndex(size), np.ones(size, dtype=bool), False)


def covariates_in(rows: Rows, part: slice) -> Rows:
    """All that the population's mean needs of some adjacent rows. The arrays are views."""
    matrices = {role: matrix[:, part] for role, matrix in rows.matrices.items()}
    offsets = {option: rows.per_row[option][part] for option in OFFSETS if option in rows.per_row}
    return bare_rows(matrices, offsets, part.stop - part.start)


def edited(rows: Rows, edit: Edit) -> Rows:
    matrices, offsets = dict(rows.matrices), dict(rows.per_row)
    for role, (places, values) in edit.items():
        if role in OFFSETS:
            offsets[role] = np.broadcast_to(values[0], len(rows))
        else:
            matrices[role] = matrices[role].copy()
            matrices[role][places] = values
    return bare_rows(matrices, offsets, len(rows))
