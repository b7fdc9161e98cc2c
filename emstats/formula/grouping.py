"""Rows that belong together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.formula.tables import refuse_rows


@dataclass(frozen=True)
class Grouping:
    """`codes` numbers each row's group. `order` sorts the rows by group, and `starts` marks each there."""

    labels: Array
    codes: Array
    order: Array
    starts: Array

    @classmethod
    def of(cls, values: Array) -> "Grouping":
        try:
            codes, labels = pd.factorize(values, sort=True)
        except TypeError:
            codes, labels = pd.factorize(values)
        sizes = np.bincount(codes, minlength=len(labels))
        return cls(np.asarray(labels), codes, np.argsort(codes, kind="stable"), np.cumsum(sizes) - sizes)

    def __len__(self) -> int:
        return len(self.labels)

    def one_per_group(self, values: Array, index: pd.Index, name: str, remedy: str) -> Array:
        """Each group's value of a column that must not vary within a group."""
        first = values[self.order[self.starts]]
        refuse_rows(
            values != first[self.codes], index, name, values, f"it varies within its group, but {remedy}"
        )
        return first
