"""Tables of any library as pandas frames, converting no more columns than are asked for."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from emstats.errors import DataError


def _library(value: Any) -> str:
    return type(value).__module__.partition(".")[0]


def _is_polars_series(value: Any) -> bool:
    return _library(value) == "polars" and hasattr(value, "to_frame")


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or any(hasattr(data, name) for name in ("collect_schema", "columns"))


def headers(data: Any) -> list[Any]:
    """The names that a table has values for. A Series may be one row, or one column."""
    if isinstance(data, pd.Series):
        return [data.name, *data.index]
    if isinstance(data, Mapping):
        return list(data)
    if _is_polars_series(data):
        return [data.name]
    if _library(data) == "polars" and hasattr(data, "collect_schema"):
        return data.collect_schema().names()
    if _library(data) == "pyarrow":
        return list(getattr(data, "column_names", ()))
    return (
        list(data.dtype.names or ()) if isinstance(data, np.ndarray) else list(getattr(data, "columns", ()))
    )


def headers_among(data: Any, names: Collection[str]) -> list[Any]:
    """The headers that, as text, are among the `names` of a model built from arrays."""
    return [header for header in headers(data) if str(header) in names]


def as_frame(
    data: Any, wanted: Collection[str] | None = None, required: Collection[str] = ()
) -> pd.DataFrame:
    """A pandas, polars or Arrow table, a mapping of columns or a record array as a pandas frame.

    Only the `wanted` columns are sure to be in it. If one that is `required` is absent, the others are
    there as empty stand-ins, for the message to suggest.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "__dask_graph__"):
        raise DataError("This cannot run on a Dask DataFrame. Pass data.compute(), or a sample of it.")
    if isinstance(data, pd.Series):
        is_column = data.name in (wanted or ()) and not data.index.isin(list(wanted or ())).any()
        return data.to_frame() if is_column else data.to_frame().T.infer_objects()
    data = data.to_frame() if _is_polars_series(data) else data
    names = headers(data)
    if not (names or isinstance(data, Mapping)) or not (is_table(data) or isinstance(data, np.ndarray)):
        raise DataError(
            f"data must be a pandas, polars or Arrow table or a dict of columns, not {type(data).__name__}."
        )
    # Any one column gives the number of rows.
    used = names if wanted is None else [name for name in names if name in wanted]
    frame = _from_columns(data, used) if used or not names else pd.DataFrame(index=_rows_of(data, names))
    return frame if set(required) <= set(names) else frame.reindex(columns=list(dict.fromkeys(names)))


def _rows_of(data: Any, names: list[Any]) -> pd.Index:
    if not isinstance(data, Mapping):
        return pd.RangeIndex(len(data.select(names[0]).collect() if hasattr(data, "collect") else data))
    columns = [data[name] for name in names if pd.api.types.is_list_like(data[name])] or [[0]]
    return columns[0].index if isinstance(columns[0], pd.Series) else pd.RangeIndex(len(columns[0]))


def _from_columns(data: Any, names: list[Any]) -> pd.DataFrame:
    if _library(data) == "polars" and hasattr(data, "collect"):
        data = data.select(names).collect()
    if repeated := [name for name in names if names.count(name) > 1] if _library(data) == "pyarrow" else []:
        raise DataError(f"The data have several columns called {repeated[0]!r}. Rename or drop the others.")
    columns = {name: as_column(data[name], name) for name in names}
    if all(np.isscalar(column) or not pd.api.types.is_list_like(column) for column in columns.values()):
        # Values that stand for every row, of which other columns may give the number.
        return pd.DataFrame(columns, index=_rows_of(data, headers(data)))
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        shapes = {name: np.shape(column) for name, column in columns.items()}
        raise DataError(f"The columns of data must be flat and equally long, not {shapes}.") from error


def as_column(values: Any, name: Any) -> Any:
    """A polars or Arrow column as pandas would hold it, and anything else as it is."""
    if _library(values) == "polars":
        return _from_polars(values, name)
    if _library(values) != "pyarrow":
        return values
    if values.type.num_fields:
        raise _nested(name)
    is_whole = pd.ArrowDtype(values.type).kind in "iu" and values.null_count
    return pd.array(values.to_pylist(), dtype="Int64") if is_whole else values.to_pandas().array


def _from_polars(column: Any, name: Any) -> Any:
    """Convert without pyarrow, keeping an Enum's order, a time zone and the integers beside a null."""
    if column.dtype.is_nested():
        raise _nested(name)
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=column.dtype.categories.to_list(), ordered=True)
    if zone := getattr(column.dtype, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    if column.dtype.is_integer() and column.null_count():
        return pd.array(column.to_list(), dtype="Int64")
    return column.to_numpy()


def _nested(name: Any) -> DataError:
    return DataError(f"Column {name!r} holds lists or records. Make a column of each value that is needed.")


def snapshot(data: Any) -> Any:
    """A table, or another container, that later edits to the caller's own do not reach."""
    if isinstance(data, pd.DataFrame | pd.Series):
        copies_on_write = int(pd.__version__.partition(".")[0]) > 2 or pd.options.mode.copy_on_write is True
        return data.copy(deep=not copies_on_write)
    if type(data) is dict:
        return {name: snapshot(value) for name, value in data.items()}
    if _library(data) == "polars" and hasattr(data, "clone"):
        return data.clone()
    return copy.copy(data) if isinstance(data, np.ndarray | dict | list | set) else data
