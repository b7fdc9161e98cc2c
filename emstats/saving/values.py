"""Plain values, arrays and pandas objects as JSON. One that JSON lacks is [tag, parts...]."""

import datetime
import math
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array


def _object_array(items: list[Any], codes: Array) -> Array:
    distinct = np.empty(len(items), dtype=object)
    for position, item in enumerate(items):
        distinct[position] = item
    return distinct[codes]


def _extension_array(values: Array, dtype: str) -> Any:
    try:
        return values if dtype == "str" else pd.array(values, dtype=dtype)
    except (TypeError, ValueError, ImportError):
        # Another pandas, or one without Arrow, may not know the type.
        return values


def _zone(text: str) -> str:
    """A name that pandas can read, from a time zone as it prints. Failing that, UTC keeps the instants."""
    text = re.sub(r"tzfile\('(?:.*zoneinfo[^/]*/)?(.*)'\)", r"\1", text)
    if fixed := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)", text):
        text = str(datetime.timezone(datetime.timedelta(seconds=int(fixed[1]))))
    try:
        pd.Timestamp(0, tz=text)
    except (KeyError, ValueError):
        return "UTC"
    return text


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "range": range,
    "slice": slice,
    "float": float,
    "decimal": Decimal,
    "bytes": bytes.fromhex,
    "missing": lambda: pd.NA,
    "date": datetime.date.fromisoformat,
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "period": lambda text, frequency: pd.Period(text, freq=frequency),
    "interval": pd.Interval,
    "objects": _object_array,
    "extension": _extension_array,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(_zone(zone)).array,
    "categorical": pd.Categorical.from_codes,
    "range_index": lambda span, name: pd.RangeIndex(span, name=name),
    "multi_index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(values, index=index, name=name),
    "frame": lambda columns, index: pd.DataFrame(columns, index=index),
}


def _column(values: Any) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _parts(value: Any) -> tuple[Any, ...] | None:
    """The tag of a value, and the arguments from which its builder makes it again."""
    match value:
        case list() | tuple() | set() if type(value) in (list, tuple, set):
            return (type(value).__name__, *value)
        case dict() if type(value) is dict:
            return ("dict", *(part for pair in value.items() for part in pair))
        case range() | slice():
            return type(value).__name__, value.start, value.stop, value.step
        case float() | Decimal():
            return "float" if isinstance(value, float) else "decimal", str(value)
        case bytes():
            return "bytes", value.hex()
        case _ if value is pd.NA or value is pd.NaT:
            return ("missing",)
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(value)
            return "timestamp", moment.isoformat(), moment.tz and _zone(str(moment.tz))
        case datetime.date():
            return "date", value.isoformat()
        case datetime.timedelta() | np.timedelta64():
            return "timedelta", pd.Timedelta(value).value
        case pd.Period():
            return "period", str(value), value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case np.ndarray():
            codes, distinct = pd.factorize(value.ravel(), use_na_sentinel=False)
            return "objects", list(distinct), codes.reshape(value.shape)
    return _pandas_parts(value)


def _pandas_parts(value: Any) -> tuple[Any, ...] | None:
    match value:
        case pd.Categorical():
            return "categorical", value.codes, value.categories, value.ordered
        case pd.arrays.DatetimeArray() if value.tz is not None:
            return "zoned", np.asarray(value.tz_convert(None)), _zone(str(value.tz))
        case pd.api.extensions.ExtensionArray():
            return "extension", value.to_numpy(dtype=object), str(value.dtype)
        case pd.RangeIndex():
            return "range_index", range(value.start, value.stop, value.step), value.name
        case pd.MultiIndex():
            return "multi_index", [value.get_level_values(level) for level in range(value.nlevels)]
        case pd.Index():
            return "index", _column(value), value.name
        case pd.Series():
            return "series", _column(value), value.index, value.name
        case pd.DataFrame():
            return "frame", {name: _column(column) for name, column in value.items()}, value.index
    return None


class Encoder:
    """Collects the numeric arrays that it meets. `describe` gives the tag and parts of other objects."""

    def __init__(self, describe: Callable[[object], tuple[str, dict[str, object]]]) -> None:
        self.describe = describe
        self.arrays: list[Array] = []

    def __call__(self, value: Any) -> Any:
        if getattr(value, "dtype", None) is np.dtype(np.longdouble):
            # patsy sums in long doubles, whose layout differs between machines.
            value = value.astype(float)
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return ["array", len(self.arrays) - 1]
        if plain := _parts(value):
            return [plain[0], *map(self, plain[1:])]
        tag, parts = self.describe(value)
        return {"@record": tag, **{key: self(part) for key, part in parts.items()}}


def decode(node: Any, arrays: list[Array], build: Callable[[str, dict[str, Any]], object]) -> Any:
    """The inverse of an Encoder. ``build(tag, parts)`` makes the objects that `describe` described."""
    if isinstance(node, dict):
        return build(
            node["@record"], {k: decode(v, arrays, build) for k, v in node.items() if k != "@record"}
        )
    if not isinstance(node, list):
        return node
    tag, *parts = node
    parts = [decode(part, arrays, build) for part in parts]
    return arrays[parts[0]] if tag == "array" else _BUILDERS[tag](*parts)
