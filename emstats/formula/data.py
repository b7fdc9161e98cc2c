"""What a model holds of its data: the recipe that reads a table, and the rows that it read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula.design import Design, Factor
from emstats.formula.grouping import Grouping
from emstats.formula.response import Response
from emstats.formula.tables import is_missing, refuse_rows, row_values
from emstats.formula.variables import Namespace


@dataclass(frozen=True)
class Recipe:
    """How to turn a table into arrays, free of any rows.

    `designs` has "exog" for the main right-hand side and one entry per formula-valued option.
    `row_options` maps each per-row option in use to its column, or to None if it was an array.
    """

    designs: Mapping[str, Design]
    row_options: Mapping[str, str | None] = field(default_factory=dict)
    formula: str | None = None
    response: tuple[Factor, ...] = ()
    response_label: str = "y"
    response_levels: tuple[Any, ...] | None = None
    response_may_be_missing: bool = False
    namespace: Namespace = field(default_factory=Namespace)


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

    def label(self, values: Array, columns: Any = None, name: str | None = None) -> Any:
        """Put values (rows first) on the caller's index if the caller gave a table."""
        return _on_index(values, self.index, columns, name) if self.labelled else values


def _on_index(values: Array, index: pd.Index, columns: Any, name: str | None) -> Any:
    if values.ndim == 1:
        return pd.Series(values, index=index, name=name)
    return pd.DataFrame(values, index=index, columns=columns)


@dataclass(frozen=True)
class NewRows(Rows):
    """Rows to predict for. Incomplete ones are not computed, and come back as NaN in their place."""

    full_index: pd.Index | None = None

    def label(self, values: Array, columns: Any = None, name: str | None = None) -> Any:
        if not self.kept.all():
            filled = np.full((len(self.kept), *values.shape[1:]), np.nan)
            filled[self.kept] = values
            values = filled
        return _on_index(values, self.full_index, columns, name) if self.labelled else values


@dataclass(frozen=True)
class ModelData:
    """A model's recipe and rows. `source` is the caller's table, which is only ever read."""

    recipe: Recipe
    rows: Rows
    n_dropped: int = 0
    source: pd.DataFrame | None = None
    name_parameters: Callable[[], list[str]] = list

    @property
    def param_names(self) -> list[str]:
        """The model's parameters. This is where statsmodels' summary_col looks for them."""
        return self.name_parameters()

    @property
    def response(self) -> Response:
        assert self.rows.response is not None
        return self.rows.response

    @property
    def grouping(self) -> Grouping | None:
        return self.rows.grouping

    @property
    def nobs(self) -> float:
        """The number of rows, each counted by its frequency weight."""
        weights = self.rows.per_row.get("freq_weights")
        total = len(self.rows) if weights is None else float(weights.sum())
        return int(total) if total == int(total) else total

    def fingerprint(self) -> int:
        """A hash of the responses with their weights, whatever the order of rows and columns."""
        values = self.response.values
        if self.response.form is None:
            values = (
                values[np.argsort(self.response.names)] if self.recipe.response_may_be_missing else values
            )
        elif (values[0] == values[1]).all():
            values = values[:1]
        hashes = pd.util.hash_pandas_object(pd.DataFrame(values.T + 0.0), index=False).to_numpy()
        if (weights := self.rows.per_row.get("freq_weights")) is not None:
            return int((hashes * np.round(weights * 2**20).astype(np.uint64)).sum())
        return int((hashes * np.uint64(2**20)).sum())

    def labels(self, values: Any, role: str) -> Array:
        """A column or an array of labels, given after the model was built, on the rows in use."""
        index, kept = self.rows.index, self.rows.kept
        if isinstance(values, str) or len(values) != len(index):
            if isinstance(values, str) and self.source is None:
                raise DataError(f"{role} names a column, but the model holds no table. Pass an array.")
            table = pd.DataFrame(index=range(len(kept))) if self.source is None else self.source
            column = row_values(table, values, role)[kept]
        else:
            column = row_values(pd.DataFrame(index=index), values, role)
        labels = column.to_numpy()
        refuse_rows(is_missing(column), index, role, labels, "fill it in, or drop the row from the data.")
        return labels
