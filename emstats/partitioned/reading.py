"""Learn a formula's levels and transforms over all partitions, and read each by the one recipe."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError, check_choice
from emstats.formula import reading, tables
from emstats.formula.censored import Censored
from emstats.formula.data import AbsentRows, ModelData, Recipe, Rows
from emstats.formula.design import Columns, Factor, Memory
from emstats.formula.variables import Namespace, Usage
from emstats.limits import MAX_LEVELS
from emstats.partitioned.blocks import compute_each, delay_each
from emstats.partitioned.data import PartitionedData
from emstats.partitioned.shuffling import with_whole_groups

_EXAMPLE_ROWS = 8
_REFUSAL = (
    "needs all rows in memory, and this model reads a Dask DataFrame. Fit to data.compute() or to a sample."
)


class _Complete(NamedTuple):
    """The complete rows of one partition."""

    kept: Array
    n_dropped: int
    index: pd.Index
    columns: Columns
    per_row: Mapping[str, pd.Series]


@dataclass(frozen=True)
class _Reader:
    """What a worker needs to read its partitions."""

    usage: Usage
    names: tuple[str, ...]
    namespace: Namespace
    row_options: Mapping[str, str]
    subset: str | None
    missing: str

    def complete(self, frame: pd.DataFrame) -> _Complete:
        raw = {name: tables.get_column(frame, name) for name in self.names}
        per_row = reading.read_row_options(frame, self.row_options)
        chosen = reading.select_rows(frame, self.subset)
        gaps = reading.find_gaps(raw, self.usage, {str(column.name): column for column in per_row.values()})
        kept = reading.without_gaps(gaps, chosen, frame.index, self.missing)
        index = frame.index if kept.all() else frame.index[kept]
        columns = reading.clean_columns(raw, self.usage, kept, index)
        return _Complete(kept, int(chosen.sum() - kept.sum()), index, columns, per_row)

    def rows(self, frame: pd.DataFrame, recipe: Recipe) -> Rows:
        kept, _, index, columns, per_row = self.complete(frame)
        if not len(index):
            return Rows({}, {option: np.empty(0) for option in per_row}, index, kept, True)
        return reading.build_rows(recipe, columns, per_row, kept, index)

    def memorize(self, frame: pd.DataFrame, memories: Sequence[Memory]) -> Sequence[Memory]:
        # A copy, so that a task that is run again does not count its rows twice.
        memories, part = copy.deepcopy(memories), self.complete(frame)
        for memory in memories if len(part.index) else []:
            memory.read(part.columns)
        return memories

    def survey(self, frame: pd.DataFrame, factors: Sequence[Factor]) -> tuple[int, int, list[pd.DataFrame]]:
        """Counts of kept and dropped rows, and a few rows among which every level occurs."""
        part = self.complete(frame)
        if not len(part.index):
            return 0, part.n_dropped, []
        examples = [np.arange(min(_EXAMPLE_ROWS, len(part.index)))]
        values = [factor.evaluate(part.columns, self.namespace) for factor in factors]
        for value in [*values, *part.columns.values()]:
            value = tables.unboxed(value)
            if np.ndim(value) == 1 and pd.Series(value).dtype.kind in "Ob":
                examples.append(np.flatnonzero(~pd.Series(value).duplicated())[: MAX_LEVELS + 1])
        return len(part.index), part.n_dropped, [frame[part.kept].iloc[np.unique(np.concatenate(examples))]]


def _check_options(data: Any, row_options: Mapping[str, Any], subset: Any, missing: str) -> None:
    check_choice("missing", missing, ["drop", "raise", "none"])
    if not hasattr(data, "columns"):
        raise DataError(f"data must be a Dask DataFrame, not a Dask {type(data).__name__}.")
    for option, value in {**row_options, "subset": subset}.items():
        if value is not None and not isinstance(value, str):
            raise DataError(
                f"With a Dask DataFrame, {option} must be the name of a column. Add it with assign()."
            )
        if value is not None:
            tables.get_column(data._meta, value, option)


def _learn_transforms(codes: Sequence[str], reader: _Reader, partitions: Sequence[Any]) -> dict[str, Factor]:
    """Transforms cannot be merged, so their state visits the partitions in turn."""
    memories = {code: Memory(code, reader.namespace) for code in codes}
    while learning := [memory for memory in memories.values() if memory.wants_data]:
        for partition in partitions:
            (learning,) = compute_each([partition], reader.memorize, learning)
        for memory in learning:
            memory.finish_pass()
            memories[memory.code] = memory
    return {code: memory.factor for code, memory in memories.items()}


def _joined(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """pandas' concat, but keeping the order of levels where the partitions know different ones."""
    frame = pd.concat(frames)
    for name, dtype in frames[0].dtypes.items():
        if isinstance(dtype, pd.CategoricalDtype):
            frame[name] = pd.api.types.union_categoricals([part[name] for part in frames], ignore_order=True)
    return frame


