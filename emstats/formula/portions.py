"""Rows a few thousand at a time, so that working arrays stay in the cache and do not grow with the data."""

import numpy as np
import pandas as pd

from emstats.engine.memory import keep_freed_memory
from emstats.formula.rows import Rows

PORTION = 8192
OFFSETS = ("offset", "exposure")


def portions(n_rows: int, size: int = PORTION) -> list[slice]:
    keep_freed_memory()
    return [slice(first, min(first + size, n_rows)) for first in range(0, n_rows, size)]


def covariates_in(rows: Rows, part: slice) -> Rows:
    """All that the population's mean needs of some adjacent rows. The arrays are views."""
    matrices = {role: matrix[:, part] for role, matrix in rows.matrices.items()}
    offsets = {option: rows.per_row[option][part] for option in OFFSETS if option in rows.per_row}
    size = part.stop - part.start
    return Rows(matrices, offsets, pd.RangeIndex(size), np.ones(size, dtype=bool), False)
