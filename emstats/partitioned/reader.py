"""What a worker needs to read a partition as the whole table would be read."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.formula import reading, tables, types
from emstats.formula.design import Columns, Memory
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.formula.variables import Namespace, Usage
from emstats.partitioned.categories import Categories, with_categories


class Complete(NamedTuple):
    """The complete rows of one partition."""

    kept: Array
    n_dropped: int
    labels: pd.Index
    columns: Columns
    per_row: Mapping[str, pd.Series]


@dataclass(frozen=True)
class Reader:
    """`names` are the columns that expressions use, and `types` what a recipe knows of them."""

    usage: Usage
    names: tuple[str, ...]
    namespace: Namespace
    categories: Categories
    row_options: Mapping[str, str] = field(default_factory=dict)
    subset: str | None = None
    missing: str = "drop"
    types: Mapping[str, pd.Series] | None = None

    def complete(self, frame: pd.DataFrame) -> Complete:
        frame = with_categories(frame, self.categories)
        raw = {name: tables.get_column(frame, name) for name in self.names}
        per_row = reading.read_row_options(frame, self.row_options)
        chosen = reading.select_rows(frame, self.subset) if len(frame) else np.empty(0, dtype=bool)
        gaps = reading.find_gaps(raw, self.usage, per_row)
        kept = reading.without_gaps(gaps, chosen, frame.index, self.missing)
        index = frame.index if kept.all() else frame.index[kept]
        columns = types.conformed(reading.clean_columns(raw, self.usage, kept, index), self.types)
        return Complete(kept, int(chosen.sum() - kept.sum()), index, columns, per_row)

    def rows(self, frame: pd.DataFrame, recipe: Recipe) -> Rows:
        kept, _, index, columns, per_row = self.complete(frame)
        if not len(index):
            return Rows({}, {option: np.empty(0) for option in per_row}, index, kept, True)
        return reading.build_rows(recipe, columns, per_row, kept, index)

    def memorize(self, frame: pd.DataFrame, memories: Sequence[Memory]) -> Sequence[Memory]:
        # A copy, so that a task that is run again does not count its rows twice.
        memories, part = copy.deepcopy(memories), self.complete(frame)
        for memory in memories if len(part.labels) else []:
            memory.read(part.columns)
        return memories
