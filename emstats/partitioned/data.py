"""A model's data as delayed partitions of checked rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import dask.dataframe as dd
import pandas as pd

from emstats.engine.blocks import Blocks
from emstats.formula.data import DetachedData, Rows
from emstats.partitioned.blocks import DaskBlocks, compute_each, delay_each

# Block keys of different partitions must differ, since they seed random numbers.
_KEYS_PER_PARTITION = 2**32


def _unless_empty(rows: Rows, function: Callable[..., Any], *args: Any) -> list[Any]:
    return [function(rows, *args)] if len(rows) else []


def _blocks(rows: Rows, split: Callable[[Rows, int], list[Any]], key: int) -> Blocks:
    return Blocks(split(rows, key) if len(rows) else [])


def _labelled(rows: Rows, function: Callable[[Rows], Any], meta: Any) -> Any:
    return function(rows) if len(rows) else meta


def _one_per_group(rows: Rows, function: Callable[[Rows], Any]) -> list[Any]:
    if rows.grouping is None or not len(rows):
        return []
    return [function(rows).iloc[rows.grouping.order[rows.grouping.starts]].set_axis(rows.grouping.labels)]


def _joined(tables: Sequence[list[Any]]) -> Any:
    return pd.concat([table for part in tables for table in part])


def _looked_up(rows: Rows, table: Any) -> Any:
    return table.loc[rows.per_row["groups"]].set_axis(rows.index)


@dataclass(frozen=True, kw_only=True)
class PartitionedData(DetachedData):
    """`partitions` are in the table's order. `units` are the same, or shuffled to keep groups whole."""

    partitions: Sequence[Any]
    units: Sequence[Any]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [value for part in compute_each(self.units, _unless_empty, function, *args) for value in part]

    def blocks(self, split: Callable[[Rows, int], list[Any]]) -> Blocks:
        keys = range(0, len(self.units) * _KEYS_PER_PARTITION, _KEYS_PER_PARTITION)
        return DaskBlocks(
            [delay_each([rows], _blocks, split, key)[0] for rows, key in zip(self.units, keys, strict=True)]
        )

    def map_rows(self, function: Callable[[Rows], Any], by_group: bool) -> Any:
        """A lazy Series or DataFrame of a per-row function. If `by_group`, it needs whole groups."""
        meta = function(self.prototype).iloc[:0]
        if by_group and self.units is not self.partitions:
            table = dask.delayed(_joined)(delay_each(self.units, _one_per_group, function))
            parts = [dask.delayed(_looked_up)(rows, table) for rows in self.partitions]
        else:
            parts = delay_each(self.partitions, _labelled, function, meta)
        return dd.from_delayed(parts, meta=meta, verify_meta=False)
