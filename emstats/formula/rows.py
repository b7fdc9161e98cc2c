"""The checked arrays that a recipe reads from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from emstats._typing import Array, Labelled
from emstats.errors import DataError
from emstats.formula.grouping import Grouping
from emstats.formula.response import Response
from emstats.formula.tables import refuse_rows
from emstats.records import saved

WEIGHTS = ("freq_weights", "sampling_weights")
# For the rows of a sample, the chance that each had to be drawn.
INCLUSION = "inclusion"
# The ends of `truncate`, where they differ by row.
LIMITS = ("truncate_lower", "truncate_upper")


@saved("rows", "matrices per_row index kept labelled response")
@dataclass(frozen=True)
class Rows:
    """Checked arrays with rows on the last axis. `kept` marks them among the rows of the table."""

    matrices: Mapping[str, Array]
    per_row: Mapping[str, Array]
    index: pd.Index
    kept: Array
    labelled: bool
    response: Response | None = None
    grouping: Grouping | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        if "groups" in self.per_row:
            object.__setattr__(self, "grouping", Grouping.of(self.per_row["groups"]))

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_weighted(self) -> bool:
        return any(option in self.per_row for option in WEIGHTS)

    @property
    def weights(self) -> Array:
        """What each row weighs in an estimate: its frequency weight times its sampling weight."""
        repeats = self.per_row.get("freq_weights", np.ones(len(self)))
        return repeats * self.per_row["sampling_weights"] if "sampling_weights" in self.per_row else repeats

    @property
    def counts(self) -> Array:
        """How many observations each row is. One with a sampling weight of 0 is none."""
        repeats = self.per_row.get("freq_weights", np.ones(len(self)))
        return repeats * (self.weights > 0) if "sampling_weights" in self.per_row else repeats

    def unit_values(self, option: str, name: str | None = None) -> Array | None:
        """A weight that belongs to a whole group, once for each. Without groups, for each row."""
        if option not in self.per_row or self.grouping is None:
            return self.per_row.get(option)
        remedy = "this weight belongs to a whole group. Give all of its rows the same."
        return self.grouping.one_per_group(self.per_row[option], self.index, name or option, remedy)

    @property
    def offset(self) -> Array | None:
        """The offset plus the log of the exposure, if there is either."""
        if not {"offset", "exposure"} & set(self.per_row):
            return None
        return self.per_row.get("offset", 0.0) + np.log(self.per_row.get("exposure", 1.0))

    @property
    def total_weight(self) -> float:
        """The number of rows, each counted by its frequency weight."""
        return float(self.counts.sum()) if self.is_weighted else len(self)

    @property
    def n_groups(self) -> int:
        """The number of groups that have any weight."""
        if self.grouping is None:
            return 0
        return int(np.count_nonzero(np.bincount(self.grouping.codes, self.counts)))

    @property
    def known_labels(self) -> Array | None:
        """The number of each row's known component, or -1. One row's label holds for all of its group."""
        labels = self.per_row.get("known_labels")
        if labels is None or self.grouping is None:
            return labels
        common = np.maximum.reduceat(labels[self.grouping.order], self.grouping.starts)[self.grouping.codes]
        complaint = "another row of its group has another label, but a group has one component. Mend it."
        varies = (labels >= 0) & (labels != common)
        refuse_rows(varies, self.index, "groups", self.per_row["groups"], f"in known_labels, {complaint}")
        return common

    def fingerprint(self, by_name: bool, labelled: bool = False) -> int:
        """A hash of the weighted responses that adds up over rows. `by_name` sorts their columns first."""
        assert self.response is not None
        values = self.response.values[np.argsort(self.response.names)] if by_name else self.response.values
        # An exact value is the same response as a range with equal ends.
        values = values[[0, 0]] if len(values) == 1 else values
        values = np.vstack([values, self.known_labels]) if labelled else values  # type: ignore[list-item]
        hashes = pd.util.hash_pandas_object(pd.DataFrame(values.T + 0.0), index=False).to_numpy()
        weights = np.round((self.weights if self.is_weighted else np.ones(1)) * 2**20).astype(np.uint64)
        return int((hashes * weights).sum())

    def take(self, rows: Array) -> "Rows":
        """The rows at the given positions, as a table of their own."""
        return replace(
            self,
            matrices={name: matrix[:, rows] for name, matrix in self.matrices.items()},
            per_row={name: values[rows] for name, values in self.per_row.items()},
            index=self.index[rows],
            kept=np.ones(len(rows), dtype=bool),
            response=None if self.response is None else self.response.take(rows),
        )

    def without(self, *options: str) -> Self:
        """The same rows, less some per-row options."""
        return replace(self, per_row={name: v for name, v in self.per_row.items() if name not in options})

    def repeated(self) -> "Rows":
        """Each row as often as its frequency weight says, which must be whole."""
        if "freq_weights" not in self.per_row:
            return self
        return self.take(np.repeat(np.arange(len(self)), self.weights.astype(np.int64))).without(
            "freq_weights"
        )

    def label(
        self, values: Array, columns: Sequence[str] | Array | None = None, name: str | None = None
    ) -> Labelled:
        """Put values (rows first) on the caller's index if the caller gave a table."""
        return _on_index(values, self.index, columns, name) if self.labelled else values


def _on_index(
    values: Array, index: pd.Index, columns: Sequence[str] | Array | None, name: str | None
) -> Labelled:
    if values.ndim == 1:
        return pd.Series(values, index=index, name=name)
    return pd.DataFrame(values, index=index, columns=columns)


@dataclass(frozen=True)
class NewRows(Rows):
    """Rows to predict for. Incomplete ones are not computed, and come back as NaN in their place."""

    full_index: pd.Index | None = None

    def label(
        self, values: Array, columns: Sequence[str] | Array | None = None, name: str | None = None
    ) -> Labelled:
        if not self.kept.all():
            filled = np.full((len(self.kept), *values.shape[1:]), np.nan)
            filled[self.kept] = values
            values = filled
        return _on_index(values, self.full_index, columns, name) if self.labelled else values


@saved("absent_rows", "reason")
class AbsentRows(Rows):
    """Stands for rows that are not in memory, so that no use of them can go unnoticed."""

    def __init__(self, reason: str) -> None:
        object.__setattr__(self, "reason", reason)

    def __getattribute__(self, name: str) -> Any:
        if name in Rows.__dataclass_fields__:
            raise DataError(f"This {self.reason}")
        return super().__getattribute__(name)

    def __repr__(self) -> str:
        return "AbsentRows()"
