"""One list of categories for a column whose partitions each know their own."""

import graphlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from emstats.errors import DataError
from emstats.partitioned.passes import compute_each

Categories = Mapping[str, pd.CategoricalDtype]


def common_categories(data: Any, partitions: Sequence[Any]) -> Categories:
    """The type that each categorical column of a Dask frame would have in memory."""
    names = [name for name, dtype in data.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
    try:
        found = compute_each(partitions, _own_types, names) if names else []
    except TypeError as error:
        if "ordered" not in str(error):
            raise
        raise DataError(
            f"Dask cannot join the files, as they differ in the ordered levels of one of {names}. "
            "Write every file with the same categories."
        ) from error
    return {name: _union(name, own) for name in names if (own := [f[name] for f in found if name in f])}


def with_categories(frame: pd.DataFrame, categories: Categories) -> pd.DataFrame:
    """A partition with the categories of the whole."""
    columns = {}
    for name, dtype in categories.items():
        # Threads must not share an index. astype would take categories in another order for the same.
        levels = dtype.categories.copy(deep=True)
        columns[name] = frame[name].astype("category").array.set_categories(levels, dtype.ordered)
    return frame.assign(**columns) if columns else frame


def _own_types(frame: pd.DataFrame, names: Sequence[str]) -> Categories:
    return {name: frame[name].astype("category").dtype for name in names if len(frame)}


def _union(name: str, dtypes: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    dtypes = [dtype for dtype in dtypes if len(dtype.categories)] or dtypes
    levels = dtypes[0].categories.append([dtype.categories for dtype in dtypes[1:]]).unique()
    if not any(dtype.ordered for dtype in dtypes):
        return pd.CategoricalDtype(levels)
    below: dict[int, set[int]] = {number: set() for number in range(len(levels))}
    for dtype in (dtype for dtype in dtypes if dtype.ordered):
        for lower, upper in itertools.pairwise(levels.get_indexer(dtype.categories)):
            below[upper].add(lower)
    try:
        order = list(graphlib.TopologicalSorter(below).static_order())
    except graphlib.CycleError:
        order = []
    # The order is the only one possible if some partition puts each level right after the one before.
    if len(order) < len(levels) or any(
        lower not in below[upper] for lower, upper in itertools.pairwise(order)
    ):
        raise DataError(
            f"Column {name!r} is ordered, but its partitions do not settle one order of its levels. "
            f"State it: data[{name!r}] = data[{name!r}].cat.set_categories([...], ordered=True)."
        )
    return pd.CategoricalDtype(levels[order], ordered=True)
