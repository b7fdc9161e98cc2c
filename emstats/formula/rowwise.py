"""Whether a term gives a row the same value in any company, as it must to mean the same in new rows."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula.censored import Censored
from emstats.formula.design import Columns, Factor
from emstats.formula.suspects import suspects
from emstats.formula.tables import unboxed
from emstats.formula.variables import Namespace, Usage

_SAMPLE_ROWS = 1000


def dependent_terms(
    factors: Sequence[Factor], columns: Columns, namespace: Namespace, aligned: Collection[str]
) -> Mapping[str, int]:
    """The codes of the terms that depend on other rows, each with a hash of the rows that it was given.

    `aligned` names the caller's tables whose rows are those of the fit.
    """
    found = [factor for factor in factors if Usage.of([factor.code]).values.keys() & set(aligned)]
    for factor, is_summary in suspects(factors, columns, namespace):
        is_whole_term = not is_summary and any(factor is term for term in factors)
        if is_whole_term and _differs_in_parts(factor, _inputs(factor.code, columns), namespace):
            found.append(factor)
    return {factor.code: hash_of_inputs(factor.code, columns) for factor in found}


def _inputs(code: str, columns: Columns) -> Columns:
    return {name: columns[name] for name in Usage.of([code]).values if name in columns}


def hash_of_inputs(code: str, columns: Columns) -> int:
    """A hash of the columns that a term reads."""
    if not (used := _inputs(code, columns)):
        return 0
    return int(pd.util.hash_pandas_object(pd.DataFrame(used)).to_numpy().sum() >> np.uint64(1))


def _differs_in_parts(factor: Factor, columns: Columns, namespace: Namespace) -> bool:
    def values(rows: Array) -> Array | None:
        part = {name: column.iloc[rows].reset_index(drop=True) for name, column in columns.items()}
        try:
            found = plain_values(by_row(factor.evaluate(part, namespace)))
        except DataError:
            return None
        return found if found.shape[:1] == rows.shape else None

    n_rows = len(next(iter(columns.values()), ()))
    # Gaps and extremes come first, as fillna and clip may touch no other row.
    numbers = [
        column.to_numpy(float, na_value=np.nan) for column in columns.values() if column.dtype.kind in "fi"
    ]
    telling = [int(np.argmax(column.isna())) for column in columns.values()]
    telling += [int(np.argmax(v == end.reduce(v))) for v in numbers for end in (np.fmin, np.fmax)]
    drawn = np.random.default_rng(0).choice(n_rows, min(n_rows, _SAMPLE_ROWS), replace=False)
    sample = np.concatenate([telling, drawn]).astype(int)
    if (whole := values(sample)) is None:
        return False
    every = np.arange(len(sample))
    # Single rows twice, since honest code may squeeze one to a number.
    parts = [every[::-2], *(np.full(2, row) for row in every[: len(telling) + 5])]
    again = ((part, values(sample[part])) for part in parts)
    return any(new is not None and not same_values(whole[part], new, spread_of(whole)) for part, new in again)


def by_row(value: Any) -> Any:
    """The value of an expression with its rows first."""
    return value.columns.T if isinstance(value, Censored) else unboxed(value)


def plain_values(value: Any) -> Array:
    """An array of floats or of objects."""
    dtype: Any = getattr(value, "dtype", None)
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "fiub":
        return value.to_numpy(dtype=float, na_value=np.nan)
    array = np.asarray(value, dtype=object if isinstance(value, list | tuple) else None)
    return array.astype(float) if array.dtype.kind in "iub" else array


def spread_of(values: Array) -> Any:
    """By column, the distance of most finite values from their middle, which outliers do not inflate."""
    if values.dtype.kind != "f":
        return 0.0
    low, high = np.quantile(np.nan_to_num(values, posinf=0, neginf=0), [0.05, 0.95], axis=0)
    return high - low


def same_values(old: Array, new: Array, spread: Any) -> bool:
    if old.shape != new.shape:
        return False
    if old.dtype.kind == new.dtype.kind == "f":
        # Sums and matrix products round differently as the number of rows changes.
        rounding = 100 * max(np.finfo(old.dtype).eps, np.finfo(float).eps)
        return bool(np.isclose(old, new, rounding, max(rounding, 1e-10) * spread, equal_nan=True).all())
    old, new = old.astype(object).ravel(), new.astype(object).ravel()
    known = ~pd.isna(old)
    return bool((known != pd.isna(new)).all() and (old[known] == new[known]).all())
