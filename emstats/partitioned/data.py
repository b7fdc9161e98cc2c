"""A model's data as delayed partitions of checked rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.formula.data import DetachedData
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.partitioned.blocks import DaskBlocks, compute_each, delay_each
from emstats.partitioned.lazy import map_rows
from emstats.partitioned.reader import Reader
from emstats.partitioned.shuffling import KeptShuffle

# Block keys of different partitions must differ, since they seed random numbers.
_KEYS_PER_PARTITION = 2**32


def _unless_empty(rows: Rows, function: Callable[..., Any], *args: Any) -> list[Any]:
    return [function(rows, *args)] if len(rows) else []


def _blocks(rows: Rows, split: Callable[[Rows, int], list[Any]], key: int) -> Blocks:
    return Blocks(split(rows, key) if len(rows) else [])


def _answer(
    reader: Reader, recipe: Recipe, function: Callable[[Rows], Any], meta: Any, frame: pd.DataFrame
) -> tuple[Any, Array]:
    rows = reader.rows(frame, recipe)
    return function(rows) if len(rows) else meta.set_axis(rows.index), rows.kept


@dataclass(frozen=True, kw_only=True)
class PartitionedData(DetachedData):
    """`frame` has the columns in use, and `partitions` are its own. `examples` are a few of its rows."""

    frame: Any
    partitions: Sequence[Any]
    shuffle: KeptShuffle | None
    reader: Reader
    examples: pd.DataFrame
    # Shared by the copies that each model makes.
    _known: dict[str, int] = field(default_factory=dict)

    @property
    def units(self) -> list[Any]:
        """Delayed `Rows` that divide no group."""
        partitions = self.partitions if self.shuffle is None else self.shuffle.partitions()
        return delay_each(partitions, self.reader.rows, self.recipe)

    def fingerprint(self) -> int:
        if "fingerprint" not in self._known:
            self._known["fingerprint"] = super().fingerprint()
        return self._known["fingerprint"]

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [value for part in compute_each(self.units, _unless_empty, function, *args) for value in part]

    def blocks(self, split: Callable[[Rows, int], list[Any]]) -> Blocks:
        return DaskBlocks(
            [
                delay_each([rows], _blocks, split, number * _KEYS_PER_PARTITION)[0]
                for number, rows in enumerate(self.units)
            ]
        )

    def map_rows(self, function: Callable[[Rows], Any], by_group: bool) -> Any:
        """A lazy Series or DataFrame of a per-row function. If `by_group`, it needs whole groups."""
        meta = function(self.prototype).iloc[:0]
        answer = partial(_answer, self.reader, self.recipe, function, meta)
        return map_rows(self.frame, answer, meta, self.reader.row_options.get("groups") if by_group else None)
