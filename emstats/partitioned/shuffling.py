"""Move rows between partitions so that no group spans two."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.partitioned.passes import active_client

_KEY = "emstats group key"


def label_keys(labels: pd.Series) -> Array:
    """A number that equal labels share. Dask hashes bytes, which tells 0.0 from -0.0, and 1 from 1.0."""
    codes, distinct = pd.factorize(labels)
    values = pd.Series(np.asarray(distinct))
    numbers = pd.to_numeric(values, errors="coerce").to_numpy(float, na_value=np.nan) + 0.0
    hashes, is_text = pd.util.hash_array(numbers), np.isnan(numbers)
    hashes[is_text] = pd.util.hash_array(values[is_text].astype(str).to_numpy(object))
    # A missing label has the code -1.
    return np.append(hashes % 2**31, 0).astype(np.int64)[codes]


def _with_keys(frame: pd.DataFrame, groups: str) -> pd.DataFrame:
    # Partitions that order their categories differently could not be joined.
    loose = {name: frame[name].array.as_unordered() for name in frame.select_dtypes("category")}
    return frame.assign(**{_KEY: label_keys(frame[groups])}, **loose)


def with_whole_groups(data: Any, groups: str) -> Any:
    """The Dask frame shuffled by the column `groups`."""
    keyed = data.map_partitions(_with_keys, groups, meta=_with_keys(data._meta, groups))
    return keyed.shuffle(_KEY, shuffle_method="tasks")


class KeptShuffle:
    """A frame with whole groups, which is kept since a shuffle costs more than a fit.

    What a cluster keeps goes with it, so under another scheduler the rows are shuffled anew.
    """

    def __init__(self, data: Any, groups: str) -> None:
        self.data, self.groups = data, groups
        self._kept: tuple[Any, list[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptShuffle, (self.data, self.groups)

    def partitions(self) -> list[Any]:
        client = getattr(active_client(), "id", None)
        if self._kept is None or self._kept[0] != client:
            self._kept = client, with_whole_groups(self.data, self.groups).persist().to_delayed()
        return self._kept[1]
