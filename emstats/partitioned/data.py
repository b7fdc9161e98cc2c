"""A model's data as delayed partitions of checked rows."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import Blocks, total
from emstats.formula.data import DetachedData
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.partitioned.blocks import Builder, DaskBlocks
from emstats.partitioned.keeping import KeptRows
from emstats.partitioned.lazy import map_rows
from emstats.partitioned.master_sample import draw_master_sample, master_rate
from emstats.partitioned.passes import compute, delay_each, delayed, merged
from emstats.partitioned.reader import Reader
from emstats.partitioned.shuffling import KeptShuffle


def _unless_empty(rows: Rows, number: int, function: Callable[..., Any], *args: Any) -> Any:
    return function(rows, number, *args) if len(rows) else None


def _listed(rows: Rows, number: int, function: Callable[..., Any], *args: Any) -> list[Any]:
    return [function(rows, *args)]


def _fingerprint(rows: Rows, number: int, by_name: bool) -> int:
    return rows.fingerprint(by_name)


def _answer(
    reader: Reader, recipe: Recipe, function: Callable[[Rows], Any], meta: Any, frame: pd.DataFrame
) -> tuple[Any, Array]:
    rows = reader.rows(frame, recipe)
    return function(rows) if len(rows) else meta.set_axis(rows.index), rows.kept


class _Known(dict[Hashable, Any]):
    """What the first pass found. A pickle leaves out the master sample, which can be drawn again."""

    # Whether a pass that waits for others in lockstep has asked for it already.
    is_asked = False

    def __reduce__(self) -> tuple[Any, ...]:
        return _Known, ({name: value for name, value in self.items() if name != "master_sample"},)


@dataclass(frozen=True, kw_only=True)
class PartitionedData(DetachedData):
    """`frame` has those columns of `table` that are in use, and `partitions` are its own.

    `examples` are a few of its `n_rows` complete rows.
    """

    table: Any
    frame: Any
    partitions: Sequence[Any]
    n_rows: int
    shuffle: KeptShuffle | None
    reader: Reader
    examples: pd.DataFrame
    kept: KeptRows
    # Shared by the copies that each model makes.
    _known: _Known = field(default_factory=_Known)

    @property
    def units(self) -> list[Any]:
        """Delayed `Rows` that divide no group."""
        return self.kept.units(self._build_units)

    @property
    def n_bytes(self) -> float:
        """About what all the rows take, once built."""
        return self.kept.size

    def _build_units(self) -> list[Any]:
        partitions = self.partitions if self.shuffle is None else self.shuffle.partitions()
        return delay_each(partitions, self.reader.rows, self.recipe)

    @contextlib.contextmanager
    def at_hand(self) -> Iterator[None]:
        self.kept.want(True)
        try:
            yield
        finally:
            self.kept.want(False)

    def reread(self, recipe: Recipe, change: Callable[[Rows], Rows]) -> Self:
        known = (
            {"master_sample": list(map(change, self._known["master_sample"]))}
            if "master_sample" in self._known
            else {}
        )
        return replace(super().reread(recipe, change), kept=KeptRows(self.kept.size), _known=_Known(known))

    def add_up(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of ``function(rows, number, *args)`` over the partitions that have rows.

        The first pass also finds what every fit will ask for, which then takes none of its own.
        """
        extras = {
            "fingerprint": (_fingerprint, self.recipe.response_may_be_missing),
            "master_sample": (draw_master_sample, master_rate(self.prototype, self.n_rows)),
        }
        known, units = self._known, self.units
        lacking = [] if known.is_asked else [name for name in extras if name not in known]
        calls = [(function, *args), *(extras[name] for name in lacking)]
        parts = [list(map(delayed(_unless_empty, *call), units, range(len(units)))) for call in calls]
        known.is_asked = True
        try:
            answer, *others = compute([merged(own, total) for own in parts])
        finally:
            known.is_asked = False
        known.update(zip(lacking, others, strict=True))
        return answer

    def remembered(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _found(self, name: str) -> Any:
        if name not in self._known:
            self._known.is_asked = False
            self.gather(len)
        return self._known[name]

    def fingerprint(self) -> int:
        return int(self._found("fingerprint") % 2**64)

    def master_sample(self) -> list[Rows]:
        """A sample of the rows, in pieces."""
        return list(self._found("master_sample"))

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return list(self.add_up(_listed, function, *args) or ())

    def blocks(self, split: Callable[[Rows, int], list[Any]]) -> Blocks:
        return DaskBlocks(self, Builder(split))

    def map_rows(self, function: Callable[[Rows], Any], by_group: bool) -> Any:
        """A lazy Series or DataFrame of a per-row function. If `by_group`, it needs whole groups."""
        meta = function(self.prototype).iloc[:0]
        answer = partial(_answer, self.reader, self.recipe, function, meta)
        return map_rows(self.frame, answer, meta, self.reader.row_options.get("groups") if by_group else None)
