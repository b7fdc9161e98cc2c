"""Learn a formula's levels and transforms over all partitions, and read each by the one recipe."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError, check_choice
from emstats.formula import reading, tables, types
from emstats.formula.data import ModelData
from emstats.formula.design import Factor
from emstats.formula.options import with_known_levels
from emstats.formula.rows import WEIGHTS, AbsentRows, Rows
from emstats.partitioned import is_dask
from emstats.partitioned.categories import common_categories
from emstats.partitioned.data import PartitionedData
from emstats.partitioned.dependence import refuse_dependence, refuse_forgetful
from emstats.partitioned.examples import Survey, survey
from emstats.partitioned.keeping import KeptRows, bytes_of
from emstats.partitioned.reader import Reader
from emstats.partitioned.review import warn_of_rows
from emstats.partitioned.shuffling import KeptShuffle
from emstats.partitioned.transforms import learn_transforms

_MOST_LABELS = 200_000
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


def _sizes(rows: Rows, most: int) -> tuple[float, int, list[Array]]:
    """The weight, the number of groups, and up to about `most` of their labels, from both ends."""
    if rows.grouping is None:
        return rows.total_weight, 0, []
    places = np.arange(len(rows.grouping))
    return (
        rows.total_weight,
        rows.n_groups,
        [rows.grouping.labels[2 * np.minimum(places, places[::-1]) <= most]],
    )


def _learn_factors(
    codes: Sequence[str], reader: Reader, partitions: Sequence[Any], text: set[str]
) -> tuple[dict[str, Factor], Survey]:
    """Learn and check each expression. The `text` is judged on the levels of all partitions together."""

    def check_text(found: Survey) -> None:
        columns = reader.complete(found.examples).columns
        for name in (name for name in text if columns[name].dtype.kind == "O"):
            tables.refuse_misread_text(list(columns[name].dropna().unique()), name, found.n_rows)

    try:
        factors = learn_transforms(codes, reader, partitions)
        found = survey(partitions, reader, list(factors.values()))
    except DataError:
        # A term that fails on text is better explained by the text.
        if text:
            check_text(survey(partitions, reader, []))
        raise
    if not found.n_rows:
        raise DataError(
            f"There are no rows to fit: {found.n_dropped:,} have missing values, and no others are chosen."
        )
    check_text(found)
    # Whole numbers may be floats in one partition, for a gap. A recipe reads all alike.
    columns = reader.complete(found.examples).columns
    numbers = [
        name for name in reader.names if name in reader.usage.computed and columns[name].dtype.kind in "fi"
    ]
    typed = replace(reader, types={name: types.prototype(columns[name]) for name in numbers})
    refuse_dependence(partitions, typed, list(factors.values()), found)
    refuse_forgetful(list(factors.values()), typed, found.examples)
    return factors, found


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
    text = {
        name for name, column in raw.items() if pd.api.types.is_string_dtype(column.dtype)
    } - usage.trusted_text
    usage.as_labels |= text
    table, data = data, data[list(dict.fromkeys([*raw, *row_options.values(), *filter(None, [subset])]))]
    partitions = data.to_delayed()
    categories = common_categories(data, partitions)
    reader = Reader(usage, tuple(raw), namespace, categories, row_options, subset, missing)
    factors, found = _learn_factors(formulas.codes, reader, partitions, text)
    kept, _, index, columns, per_row = reader.complete(found.examples)
    recipe = with_known_levels(
        formulas.learn(columns, namespace, len(index), row_options, factors), per_row, kept
    )
    prototype = reading.build_rows(recipe, columns, per_row, kept, index)
    assert prototype.response is not None
    recipe = recipe.with_response(prototype.response)
    read = PartitionedData(
        recipe,
        AbsentRows(_REFUSAL),
        found.n_dropped,
        prototype=prototype,
        total_weight=found.n_rows,
        total_groups=0,
        table=table,
        frame=data,
        n_rows=found.n_rows,
        kept=KeptRows(bytes_of(prototype) / len(prototype) * found.n_rows),
        partitions=partitions,
        shuffle=KeptShuffle(data, row_options["groups"]) if "groups" in row_options else None,
        reader=reader,
        examples=found.examples,
    )
    nobs, n_groups, labels = found.n_rows, 0, []
    if {"groups", *WEIGHTS} & set(row_options):
        nobs, n_groups, labels = total(read.gather(_sizes, _MOST_LABELS // len(partitions)))
    if not nobs:
        raise reading.all_weights_zero(recipe)
    warn_of_rows(formulas, reader, found, labels)
    return replace(read, total_weight=nobs, total_groups=n_groups)
