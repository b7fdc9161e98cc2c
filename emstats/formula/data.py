"""What a model holds of its data: the recipe that reads a table, and the rows that it read."""

from collections.abc import Callable, Hashable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.errors import DataError
from emstats.formula.doubts import check_groups
from emstats.formula.frames import as_frame
from emstats.formula.grouping import Grouping
from emstats.formula.recipe import Recipe
from emstats.formula.response import Response
from emstats.formula.rows import AbsentRows, Rows
from emstats.formula.tables import is_missing, refuse_rows, row_values
from emstats.records import saved


class Origin(NamedTuple):
    """The caller's table as it was, its index, and the positions taken from it if `subset` repeats rows.

    `options` are the per-row options of all the rows taken, those left out of the fit too.
    """

    table: Any
    labels: pd.Index
    positions: Array | None
    options: Mapping[str, pd.Series] | None = None

    def column(self, values: Any, role: str) -> pd.Series:
        """A column of the table, or one value for each of its rows, on the rows that were taken."""
        frame = (
            as_frame(self.table, [values], [values])
            if isinstance(values, str)
            else pd.DataFrame(index=self.labels)
        )
        column = row_values(frame, values, role)
        return column if self.positions is None else column.iloc[self.positions]


@saved("data", "recipe rows n_dropped source n_left_out")
@dataclass(frozen=True)
class ModelData:
    """A model's recipe and rows. `source` has the columns that it uses, on the rows that `kept` is of.

    `n_left_out` counts the rows that were dropped or lie outside the subset, which a file does not keep.
    """

    recipe: Recipe
    rows: Rows
    n_dropped: int = 0
    source: pd.DataFrame | None = None
    name_parameters: Callable[[], list[str]] = list
    origin: Origin | None = None
    n_left_out: int = 0

    @property
    def param_names(self) -> list[str]:
        """The model's parameters. This is where statsmodels' summary_col looks for them."""
        return self.name_parameters()

    @property
    def response(self) -> Response:
        """The response of `example`, so its values are all there only if the rows are."""
        assert self.example.response is not None
        return self.example.response

    @property
    def grouping(self) -> Grouping | None:
        return self.rows.grouping

    @property
    def example(self) -> Rows:
        """Rows that show what the arrays look like: here, all of them."""
        return self.rows

    @property
    def nobs(self) -> float:
        """The number of rows, each counted by its frequency weight."""
        return as_count(self.rows.total_weight)

    @property
    def n_groups(self) -> int:
        return self.rows.n_groups

    def require_rows(self, what: str) -> None:
        """Refuse `what` by name if the rows are not in memory."""

    def at_hand(self) -> AbstractContextManager[None]:
        """A stretch of many passes, for which a cluster may keep the rows."""
        return nullcontext()

    def remembered(self, key: Hashable, compute: Callable[[], Any]) -> Any:
        """A summary of the rows, which is kept under `key` where finding it again would take a pass."""
        return compute()

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """``function(rows, *args)`` for each piece in which the rows are held. No group is divided."""
        return [function(self.rows, *args)]

    def blocks(self, split: Callable[[Rows, int], list[Any]]) -> Blocks:
        """The blocks that ``split(rows, first key)`` makes of each piece."""
        return Blocks(split(self.rows, 0))

    def fingerprint(self) -> int:
        """A hash of the responses with their weights, whatever the order of rows and columns."""
        return sum(self.gather(Rows.fingerprint, self.recipe.response_may_be_missing)) % 2**64

    def without_rows(self, reason: str = "needs the rows of the fit, which are not here.") -> "DetachedData":
        """What remains without any row. `reason` ends the message for whatever then asks for them."""
        return DetachedData(
            self.recipe,
            AbsentRows(reason),
            self.n_dropped,
            prototype=self.example.take(np.arange(0)),
            total_weight=self.nobs,
            total_groups=self.n_groups,
        )

    def reread(self, recipe: Recipe, change: Callable[[Rows], Rows]) -> Self:
        """The data as another recipe reads them, which `change` does to the rows already read."""
        return replace(self, recipe=recipe, rows=change(self.rows))

    def column(self, values: Any, role: str) -> pd.Series:
        """A column or an array given after the model was built: of the table's rows, or of those in use."""
        self.require_rows(role)
        index, kept = self.rows.index, self.rows.kept
        origin = self.origin or Origin(self.source, pd.RangeIndex(len(kept)), None)
        if isinstance(values, str) and origin.table is None:
            raise DataError(f"{role} names a column, but the model holds no table. Pass an array.")
        of_table = isinstance(values, str) or not np.ndim(values) or len(values) != len(index)
        if not of_table and origin.positions is not None and len(values) == len(origin.labels):
            if not isinstance(values, pd.Series):
                raise DataError(
                    f"subset repeats rows, so an array as {role} could be for the table's rows or for those "
                    "taken. Pass a column's name, or a Series."
                )
            of_table = values.index.equals(origin.labels)
        return (
            origin.column(values, role) if of_table else row_values(pd.DataFrame(index=index), values, role)
        )

    def in_use(self, column: pd.Series, role: str) -> Array:
        """The values of such a column on the rows in use, where none may be missing."""
        column = column[self.rows.kept] if len(column) != len(self.rows) else column
        values, remedy = column.to_numpy(), "fill it in, or drop the row from the data."
        refuse_rows(is_missing(column), self.rows.index, role, values, remedy)
        return values

    def labels(self, values: Any, role: str) -> Array:
        """A column or an array of labels, given after the model was built, on the rows in use."""
        labels = self.in_use(self.column(values, role), role)
        check_groups(values if isinstance(values, str) else role, pd.unique(labels))
        return labels


def as_count(total: float) -> float:
    """A sum of weights, as an int if it is whole."""
    return int(total) if total == int(total) else total


@saved("data_without_rows", "recipe rows n_dropped prototype total_weight total_groups")
@dataclass(frozen=True, kw_only=True)
class DetachedData(ModelData):
    """The data of a model whose rows are elsewhere. `prototype` shows their form, and may be empty."""

    rows: AbsentRows = field(kw_only=False)
    prototype: Rows
    total_weight: float
    total_groups: int

    @property
    def example(self) -> Rows:
        return self.prototype

    @property
    def nobs(self) -> float:
        return as_count(self.total_weight)

    @property
    def n_groups(self) -> int:
        return self.total_groups

    def require_rows(self, what: str) -> None:
        raise DataError(f"{what} {self.rows.reason}")

    def reread(self, recipe: Recipe, change: Callable[[Rows], Rows]) -> Self:
        return replace(self, recipe=recipe, prototype=change(self.prototype))
