"""Per-row answers as Dask collections that line up with the frame they come from."""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import silenced
from emstats.partitioned.passes import delay_each
from emstats.partitioned.placed import placed
from emstats.partitioned.shuffling import with_whole_groups

# From a partition to a Series or a frame, and the mask of the rows that it is of.
Answer = Callable[[pd.DataFrame], tuple[Any, Array]]


class LazyTable(dd.DataFrame):
    """A Dask frame whose columns are numbered, as a posterior's are, and which still writes to Parquet."""

    def to_parquet(self, path: Any, **options: Any) -> Any:
        """As Dask's, with the names of the columns as text."""
        return dd.to_parquet(self.rename(columns={name: str(name) for name in self.columns}), path, **options)


@dataclass(frozen=True)
class _Task:
    answer: Answer
    names: list[Any]
    groups: str | None
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, *parts: Any) -> Any:
        """From a partition's columns, followed by the answers of the groups if there are any."""
        columns = {name: column.array for name, column in zip(self.names, parts, strict=False)}
        frame, of_groups = pd.DataFrame(columns, index=parts[0].index), parts[-1]
        with silenced():
            values, kept = self.answer(frame)
        if self.groups is not None and (known := _is_known(values)).any():
            # A copy, since pandas builds an index's hash table on first use, and threads would race to.
            found = of_groups.index.copy(deep=True).get_indexer(self._labels(frame, kept)[known])
            values = values.copy()
            values.iloc[known] = of_groups.to_numpy()[found]
        return placed(values, frame.index, kept)

    def _labels(self, frame: pd.DataFrame, kept: Array) -> pd.Index:
        return pd.Index(np.asarray(frame[self.groups])[kept], tupleize_cols=False)

    def per_group(self, frame: pd.DataFrame) -> Any:
        values, kept = self.answer(frame)
        values = values.set_axis(self._labels(frame, kept))[_is_known(values)]
        return values[~values.index.duplicated()]


def _is_known(values: Any) -> Array:
    return pd.DataFrame(values).notna().to_numpy().all(axis=1)


def _joined(tables: list[Any]) -> Any:
    return pd.concat([table for table in tables if len(table)] or tables[:1])


def map_rows(frame: Any, answer: Answer, meta: Any, groups: str | None = None) -> Any:
    """The answer for each partition. With `groups`, it is the same within each, and needs all its rows.

    It descends from `frame` partition by partition, so Dask pairs the two without looking at their labels,
    which may repeat.
    """
    task, extra = _Task(answer, list(frame.columns), groups), []
    if groups is not None:
        # Not the fit's own shuffle, which lives only as long as its cluster.
        whole = with_whole_groups(frame, groups).to_delayed()
        extra = [dask.delayed(_joined)(delay_each(whole, task.per_group))]
    meta = meta.iloc[:0].set_axis(frame._meta.index)
    # Given a frame, Dask's optimiser would not see which columns are used. It would read the files again for
    # the caller's other columns, and join them into other partitions.
    columns = [frame[name] for name in task.names]
    lazy = dd.map_partitions(task, *columns, *extra, meta=meta, enforce_metadata=False, token="emstats-rows")
    is_numbered = meta.ndim == 2 and not all(isinstance(name, str) for name in meta.columns)
    return LazyTable(lazy.expr) if is_numbered else lazy
