"""Move rows between partitions so that no group spans two."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array

_KEY = "emstats group key"


def _keys(labels: pd.Series) -> Array:
    """A number that equal labels share. Dask hashes bytes, which tells 0.0 from -0.0, and 1 from 1.0."""
    codes, distinct = pd.factorize(labels)
    values = pd.Series(np.asarray(distinct))
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan) + 0.0
    hashes, is_text = pd.util.hash_array(numbers), np.isnan(numbers)
    hashes[is_text] = pd.util.hash_array(values[is_text].astype(str).to_numpy(object))
    # A missing label has the code -1.
    return np.append(hashes % 2**31, 0).astype(np.int64)[codes]


def _with_keys(frame: pd.DataFrame, groups: str) -> pd.DataFrame:
    return frame.assign(**{_KEY: _keys(frame[groups])})


def with_whole_groups(data: Any, groups: str) -> Any:
    """The Dask frame shuffled by the column `groups`, and kept, as a shuffle costs more than a fit."""
    keyed = data.map_partitions(_with_keys, groups, meta=_with_keys(data._meta, groups))
    return keyed.shuffle(_KEY, shuffle_method="tasks").persist()
