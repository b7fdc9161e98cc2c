"""Plain values, arrays and pandas objects as JSON. One that JSON lacks is [tag, parts...]."""

import datetime
import math
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError

# Far below Python's limit on recursion, so that loading does not depend on how deep its caller is.
_MAX_DEPTH = 60
# NumPy refuses to read a longer description of an array's fields.
_MAX_HEADER = 9_000


def _object_array(items: list[Any], codes: Array) -> Array:
    distinct = np.empty(len(items), dtype=object)
    for position, item in enumerate(items):
        distinct[position] = item
    return distinct[codes]


def _distinct(values: Array) -> tuple[list[Any], Array]:
    """The entries of a flat array, and their codes. pandas would merge 1 with True, and None with NaN."""
    places: dict[Any, int] = {}
    keys = ((type(value), value) if isinstance(value, Hashable) else id(value) for value in values)
    codes = np.fromiter((places.setdefault(key, len(places)) for key in keys), np.intp, len(values))
    return list(values[np.unique(codes, return_index=True)[1]]), codes


def _extension_array(values: Array, dtype: str) -> Any:
    try:
        return values if dtype == "str" else pd.array(values, dtype=dtype)
    except (TypeError, ValueError, ImportError, NotImplementedError):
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


def _zone_name(zone: datetime.tzinfo) -> str:
    # A fixed offset prints as whatever name it was given.
    is_fixed = isinstance(zone, datetime.timezone)
    return _zone(str(datetime.timezone(zone.utcoffset(None) or datetime.timedelta()) if is_fixed else zone))


def _timestamp(text: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(text).tz_convert(_zone(zone)) if zone else pd.Timestamp(text)


_BUILDERS: dict[str, Callable[..., Any]] = {
    "list": lambda *items: list(items),
    "tuple": lambda *items: items,
    "set": lambda *items: set(items),
    "frozenset": lambda *items: frozenset(items),
    "dict": lambda *items: dict(zip(items[::2], items[1::2], strict=True)),
    "range": range,
    "slice": slice,
    "float": float,
    "decimal": Decimal,
    "fraction": Fraction,
    "complex": complex,
    "uuid": UUID,
    "bytes": bytes.fromhex,
    "missing": lambda: pd.NA,
    "no_time": lambda: pd.NaT,
    "time": datetime.time.fromisoformat,
    "date": datetime.date.fromisoformat,
    "timestamp": _timestamp,
    "timedelta": pd.Timedelta,
    "duration": lambda count, unit: pd.Timedelta(np.timedelta64(count, unit)),
    "period": lambda text, frequency: pd.Period(text, freq=frequency),
    "interval": pd.Interval,
    "objects": _object_array,
    "extension": _extension_array,
    "zoned": lambda utc, zone: pd.DatetimeIndex(utc, tz="UTC").tz_convert(_zone(zone)).array,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "categorical": pd.Categorical.from_codes,
    "range_index": lambda span, name: pd.RangeIndex(span, name=name),
    "multi_index": pd.MultiIndex.from_arrays,
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "object_index": lambda values, name: pd.Index(values, object, name=name, tupleize_cols=False),
    "series": lambda values, index, name: pd.Series(values, index=index, name=name),
    "frame": lambda columns, index: pd.DataFrame(columns, index=index),
}


def _column(values: Any) -> Any:
    return values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array


def _parts(value: Any) -> tuple[Any, ...] | None:
    """The tag of a value, and the arguments from which its builder makes it again."""
    match value:
        case list() | tuple() | set() | frozenset() if type(value) in (list, tuple, set, frozenset):
            return (type(value).__name__, *value)
        case dict() if type(value) in (dict, OrderedDict):
            return ("dict", *(part for pair in value.items() for part in pair))
        case range() | slice():
            return type(value).__name__, value.start, value.stop, value.step
        case float() | Decimal():
            return "float" if isinstance(value, float) else "decimal", str(value)
        case Fraction() | complex() | UUID():
            return type(value).__name__.lower(), str(value)
        case bytes():
            return "bytes", value.hex()
        case _ if value is pd.NA:
            return ("missing",)
        case datetime.date() | np.datetime64() | np.timedelta64() if pd.isna(value):
            return ("no_time",)
        case datetime.datetime() | np.datetime64():
            moment = pd.Timestamp(value)
            return "timestamp", moment.isoformat(), moment.tz and _zone_name(moment.tz)
        case datetime.date() | datetime.time():
            return "date" if isinstance(value, datetime.date) else "time", value.isoformat()
        case datetime.timedelta() | np.timedelta64():
            span = pd.Timedelta(value)
            return "duration", span.asm8.astype(np.int64), span.unit
        case pd.Period():
            return "period", str(value), value.freqstr
        case pd.Interval():
            return "interval", value.left, value.right, value.closed
        case np.ndarray() if type(value) is np.ndarray and not value.dtype.names:
            distinct, codes = _distinct(value.ravel().astype(object, copy=False))
            return "objects", distinct, codes.reshape(value.shape)
    return _pandas_parts(value)


def _pandas_parts(value: Any) -> tuple[Any, ...] | None:
    match value:
        case pd.Categorical():
            return "categorical", value.codes, value.categories, value.ordered
        case pd.arrays.DatetimeArray() if value.tz is not None:
            return "zoned", np.asarray(value.tz_convert(None)), _zone_name(value.tz)
        case pd.arrays.IntervalArray():
            return "intervals", value.left, value.right, value.closed
        case pd.api.extensions.ExtensionArray():
            return "extension", value.to_numpy(dtype=object), str(value.dtype)
        case pd.RangeIndex():
            return "range_index", range(value.start, value.stop, value.step), value.name
        case pd.MultiIndex():
            # A number would be taken for a name before a position.
            bare = value.set_names([None] * value.nlevels)
            return "multi_index", [
                bare.get_level_values(at).set_names([name]) for at, name in enumerate(value.names)
            ]
        case pd.Index():
            # Left to itself, pandas would take these for dates or text.
            return "object_index" if value.dtype == object else "index", _column(value), value.name
        case pd.Series():
            return "series", _column(value), value.index, value.name
        case pd.DataFrame() if value.columns.is_unique:
            return "frame", {name: _column(column) for name, column in value.items()}, value.index
    return None


def _is_plain_array(value: Any) -> bool:
    """Whether NumPy's own format keeps all of it."""
    if not isinstance(value, np.ndarray) or isinstance(value, np.ma.MaskedArray | np.matrix):
        return False
    return not value.dtype.hasobject and len(repr(value.dtype.descr)) < _MAX_HEADER


class Encoder:
    """Collects the numeric arrays that it meets. `describe` gives the tag and parts of other objects."""

    def __init__(self, describe: Callable[[object], tuple[str, dict[str, object]]]) -> None:
        self.describe = describe
        self.arrays: list[Array] = []

    def __call__(self, value: Any, depth: int = 0) -> Any:
        if depth > _MAX_DEPTH:
            raise DataError("A label or a variable of the formula is nested too deeply. Flatten it.")
        if getattr(value, "dtype", None) is np.dtype(np.longdouble):
            # patsy sums in long doubles, whose layout differs between machines.
            value = value.astype(float)
        if isinstance(value, np.generic) and value.dtype.kind not in "mM":
            value = value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return value
        if _is_plain_array(value):
            self.arrays.append(value)
            return ["array", len(self.arrays) - 1]
        if plain := _parts(value):
            return [plain[0], *(self(part, depth + 1) for part in plain[1:])]
        tag, parts = self.describe(value)
        return {"@record": tag, **{key: self(part, depth + 1) for key, part in parts.items()}}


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
