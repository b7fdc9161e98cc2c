"""Warnings about input that can be fitted, but is probably not what it is taken for."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import warn

_CODE = re.compile(r"-?(9{2,}(\.9+)?|9{2,}[678]|8{3,}|7{3,})|-(9|9\.9+|9[78]|88|77|999\.25|32768)")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](\d\d){1,2}|(19|20)\d\d[-/](0[1-9]|1[0-2])"
    rf"|(\d\d?[- ]?)?{_MONTH}[- ]?(\d\d?,? )?(\d\d){{1,2}})([ T]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand |sub-?)?totals?:?|sum|all|overall", re.IGNORECASE)
# Alleles, as in Aa and aa, differ in case by design.
_GENOTYPE = re.compile(r"(([a-z])/?\2)+")
_UNSEEN = re.compile(r"[\u200b-\u200d\u2060\ufeff]|(?<![\d\s])\s+|(?<=\d)\s+(?![\d\s])")


def spellings(labels: Sequence[Any]) -> list[str]:
    """Each label as text, without its case, its spaces (but for one between digits) or its encoding."""
    # As one string, since groups may be many.
    text = unicodedata.normalize("NFKC", "\0".join(str(label).replace("\0", "") for label in labels))
    return re.sub(r"\s+", " ", _UNSEEN.sub("", text.casefold())).split("\0")


def check_spellings(name: str, labels: Sequence[Any], what: str = "levels") -> None:
    """Warn of distinct labels that read the same."""
    keys = spellings(labels) if any(isinstance(label, str) for label in labels) else []
    first: dict[str, Any] = {}
    for key, label in zip(keys, labels, strict=True) if len(set(keys)) < len(keys) else ():
        twin = first.setdefault(key, label)
        if twin is not label and not (_GENOTYPE.fullmatch(key) and len(str(twin)) == len(str(label))):
            warn(
                "ValueWarning",
                f"{name!r} has {what} that differ only in case, spaces or encoding, such as {twin!a} and "
                f"{label!a}, and they are kept apart. If they are the same, clean the column with "
                ".astype(str).str.normalize('NFKC').str.split().str.join(' ').str.lower().",
            )
            return


def check_groups(name: str, labels: Array) -> None:
    """Warn of the distinct `labels` of groups if some are one group, or none."""
    if labels.dtype.kind in "OU":
        check_spellings(name, labels.tolist(), "labels")
    elif labels.dtype.kind in "fi" and abs(code := missing_code(labels) or 0) > 99:
        _warn_of_code(name, code, "one group")


def are_dates(levels: Sequence[Any]) -> bool:
    some = levels[:200]
    dated = [
        v for v in some if isinstance(v, datetime.date) or (isinstance(v, str) and _DATE.fullmatch(v.strip()))
    ]
    return 2 * len(dated) > len(some)


def check_dates(code: str, levels: Sequence[Any]) -> None:
    """Warn of dates that were read as text. Two of them are as good as a number."""
    if len(levels) > 2 and are_dates(levels):
        warn(
            "ValueWarning",
            f"{code!r} holds dates, such as {str(levels[0])!r}, and each of the {len(levels)} is taken for a "
            f"level. For a trend, convert them with pandas.to_datetime and then to days; for levels, write "
            f"C({code}).",
        )


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.7g}" if abs(value) < 1e6 else f"{value:.15g}"))


def missing_code(values: Array) -> float | None:
    """A value such as -999 or 9999 that lies far from the rest, if there is one."""
    if not len(values):
        return None
    ends = [end for end in (np.fmin.reduce(values), np.fmax.reduce(values)) if _is_code(end)]
    if not ends:
        return None
    distinct = np.unique(values[np.isfinite(values)])
    # Codes come in sets, such as 997, 998 and 999.
    for side in (slice(1, None), slice(None, -1)):
        while len(distinct) and _is_code(distinct[0 if side.start else -1]):
            distinct = distinct[side]
    # Prices end in 9 too.
    if len(distinct) < 2 or all(f"{value:.10g}".endswith("9") for value in distinct[:50]):
        return None
    low, high = float(distinct[0]), float(distinct[-1])
    for end in ends:
        is_far = max(low - end, end - high) > (high - low) * (1 if abs(end) > 100 else 2)
        is_only_negative = end < 0 <= low and (end < -90 or (values == end).sum() > 2)
        if is_only_negative or (is_far and (end > 0) == (end > high)):
            return float(end)
    return None


def _warn_of_code(name: str, code: float, taken_for: str) -> None:
    warn(
        "ValueWarning",
        f"{name!r} holds {code:.10g}, far from its other values, which looks like a code for a missing value "
        f"but is taken for {taken_for}. If it is a code, use replace({code:.10g}, np.nan) on the column.",
    )


def check_codes(columns: Mapping[str, Array], mentioned: Collection[tuple[str, float]] = ()) -> None:
    """Warn of codes for a missing value, except where a term has the column and the code in it."""
    for name, values in columns.items():
        code = missing_code(values)
        if code is not None and (name, abs(code)) not in mentioned:
            _warn_of_code(name, code, "a number")


@np.errstate(all="ignore")
def _sums_the_others(values: Array, row: int) -> bool:
    """Whether a row is the total of the column, to within the rounding of a published table."""
    total = values.sum()
    total = np.nansum(values) if np.isnan(total) else total
    is_sum = abs(total - 2 * float(values[row])) <= 1e-3 * abs(values[row]) < np.inf
    return bool(is_sum and values[row] and np.count_nonzero(values) > 4)


def check_totals(
    columns: Mapping[str, Array], labels: Mapping[str, Any], kept: Array, index: pd.Index
) -> None:
    """Warn of a row of totals among the `kept` rows. The `columns` and `labels` have every row."""
    last = len(kept) - 1
    found: dict[int, list[str]] = {}
    for name, values in columns.items():
        for row in {0, last, int(np.argmax(values == np.fmax.reduce(values)))}:
            if kept[row] and _sums_the_others(values, row):
                found.setdefault(row, []).append(name)
    for row, names in found.items():
        values = columns[names[0]]
        # In one column, or in a few of very many, it may be chance, or doses that double.
        towers = (np.abs(values) > 0.4 * abs(values[row])).sum() == 1 and len(values) > 8
        is_small_count = abs(values[row]) < 50 and values[row] % 1 == 0
        if len(names) > max(1, len(columns) / 10) or (towers and row == last and not is_small_count):
            _warn_of_totals(index, row, f"its {names[0]!r}, {values[row]:.10g}, is the sum of the others")
            return
    for name, column in {"label": index, **labels}.items():
        for row in (last, 0):
            word = column.array[row] if not isinstance(column, pd.MultiIndex) else None
            if (
                kept[row]
                and isinstance(word, str)
                and _TOTAL.fullmatch(word.strip())
                and (column == word).sum() == 1
            ):
                _warn_of_totals(index, row, f"its {name!r} is {word!r}")
                return


def _warn_of_totals(index: pd.Index, row: int, sign: str) -> None:
    label = index[row : row + 1].tolist()[0]
    warn(
        "ValueWarning", f"Row {label!r} looks like a row of totals: {sign}. If it is, drop it from the data."
    )


def group_positions(labels: Array, known: Array, holder: str = "the fit has") -> Array:
    """Where each label stands among the known ones, or -1. One only spelt otherwise gets a warning."""
    index = pd.Index(known)
    positions = index.get_indexer(labels)
    unseen = pd.Index(labels[positions < 0]).unique()
    spelt = dict(zip(spellings(index), index, strict=True)) if len(unseen) else {}
    for label, key in zip(unseen.tolist(), spellings(unseen), strict=False):
        if key in spelt:
            warn(
                "ValueWarning",
                f"The group {label!r} is treated as new, although {holder} {spelt[key]!r}, which "
                "differs only in type, case or spaces. Write groups as they were there.",
            )
            break
    return positions
