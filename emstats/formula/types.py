"""Give the columns of new rows the types that expressions saw in the fit."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from emstats.errors import DataError, list_names, warn


def prototype(column: pd.Series) -> pd.Series:
    """A column's type, as a column with no rows."""
    kind = column.dtype.kind
    if kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Series([], dtype=column.dtype)
    return pd.Series([], dtype={"f": float, "i": np.int64, "b": bool}.get(kind, object))


def conformed(
    columns: Mapping[str, pd.Series], types: Mapping[str, pd.Series] | None
) -> dict[str, pd.Series]:
    """The columns in the `types` of their prototypes, where that keeps their values."""
    return {
        name: _as_type(column, types[name].dtype, name).rename(name) if types and name in types else column
        for name, column in columns.items()
    }


def _as_type(column: pd.Series, dtype: np.dtype | pd.api.extensions.ExtensionDtype, name: str) -> pd.Series:
    if isinstance(dtype, pd.CategoricalDtype):
        return _as_categorical(column, dtype, name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object).infer_objects()
    kinds = dtype.kind + column.dtype.kind
    if column.dtype == dtype or not len(column):
        return column.astype(dtype) if kinds[0] in "Ofi" else column
    if kinds in ("bi", "bf") and column.isin((0, 1)).all():
        return column.astype(bool)
    if kinds == "ib" and not column.hasnans:
        return column.astype(dtype)
    if kinds in ("mm", "MM"):
        column = column.dt.as_unit(pd.Series([], dtype=dtype).dt.unit)
    if kinds in ("fi", "fb"):
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))
    if kinds == "if" and ((column % 1 == 0) & (column.abs() < 2**63) | column.isna()).all():
        return column.astype("Int64" if column.hasnans else dtype)
    if kinds == "MM" and (zone := getattr(dtype, "tz", None)) and column.dt.tz:
        return column.dt.tz_convert(zone)
    if isinstance(column.dtype, pd.PeriodDtype | pd.IntervalDtype):
        return column
    if kinds[0] == "O" and (pd.api.types.is_string_dtype(column.dtype) or column.isna().all()):
        return column.astype(object)
    if kinds.count("O") == 1 or (kinds == "MM" and (zone is None) != (column.dt.tz is None)):
        warn(
            "ValueWarning",
            f"Column {name!r} has the type {column.dtype}, but had {dtype} in the fit, so the formula may "
            "read it differently. Convert it.",
        )
    return column


def _as_categorical(column: pd.Series, dtype: pd.CategoricalDtype, name: str) -> pd.Series:
    """Codes and comparisons must go by the levels of the fit, of which new rows may have only some."""
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.categories.equals(dtype.categories):
        return column.cat.as_ordered() if dtype.ordered else column.cat.as_unordered()
    values = column.astype(object)
    unseen = list(values[values.notna() & ~values.isin(dtype.categories)].unique())
    if unseen and dtype.ordered:
        raise DataError(
            f"Column {name!r} holds {unseen[0]!r}, which has no place in the order of the fit's levels. "
            f"Use one of {list_names(map(repr, dtype.categories))}."
        )
    return values.astype(pd.CategoricalDtype([*dtype.categories, *unseen]) if unseen else dtype)
