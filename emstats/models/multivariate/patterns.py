"""Rows grouped by which entries they lack.

All patterns with equally many gaps are one array operation. Short patterns also form a tree, in which
the parent of a pattern lacks its last gap, so that what is computed for the one serves the other.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from emstats._typing import Array

# A pattern whose rows would copy this many entries of its covariance is treated on its own.
_COMMON = 10_000
# Past this many gaps, LAPACK on each pattern is quicker than arithmetic across the patterns.
_SHORT = 11


class Level(NamedTuple):
    """The distinct beginnings of one length: their `parents` in the level before, and `columns`."""

    parents: Array
    columns: Array


class Patterns(NamedTuple):
    """Patterns with equally many gaps. `columns` is (gaps, patterns), and `rows` are sorted by pattern.

    `nodes` are their places in a level of the tree, if they are in it.
    """

    columns: Array
    rows: Array
    pattern_of_row: Array
    nodes: Array | None = None


class Gaps:
    """The entries that a mask (columns, rows) marks as missing.

    Attributes
    ----------
    cells : array
        Their flat positions, group by group, and (gaps, rows) within each.
    spans : list of slice
        Each group's part of `cells`.
    """

    def __init__(self, missing: Array) -> None:
        self.size, self.n_rows = missing.shape
        groups = _grouped(missing)
        short = [at for at, group in enumerate(groups) if len(group.columns) <= _SHORT]
        self.levels, nodes = _tree([groups[at].columns for at in short], self.size)
        for at, own in zip(short, nodes, strict=True):
            groups[at] = groups[at]._replace(nodes=own)
        cells = [group.columns[:, group.pattern_of_row] * self.n_rows + group.rows for group in groups]
        ends = np.cumsum([own.size for own in cells]).tolist()
        self.spans = [slice(end - own.size, end) for end, own in zip(ends, cells, strict=True)]
        self.groups, self.cells = groups, np.concatenate(cells, axis=None)

    @cached_property
    def rows(self) -> Array:
        """The incomplete rows, in the order of their patterns."""
        return np.concatenate([group.rows for group in self.groups])

    def sums(self, values: Array) -> Array:
        """Values for each of `rows`, summed over each pattern."""
        starts = np.flatnonzero(np.diff(self.pattern_of_row[self.rows], prepend=0))
        return values if len(starts) == len(self.rows) else np.add.reduceat(values, starts, axis=-1)

    @cached_property
    def cell_rows(self) -> Array:
        return self.cells % self.n_rows

    @cached_property
    def pattern_of_row(self) -> Array:
        """Numbered from 1 through all the groups, with 0 for a complete row."""
        numbers, first = np.zeros(self.n_rows, dtype=np.intp), 1
        for group in self.groups:
            numbers[group.rows] = first + group.pattern_of_row
            first += group.columns.shape[1]
        return numbers


def _grouped(missing: Array) -> list[Patterns]:
    rows = np.flatnonzero(missing.any(axis=0))
    keys = np.packbits(missing[:, rows], axis=0)
    order = np.lexsort(keys)
    rows, keys = rows[order], keys[:, order]
    is_first = np.concatenate([[True], (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
    pattern_of_row, masks = np.cumsum(is_first) - 1, missing[:, rows[is_first]].T
    gaps, counts = masks.sum(axis=1), np.bincount(pattern_of_row)
    labels = np.where((counts * gaps**2 > _COMMON) & (counts > 8), -1 - np.arange(len(gaps)), gaps)
    groups = []
    for label in np.unique(labels):
        chosen = labels == label
        sizes = counts[chosen]
        columns = np.ascontiguousarray(np.nonzero(masks[chosen])[1].reshape(len(sizes), -1).T)
        numbers = np.repeat(np.arange(len(sizes)), sizes)
        groups.append(Patterns(columns, rows[chosen[pattern_of_row]], numbers))
    return groups


def _tree(groups: list[Array], size: int) -> tuple[list[Level], list[Array]]:
    """The levels for groups of columns (gaps, patterns), and where each group's patterns are in its own."""
    nodes = [np.zeros(columns.shape[1], dtype=np.intp) for columns in groups]
    levels, beginnings = [], np.empty((0, 1), dtype=np.intp)
    for depth in range(max(map(len, groups), default=0)):
        longer = [at for at, columns in enumerate(groups) if len(columns) > depth]
        keys = [nodes[at] * size + groups[at][depth] for at in longer]
        distinct, places = np.unique(np.concatenate(keys), return_inverse=True)
        for at, own in zip(longer, np.split(places, np.cumsum([len(key) for key in keys])), strict=False):
            nodes[at] = own
        parents, last = np.divmod(distinct, size)
        beginnings = np.vstack([beginnings[:, parents], last])
        levels.append(Level(parents, beginnings))
    return levels, nodes
