"""Quantiles of a column that lies in partitions, none of which sends more than a few thousand values.

References
----------
Munro and Paterson (1980), Selection and sorting with limited storage, Theor. Comput. Sci. 12.
Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan (2002), Counting distinct elements in a data stream,
RANDOM 2002.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from emstats._typing import Array

_FIRST_POINTS, _LATER_POINTS = 1000, 4000
MOST_DISTINCT = 2**16


@dataclass(frozen=True)
class Sketch:
    """Values, each weighted by the rows since the one before. They miscount by at most `slack` in all."""

    values: Array
    weights: Array
    slack: int

    @classmethod
    def of(cls, ordered: Array, low: float = -np.inf, high: float = np.inf) -> "Sketch":
        """Of sorted values. Those up to `low`, and those from `high` on, count as being there."""
        first = int(np.searchsorted(ordered, low, "right"))
        last = max(int(np.searchsorted(ordered, high)), first)
        points = min(last - first, _LATER_POINTS if np.isfinite(low) else _FIRST_POINTS)
        places = np.linspace(first, last - 1, points).round().astype(int)
        weights = np.diff(np.r_[-1, first - 1, places, len(ordered) - 1])
        values = np.r_[low, ordered[places], high]
        return cls(values[weights > 0], weights[weights > 0], int(weights[1:-1].max(initial=1)) - 1)

    def __add__(self, other: "Sketch") -> "Sketch":
        parts = np.r_[self.values, other.values], np.r_[self.weights, other.weights]
        return Sketch(*parts, self.slack + other.slack)

    def bounds(self, ranks: Array) -> tuple[Array, Array]:
        """The least and the most that the values of these ranks, counted from 0, can be."""
        order = np.argsort(self.values)
        counts = np.cumsum(self.weights[order])
        low, high = (
            self.values[order[np.searchsorted(counts, own + 1)]] for own in (ranks - self.slack, ranks)
        )
        return low, high


@dataclass(frozen=True)
class Distinct:
    """The distinct values of lowest hash, which are a fair sample, and how many partitions have each."""

    values: Array
    copies: Array

    @classmethod
    def of(cls, values: Array, copies: Array | None = None) -> "Distinct":
        # Adding 0 makes one of the two zeros.
        values, codes = np.unique(values + 0.0, return_inverse=True)
        counts = np.ones(len(values)) if copies is None else np.bincount(codes, copies, len(values))
        kept = np.arange(len(values))
        if len(values) > MOST_DISTINCT:
            kept = np.sort(np.argpartition(pd.util.hash_array(values), MOST_DISTINCT)[:MOST_DISTINCT])
        return cls(values[kept], counts[kept])

    def __add__(self, other: "Distinct") -> "Distinct":
        return Distinct.of(np.r_[self.values, other.values], np.r_[self.copies, other.copies])

    @property
    def is_complete(self) -> bool:
        return len(self.values) < MOST_DISTINCT

    def levels_with_copies(self, levels: Array) -> Array:
        """Where the quantiles of the distinct values lie among those of each partition's own, pooled."""
        shares = np.r_[0, np.cumsum(self.copies)] / self.copies.sum()
        return np.interp(levels, np.linspace(0, 1, len(shares)), shares)


def quantiles(first: Sketch, levels: Array, sketch: Callable[[Array, Array], dict[int, Sketch]]) -> Array:
    """As NumPy's. `sketch` makes a pass for a finer one between each pair of bounds. One mostly does."""
    last = first.weights.sum() - 1
    places = levels * last
    ranks = np.minimum(np.floor(places).astype(int)[:, None] + [0, 1], last)
    low, high = first.bounds(ranks)
    while (open_ := np.flatnonzero((low < high).any(axis=1))).size:
        for number, finer in sketch(low[open_, 0], high[open_, 1]).items():
            low[open_[number]], high[open_[number]] = finer.bounds(ranks[open_[number]])
    return low[:, 0] + (places - ranks[:, 0]) * (low[:, 1] - low[:, 0])
