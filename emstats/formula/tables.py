"""Tables and columns as users have them, brought to a few plain types."""

import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, suggest
from emstats.formula import doubts, frames, habits

_NUMBER_AS_TEXT = re.compile(r"[\s$€£(+\-\u2212']*[.,]?\d[\d.,'\u2019\s]*([eE][+-]?\d+)?\s*[%$€£)\-]?\s*")


def get_column(frame: pd.DataFrame, name: str, role: str = "The formula") -> pd.Series:
    """The one column called `name`, on a fresh 0..n-1 index."""
    if name not in frame.columns:
        raise missing_column(frame, name, role)
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(
            f"The data have {column.shape[1]} columns called {name!r}. Rename or drop the others."
        )
    return pd.Series(column.array, name=name, copy=False)


def missing_column(frame: pd.DataFrame, name: str, role: str) -> DataError:
    """The error for an absent column, with the likely cause if the file was misread."""
    headers = [str(column) for column in frame.columns]
    remedy = suggest(name, headers)
    separator = next((s for s in ";\t|," for h in headers if name in map(_bare, h.split(s)) and s in h), None)
    first_rows = {_bare(str(cell)) for cell in frame.head(5).to_numpy().ravel()}
    if separator:
        remedy = f"The header was read as one column: read the file with sep={separator!r}."
    elif name in habits.CONSTANTS:
        remedy = f"For the constant, write {habits.CONSTANTS[name]}."
    elif role == "The formula" and (
        whole := [h for h in headers if name in re.split(r"\W+", h.strip())[:-1]]
    ):
        remedy = f"For the column {whole[0]!r}, write {habits.quoted(whole[0])}."
    elif name in frame.index.names:
        remedy = "It is in the index: call reset_index() first."
    elif name in first_rows or any(name in map(_bare, map(str, np.ravel(at))) for at in frame.index[:5]):
        remedy = (
            "That name stands in a row of the data. If it is a value, put it in quotes. If that row is the "
            "header, read the file with skiprows= or header=."
        )
    return DataError(f"{role} names {name!r}, which is not a column of the data. {remedy}")


def _bare(text: str) -> str:
    return text.strip(" \"'\ufeff")


def row_values(frame: pd.DataFrame, values: Any, role: str) -> pd.Series:
    """One value per row of `frame`, given as a column name or as an array."""
    if isinstance(values, str):
        return get_column(frame, values, role)
    values = frames.as_column(values, role)
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.asarray(values)[:, 0]
    if np.shape(values) != (len(frame),):
        raise DataError(
            f"{role} must be a column name or hold one value for each of the {len(frame)} rows, "
            f"but has shape {np.shape(values)}."
        )
    if not isinstance(values, pd.Series):
        return pd.Series(values if hasattr(values, "dtype") else list(values))
    check_same_order(frame.index, values.index, role)
    return pd.Series(values.array, copy=False)


def same_values(first: pd.Series | pd.DataFrame, second: pd.Series) -> bool:
    """Whether two columns are equal by position, whatever their types."""
    if first.ndim != 1:
        return False
    first = first.reset_index(drop=True)
    return first.equals(second) or first.astype(object).equals(second.astype(object))


def check_same_order(index: pd.Index, other: pd.Index, role: str) -> None:
    """Refuse the same labels in another order, where matching by label and by position disagree."""
    if not other.equals(index) and other.nlevels == index.nlevels and other.isin(index).all():
        raise DataError(
            f"{role} has the data's row labels in another order. Reindex it to match by label, "
            "or pass .to_numpy() to match by position."
        )


def kept_rows(column: pd.Series, kept: Array) -> pd.Series:
    return column if kept.all() else column[kept].reset_index(drop=True)


def is_missing(column: pd.Series) -> Array:
    """Which entries are NaN, None, NA or blank text."""
    if column.dtype.kind == "f":
        # Arrow and nullable floats can hold a NaN that they do not count as missing.
        return np.isnan(column.to_numpy(dtype=float, na_value=np.nan))
    if column.dtype.kind in "iubmM":
        return column.isna().to_numpy()
    codes, values = pd.factorize(column)
    blank = [isinstance(value, str) and not value.strip() for value in values]
    return np.array([*blank, True])[codes]


def plain_column(column: pd.Series, name: str) -> pd.Series:
    """A column as an expression sees it: int64, float64, bool, text as objects, dates or a categorical."""
    if isinstance(dtype := column.dtype, pd.ArrowDtype) and (
        dtype.kind in "mM" or getattr(dtype.pyarrow_dtype, "ordered", False)
    ):
        column = pd.Series(frames.as_column(column.array.__arrow_array__(), name))
    kind = column.dtype.kind
    if kind in "mM" or isinstance(column.dtype, pd.CategoricalDtype | pd.PeriodDtype | pd.IntervalDtype):
        return column
    if kind == "c":
        raise DataError(f"Column {name!r} holds complex numbers. Use their real part or modulus.")
    if kind not in "fiub":
        column = column.astype(object).mask(is_missing(column))
        kind = _kind_of_objects(column.dropna().unique())
    if kind == "O":
        return column
    if kind == "b" and not column.hasnans:
        return column.astype(bool)
    if (
        kind in "iu"
        and not column.hasnans
        and (column.dtype.kind == "i" or not (column.abs() >= 2**63).any())
    ):
        return column.astype(np.int64)
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), copy=False)


