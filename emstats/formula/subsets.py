"""The rows that `subset` stands for."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, warn
from emstats.formula import frames, tables


def _labels(frame: pd.DataFrame, subset: Any) -> pd.Index | None:
    """The checked labels in `subset`, or None if it is a mask."""
    if subset is None or isinstance(subset, str):
        return None
    if not pd.api.types.is_list_like(subset) or getattr(subset, "ndim", 1) != 1:
        raise DataError(f"subset must be a boolean mask or a list of index labels, not {subset!r:.60}.")
    subset = frames.as_column(subset, "subset")
    labels = pd.Index(subset if hasattr(subset, "dtype") else list(subset))
    if pd.api.types.infer_dtype(labels) == "boolean":
        return None
    if len(labels) == len(frame) > 2 and frame.index.is_unique and labels.isin([0, 1]).all():
        raise DataError("subset holds 0 and 1, which would be taken for index labels. Pass subset == 1.")
    if len(unknown := labels[~labels.isin(frame.index)]):
        raise DataError(
            f"subset has the label {unknown.tolist()[0]!r}, which is not in the index. Pass a boolean mask."
        )
    return labels


def select_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """The mask that `subset`, a boolean array or some index labels, stands for."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if (labels := _labels(frame, subset)) is not None:
        return np.array(frame.index.isin(labels))
    flags = tables.row_values(frame, subset, "subset")
    if pd.api.types.infer_dtype(flags) != "boolean":
        raise DataError(f"subset={subset!r} must name a column of True and False.")
    return flags.to_numpy(dtype=bool, na_value=False).copy()


def repeated_rows(frame: pd.DataFrame, subset: Any) -> Array | None:
    """The positions of ``frame.loc[subset]`` if it repeats rows, as a resample does."""
    labels = _labels(frame, subset)
    if labels is None or labels.is_unique:
        return None
    if not frame.index.is_unique:
        # Labels that come from a mask repeat as the index does, and each then stands for one row.
        asked = labels.value_counts(dropna=False)
        present = frame.index.value_counts(dropna=False)[asked.index]
        if (asked == present).all():
            return None
        warn(
            "ValueWarning",
            f"subset repeats the label {asked.index[0]!r}, and labels repeat in the index too, so each "
            "mention takes every row with that label. To choose single rows, pass a boolean mask.",
        )
    return frame.index.get_indexer_for(labels)
