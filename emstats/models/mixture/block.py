"""A block of rows, gathered into the units that each belong to one component."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.formula.rows import INCLUSION, Rows

# Enough rows to hide Python's overhead, and few enough entries for working arrays to stay in cache.
BLOCK_ROWS = 16_384
_BLOCK_ENTRIES = 2**18
# From this many columns, it pays to use a Gram matrix's symmetry.
WIDE = 24
_PER_UNIT = ("membership", "weights", "labels", "counts")


@dataclass(frozen=True)
class Block:
    """`columns` have rows on their last axis; `membership`, `weights` and `labels` have units there.

    Without groups a unit is a row. With them, rows are sorted by group, `starts` is where each
    begins, and frequency weights are the column "repeats", as they repeat a row inside its group.
    `key` tells the block from the others, and seeds its random numbers. `labels` number the component
    that each unit is known or said to be in, with -1 for none. `common` is anything else that it takes to
    read the columns, and is the same for all units. With sampling weights, `counts` say how many
    observations each unit is, which `weights` otherwise do. `is_sample` says that the block only serves a
    search, being small and often read.
    """

    columns: Mapping[str, Array]
    n_rows: int
    membership: Array | None = None
    weights: Array | None = None
    starts: Array | None = None
    key: int = 0
    labels: Array | None = None
    common: Any = None
    counts: Array | None = None
    is_sample: bool = False
    cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def cached(self, key: Any, compute: Callable[[], Any], keeps: bool = True) -> Any:
        """A function of the rows alone, computed once if it is kept."""
        if key in self.cache:
            return self.cache[key]
        return self.cache.setdefault(key, compute()) if keeps else compute()

    @property
    def n_units(self) -> int:
        return self.n_rows if self.starts is None else len(self.starts)

    @property
    def sizes(self) -> Array:
        """The number of rows in each unit."""
        if (starts := self.starts) is None:
            return np.ones(self.n_rows, dtype=np.intp)
        return self.cached("sizes", lambda: np.diff(starts, append=self.n_rows))

    @property
    def unit_weights(self) -> Array:
        return np.ones(self.n_units) if self.weights is None else self.weights

    @property
    def unit_counts(self) -> Array:
        return self.unit_weights if self.counts is None else self.counts

    @property
    def sampling_weights(self) -> Array | float:
        """The weight of one observation of each unit."""
        if self.counts is None:
            return 1.0
        return self.unit_weights / np.where(self.counts > 0, self.counts, 1.0)

    @property
    def row_weights(self) -> Array:
        return self.to_rows(self.unit_weights)

    def weighted(self, values: Array) -> Array:
        """Values per unit, times the units' weights."""
        return values if self.weights is None else values * self.weights

    def total(self, values: Array) -> Array:
        """The weighted sum of values per unit. A unit of weight 0 counts nothing, even if infinite."""
        if self.weights is None:
            return values.sum(axis=-1)
        return np.where(self.weights > 0, values, 0.0) @ self.weights

    def to_units(self, values: Array) -> Array:
        """Values per row, summed over each unit."""
        if self.starts is None:
            return values
        if "repeats" in self.columns:
            values = np.where(self.columns["repeats"] > 0, values, 0.0) * self.columns["repeats"]
        return np.add.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """Values per unit, repeated for each of its rows."""
        return values if self.starts is None else np.repeat(values, self.sizes, axis=-1)

    def to_rows(self, unit_weights: Array) -> Array:
        """The weights of the rows that make up units with these weights."""
        weights = self.spread(unit_weights)
        return weights * self.columns["repeats"] if "repeats" in self.columns else weights

    def take(self, units: Array) -> "Block":
        """The given units, in the order given."""
        rows, starts = units, None
        if self.starts is not None:
            sizes = self.sizes[units]
            starts = np.cumsum(sizes) - sizes
            rows = np.repeat(self.starts[units] - starts, sizes) + np.arange(sizes.sum())
        columns = {name: np.take(column, rows, axis=-1) for name, column in self.columns.items()}
        return replace(self, columns=columns, n_rows=len(rows), starts=starts, **self._of_units(units))

    def _of_units(self, units: Array | slice) -> dict[str, Any]:
        def part(values: Array | None) -> Array | None:
            if values is None:
                return None
            return values[..., units] if isinstance(units, slice) else np.take(values, units, axis=-1)

        return {name: part(getattr(self, name)) for name in _PER_UNIT}

    def with_columns(self, **columns: Array) -> "Block":
        return replace(self, columns={**self.columns, **columns})

    def split(self, rows: int | None = None) -> list["Block"]:
        """Views of about `rows` rows each, which never divide a unit."""
        width = sum(math.prod(column.shape[:-1]) for column in self.columns.values())
        rows = rows or min(max(_BLOCK_ENTRIES // max(width, 1), 2048), BLOCK_ROWS)
        starts = np.arange(0, self.n_rows, rows)
        first_units = starts if self.starts is None else np.unique(np.searchsorted(self.starts, starts))
        first_units = first_units[first_units < self.n_units]
        first_rows = first_units if self.starts is None else self.starts[first_units]
        unit_ends, row_ends = [*first_units[1:], self.n_units], [*first_rows[1:], self.n_rows]
        return [
            replace(
                self,
                columns={name: column[..., row:row_end] for name, column in self.columns.items()},
                n_rows=int(row_end - row),
                starts=None if self.starts is None else self.starts[unit:unit_end] - row,
                key=self.key + int(row),
                **self._of_units(slice(unit, unit_end)),
            )
            for unit, unit_end, row, row_end in zip(
                first_units, unit_ends, first_rows, row_ends, strict=False
            )
        ] or [self]


def join(blocks: Sequence[Block]) -> Block:
    """One block with the units of all."""
    first = blocks[0]
    offsets = np.cumsum([0, *(block.n_rows for block in blocks)])

    def joined(parts: list[Any]) -> Any:
        return None if parts[0] is None else np.concatenate(parts, axis=-1)

    return Block(
        {name: joined([block.columns[name] for block in blocks]) for name in first.columns},
        int(offsets[-1]),
        starts=joined(
            [None if b.starts is None else b.starts + at for b, at in zip(blocks, offsets, strict=False)]
        ),
        common=first.common,
        **{name: joined([getattr(block, name) for block in blocks]) for name in _PER_UNIT},
    )


def weighted_gram(columns: Array, weights: Array) -> Array:
    """X' diag(w) X, for X laid out (columns, rows)."""
    sign = 1 if weights.min(initial=0.0) >= 0 else -1 if weights.max() <= 0 else 0
    if len(columns) < WIDE or not sign:
        return (columns * weights) @ columns.T
    # NumPy sees that the factors are one array, and computes half of the product.
    rooted = columns * np.sqrt(sign * weights)
    return sign * (rooted @ rooted.T)


def weighing(repeats: Array | None, sampling: Array | None) -> dict[str, Any]:
    """The `weights` and `counts` of units that occur so often, and have these sampling weights."""
    if sampling is None:
        return {"weights": repeats, "counts": None}
    counts = (1.0 if repeats is None else repeats) * (sampling > 0)
    return {"weights": counts * sampling, "counts": counts}


def block_of(rows: Rows, columns: Mapping[str, Array], names: Sequence[str] = ()) -> Block:
    """All the rows as one block. `names` are those of the membership covariates, for messages."""
    block, chances = _units_of(rows, columns, names), rows.unit_values(INCLUSION)
    return block if chances is None else replace(block, weights=block.unit_weights / chances)


def _units_of(rows: Rows, columns: Mapping[str, Array], names: Sequence[str]) -> Block:
    weights, membership, grouping = (
        rows.per_row.get("freq_weights"),
        rows.matrices.get("membership"),
        rows.grouping,
    )
    labels, sampling = rows.known_labels, rows.unit_values("sampling_weights")
    if grouping is None:
        return Block(columns, len(rows), membership, labels=labels, **weighing(weights, sampling))
    if membership is not None:
        remedy = "a group has one membership. Use a summary of the group, such as its mean."
        pairs = zip(membership, names, strict=True)
        membership = np.array([grouping.one_per_group(row, rows.index, name, remedy) for row, name in pairs])
    columns = {**columns, **({} if weights is None else {"repeats": weights})}
    if (np.diff(grouping.codes) < 0).any():
        columns = {name: np.take(column, grouping.order, axis=-1) for name, column in columns.items()}
    # A group whose rows all have weight 0 is not there.
    present = None if weights is None else (np.bincount(grouping.codes, weights) > 0).astype(float)
    labels = None if labels is None else labels[grouping.order[grouping.starts]]
    return Block(
        columns, len(rows), membership, starts=grouping.starts, labels=labels, **weighing(present, sampling)
    )