def _refuse_aggregates(factors: Sequence[Factor], columns: Columns, namespace: Namespace) -> None:
    """A term such as I(x - x.mean()) would silently mean something else in each partition."""
    tail = {name: column.iloc[1:].reset_index(drop=True) for name, column in columns.items()}
    for factor in factors:
        whole, part = (_by_row(factor.evaluate(rows, namespace)) for rows in (columns, tail))
        if not _same(whole[1:], part):
            raise DataError(
                f"The term {factor.code!r} depends on the other rows, so it would differ between the "
                "partitions of a Dask DataFrame. Use center() or standardize(), or compute the column first."
            )


def _by_row(value: Any) -> Array:
    return value.columns.T if isinstance(value, Censored) else np.atleast_1d(tables.unboxed(value))


def _same(first: Array, second: Array) -> bool:
    if first.dtype.kind == "f" and first.shape == second.shape:
        return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)
    return first.astype(str).tolist() == second.astype(str).tolist()


def _sizes(rows: Rows) -> tuple[float, int]:
    return rows.total_weight, rows.n_groups


def read_partitioned(
    formulas: reading.Formulas,
    data: Any,
    visible: Mapping[str, Any],
    row_options: Mapping[str, Any],
    subset: Any,
    missing: str,
) -> ModelData:
    """As `read_formula`, for a Dask DataFrame. Only a few rows of each partition reach the caller."""
    _check_options(data, row_options, subset, missing)
    usage = formulas.usage()
    raw, namespace = reading.resolve(usage, data._meta, visible)
    # Whether text is misread numbers is judged on the levels of all partitions together.
    text = {
        name for name, column in raw.items() if pd.api.types.is_string_dtype(column.dtype)
    } - usage.as_labels
    usage.as_labels |= text
    reader = _Reader(usage, tuple(raw), namespace, row_options, subset, missing)
    data = data[list(dict.fromkeys([*raw, *row_options.values(), *filter(None, [subset])]))]
    partitions = data.to_delayed()
    try:
        factors = _learn_transforms(formulas.codes, reader, partitions)
        n_rows, n_dropped, examples = total(compute_each(partitions, reader.survey, list(factors.values())))
    except DataError:
        # A term that fails on text is better explained by the text.
        for name in text:
            tables.clean_column(data[name].head(10_000, compute=True).reset_index(drop=True), name)
        raise
    if not n_rows:
        raise DataError(
            f"There are no rows to fit: {n_dropped:,} have missing values, and no others are chosen."
        )
    kept, _, index, columns, per_row = reader.complete(_joined(examples))
    for name in text:
        if isinstance(columns[name].dtype, pd.CategoricalDtype):
            tables.refuse_misread_text(list(columns[name].cat.categories), name, n_rows)
    _refuse_aggregates(list(factors.values()), columns, namespace)
    recipe = formulas.learn(lambda: [columns], namespace, len(index), row_options, factors)
    prototype = reading.build_rows(recipe, columns, per_row, kept, index)
    assert prototype.response is not None
    recipe = replace(recipe, response_levels=prototype.response.levels)
    rows = units = delay_each(partitions, reader.rows, recipe)
    if "groups" in row_options:
        units = delay_each(with_whole_groups(data, row_options["groups"]).to_delayed(), reader.rows, recipe)
    counted = {"groups", "freq_weights"} & set(row_options)
    nobs, n_groups = total(compute_each(units, _sizes)) if counted else (n_rows, 0)
    if not nobs:
        raise DataError("There are no rows to fit: the freq_weights are all zero.")
    return PartitionedData(
        recipe,
        AbsentRows(_REFUSAL),
        n_dropped,
        prototype=prototype,
        total_weight=nobs,
        total_groups=n_groups,
        partitions=rows,
        units=units,
    )
