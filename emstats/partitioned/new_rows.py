"""A Dask frame of new rows, for a model that was fitted to any table."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import meta_nonempty

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula import tables, types
from emstats.formula.design import Factor
from emstats.formula.recipe import Recipe
from emstats.formula.suspects import suspects
from emstats.formula.variables import Usage
from emstats.partitioned.categories import common_categories
from emstats.partitioned.dependence import refuse_dependence
from emstats.partitioned.examples import survey
from emstats.partitioned.lazy import map_rows
from emstats.partitioned.reader import Reader


def _answer(method: Callable[[pd.DataFrame], Any], meta: Any, frame: pd.DataFrame) -> tuple[Any, Array]:
    return method(frame) if len(frame) else meta.set_axis(frame.index), np.ones(len(frame), dtype=bool)


def _check_terms(recipe: Recipe, factors: Sequence[Factor], data: Any) -> None:
    """A fit in memory may have terms that depend on other rows. Only doubtful ones make this read any."""
    if not suspects(factors, data.columns, recipe.namespace):
        return
    codes = [factor.code for factor in factors]
    may_lack = [factor.code for factor in recipe.response if recipe.response_may_be_missing]
    usage = Usage.of([code for code in codes if code not in may_lack], set(codes) & set(may_lack))
    names = [name for name in usage.values if name in data.columns]
    usage.as_labels |= {name for name in names if pd.api.types.is_string_dtype(data.dtypes[name])}
    partitions = data[names].to_delayed()
    if recipe.types is None:
        usage.computed.clear()
    categories = common_categories(data[names], partitions)
    reader = Reader(usage, tuple(names), recipe.namespace, categories, types=recipe.types)
    if (found := survey(partitions, reader, factors)).n_rows:
        refuse_dependence(partitions, reader, factors, found)


def _warn_of_types(recipe: Recipe, factors: Sequence[Factor], data: Any) -> None:
    """Partitions give no warnings, so made-up rows of the same types give this one."""
    used = Usage.of(factor.code for factor in factors).values
    for name, prototype in (recipe.types or {}).items():
        # What objects and categories hold shows only in the real rows.
        is_known = name in data.columns and data.dtypes[name].name not in ("object", "category")
        if name in used and is_known and prototype.dtype.name != "category":
            column = tables.plain_column(tables.get_column(meta_nonempty(data._meta), name).iloc[:1], name)
            types.conformed({name: column}, recipe.types)


def _columns_in_use(recipe: Recipe, data: Any, options: Mapping[str, Any]) -> list[Any]:
    if recipe.formula is None:
        return list(data.columns)
    named = {*recipe.row_options.values(), *recipe.series_names.values(), *map(str, options.values())}
    named |= Usage.of(factor.code for factor in recipe.factors).values.keys()
    # Any one column gives the rows.
    return [name for name in data.columns if name in named] or list(data.columns[:1])


def map_new_rows(
    recipe: Recipe,
    method: Callable[[pd.DataFrame], Any],
    data: Any,
    options: Mapping[str, Any],
    with_response: bool,
    by_group: bool,
) -> Any:
    """`method`, with its `options`, for each partition of `data`. If `by_group`, it needs whole groups."""
    if not hasattr(data, "columns"):
        raise DataError(f"New rows must be a Dask DataFrame, not a Dask {type(data).__name__}.")
    meta = method(data._meta)
    groups = options.get("groups") or recipe.row_options.get("groups") or recipe.series_names.get("groups")
    if by_group and groups not in list(data.columns):
        raise DataError("With a Dask DataFrame, groups must be the name of a column. Add it with assign().")
    factors = recipe.factors[0 if with_response else len(recipe.response) :]
    _warn_of_types(recipe, factors, data)
    _check_terms(recipe, factors, data)
    used = data[_columns_in_use(recipe, data, options)]
    return map_rows(used, partial(_answer, method, meta), meta, groups if by_group else None)