def clean_column(column: pd.Series, name: str, as_labels: bool = False) -> pd.Series:
    """Bring a column to float64, bool or a categorical with only the levels that occur.

    With `as_labels` the user has asked for levels, so integers stay integers and text is not doubted.
    """
    given, column = column, plain_column(column, name)
    if as_labels and column.dtype.kind == "f" != given.dtype.kind:
        # As floats, long identifiers would merge, and True beside a gap would be 1.
        is_logical = isinstance(next(iter(given.dropna()), None), bool | np.bool_)
        if is_logical or column.abs().max() > 2**53:
            return as_levels(given)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if column.dtype.kind == "O":
        if not as_labels:
            refuse_misread_text(list(column.dropna().unique()), name, len(column))
        return as_levels(column)
    return column.astype(float) if column.dtype.kind == "i" and not as_labels else column


def _kind_of_objects(values: Array) -> str:
    for kind, types in (("b", (bool, np.bool_)), ("i", numbers.Integral), ("f", (numbers.Real, Decimal))):
        if all(isinstance(value, types) for value in values):
            return kind
    return "O"


def as_levels(column: pd.Series) -> pd.Series:
    """Objects as a categorical whose levels are sorted."""
    column = column.astype(object)
    values = list(column.dropna().unique())
    try:
        levels = sorted(values)
    except TypeError:
        levels = sorted(values, key=str)
    return pd.Series(pd.Categorical(column, categories=pd.Index(levels, dtype=object, tupleize_cols=False)))


def refuse_misread_text(values: list[Any], name: str, n_rows: int) -> None:
    """Refuse the distinct `values` of a text column if they are unlikely to be meant as levels."""
    as_levels = f"If the values are categories, write C({habits.quoted(name)})."
    texts, dated = [str(value) for value in values[:5000]], doubts.are_dates(values)
    numeric = [] if dated else [text for text in texts if _NUMBER_AS_TEXT.fullmatch(text)]
    if 2 * len(numeric) > len(texts):
        odd = [text for text in texts if not _NUMBER_AS_TEXT.fullmatch(text)]
        marked = [text for text in numeric if not re.fullmatch(r"[+-]?[\d.]+([eE][+-]?\d+)?", text.strip())]
        if odd:
            example, remedy = odd[0], f"Read the file with na_values=[{odd[0]!r}], or mend that entry"
        elif marked and re.search(r"[(\u2212]|-\s*$", marked[0]):
            example, remedy = marked[0], "Write negative numbers with a plain '-' in front"
        elif marked:
            example, remedy = marked[0], "Read the file with decimal=',' or thousands=',', or strip the signs"
        else:
            example, remedy = numeric[0], "Convert it with pandas.to_numeric"
        raise DataError(
            f"Column {name!r} holds numbers read as text, for example {example!r}. {remedy}. {as_levels}"
        )
    if len(values) > max(50, n_rows / 2):
        remedy = (
            "These are dates: convert them with pandas.to_datetime, and then to days"
            if dated
            else "Convert it to numbers, or leave it out if it is an identifier"
        )
        raise DataError(
            f"Column {name!r} is text with {len(values):,} different values in {n_rows:,} rows, for example "
            f"{texts[0]!r}. {remedy}. {as_levels}"
        )


def unboxed(value: Any) -> Any:
    """The column inside what C() returns, and any other value as it is."""
    return value.data if hasattr(value, "contrast") and not hasattr(value, "__len__") else value


def as_numbers(column: pd.Series, name: str) -> Array:
    """A float64 copy of a column that has to be numeric."""
    cleaned = clean_column(column, name)
    if cleaned.dtype.kind not in "fb":
        raise DataError(f"{name} must be numeric, but holds {cleaned.dropna().iloc[0]!r}. Convert it first.")
    return np.array(cleaned, dtype=float)


def refuse_rows(bad: Array, index: pd.Index, name: str, values: Array, complaint: str) -> None:
    """Raise a DataError for the first row at which `bad` is true, if there is one."""
    if bad.any():
        first = int(np.argmax(bad))
        label, value = index[first : first + 1].tolist()[0], values[first : first + 1].tolist()[0]
        shown = f"{value:.10g}" if isinstance(value, float) else repr(value)
        others = f" (and {bad.sum() - 1:,} more)" if bad.sum() > 1 else ""
        raise DataError(f"{name!r} is {shown} in row {label!r}{others}: {complaint}")


def refuse_nonfinite(values: Array, index: pd.Index, name: str, allow_nan: bool = False) -> None:
    """Refuse infinities, and the NaN that a transformation such as a logarithm made."""
    if not np.isfinite(values).all():
        bad = np.isinf(values) if allow_nan else ~np.isfinite(values)
        remedy = "values must be finite. Mend the entry or the transformation, or leave out the row."
        refuse_rows(bad, index, name, values, remedy)


def shown(value: object) -> str:
    """A number to six digits, and anything else as it prints."""
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value)
