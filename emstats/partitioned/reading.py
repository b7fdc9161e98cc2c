"""Learn a formula's levels and transforms over all partitions, and read each by the one recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from emstats.engine.blocks import total
from emstats.errors import DataError, check_choice
from emstats.formula import reading, tables
from emstats.formula.data import AbsentRows, ModelData, Rows
from emstats.formula.design import Factor, Memory
from emstats.partitioned import is_dask
from emstats.partitioned.blocks import compute_each
from emstats.partitioned.categories import common_categories
from emstats.partitioned.data import PartitionedData
from emstats.partitioned.dependence import refuse_dependence, refuse_forgetful
from emstats.partitioned.examples import survey
from emstats.partitioned.reader import Reader
from emstats.partitioned.shuffling import KeptShuffle

_REFUSAL = (
    "needs all rows in memory, and this model reads a Dask DataFrame. Fit to data.compute() or to a sample."
)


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


def _learn_transforms(codes: Sequence[str], reader: Reader, partitions: Sequence[Any]) -> dict[str, Factor]:
    """Transforms cannot be merged, so their state visits the partitions in turn."""
    memories = {code: Memory(code, reader.namespace) for code in codes}
    while learning := [memory for memory in memories.values() if memory.wants_data]:
        for partition in partitions:
            (learning,) = compute_each([partition], reader.memorize, learning)
        for memory in learning:
            memory.finish_pass()
            memories[memory.code] = memory
    return {code: memory.factor for code, memory in memories.items()}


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
    for name in (name for name, found in namespace.items() if is_dask(found)):
        raise DataError(
            f"The formula uses the Dask collection {name!r}. Name columns alone, without their table, and "
            "compute any summary of them first."
        )
    # Whether text is misread numbers is judged on the levels of all partitions together.
    text = {
        name for name, column in raw.items() if pd.api.types.is_string_dtype(column.dtype)
    } - usage.as_labels
    usage.as_labels |= text
    data = data[list(dict.fromkeys([*raw, *row_options.values(), *filter(None, [subset])]))]
    partitions = data.to_delayed()
    categories = common_categories(data, partitions)
    reader = Reader(usage, tuple(raw), namespace, categories, row_options, subset, missing)
    try:
        factors = _learn_transforms(formulas.codes, reader, partitions)
        n_rows, n_dropped, examples = found = survey(partitions, reader, list(factors.values()))
    except DataError:
        # A term that fails on text is better explained by the text.
        for name in text:
            tables.clean_column(data[name].head(10_000, compute=True).reset_index(drop=True), name)
        raise
    if not n_rows:
        raise DataError(
            f"There are no rows to fit: {n_dropped:,} have missing values, and no others are chosen."
        )
    kept, _, index, columns, per_row = reader.complete(examples)
    for name in text:
        if isinstance(columns[name].dtype, pd.CategoricalDtype):
            tables.refuse_misread_text(list(columns[name].cat.categories), name, n_rows)
    refuse_dependence(partitions, reader, list(factors.values()), found)
    refuse_forgetful(list(factors.values()), reader, examples)
    recipe = formulas.learn(lambda: [columns], namespace, len(index), row_options, factors)
    prototype = reading.build_rows(recipe, columns, per_row, kept, index)
    assert prototype.response is not None
    recipe = replace(recipe, response_levels=prototype.response.levels)
    read = PartitionedData(
        recipe,
        AbsentRows(_REFUSAL),
        n_dropped,
        prototype=prototype,
        total_weight=n_rows,
        total_groups=0,
        frame=data,
        partitions=partitions,
        shuffle=KeptShuffle(data, row_options["groups"]) if "groups" in row_options else None,
        reader=reader,
        examples=examples,
    )
    if not {"groups", "freq_weights"} & set(row_options):
        return read
    nobs, n_groups = total(read.gather(_sizes))
    if not nobs:
        raise DataError("There are no rows to fit: the freq_weights are all zero.")
    return replace(read, total_weight=nobs, total_groups=n_groups)
