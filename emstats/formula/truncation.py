"""The limits between which a response had to lie for its row to be in the data."""

import numbers
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula.recipe import Recipe
from emstats.formula.rows import LIMITS, Rows
from emstats.formula.tables import refuse_rows

NO_LIMITS = (-np.inf, np.inf)
_BELOW_ZERO = np.finfo(float).tiny


def split_limits(truncate: Any) -> tuple[tuple[float, float], dict[str, Any]]:
    """The ends of `truncate` that are numbers, and those that are columns or arrays as per-row options."""
    if truncate is None:
        truncate = NO_LIMITS
    if not isinstance(truncate, tuple | list) or len(truncate) != 2:
        raise DataError(
            f"truncate must be a pair (lower, upper), as in (0, None), not {truncate!r:.60}. Each end is a "
            "number, a column or None."
        )
    fixed, options = list(NO_LIMITS), dict.fromkeys(LIMITS)
    for side, end in enumerate(truncate):
        if isinstance(end, numbers.Real) and not isinstance(end, bool):
            fixed[side] = float(end)
        else:
            options[LIMITS[side]] = end
    if not fixed[0] < fixed[1]:
        raise DataError(f"truncate needs lower < upper, not {tuple(fixed)}. For an open end, write None.")
    return (fixed[0], fixed[1]), options


def window_of(rows: Rows, fixed: tuple[float, float], is_discrete: bool) -> Array | None:
    """Each row's (a, b), for which it is in the data only if a < y <= b. None if all rows always are."""
    entry = None if rows.response is None else rows.response.entry
    if fixed == NO_LIMITS and entry is None and not set(LIMITS) & set(rows.per_row):
        return None
    lower = np.maximum(rows.per_row.get(LIMITS[0], fixed[0]), -np.inf if entry is None else entry)
    window = np.array(
        [np.broadcast_to(end, len(rows)) for end in (lower, rows.per_row.get(LIMITS[1], fixed[1]))]
    )
    if is_discrete:
        return np.array([np.floor(window[0]), np.ceil(window[1]) - 1])
    # Only a point mass can tell whether an end is open.
    return np.array([window[0], np.where(window[1] == 0, -_BELOW_ZERO, window[1])])


def _limits_at(window: Array, faults: Array, is_discrete: bool) -> str:
    """Those of the first faulty row, both left out."""
    lower, upper = window[:, faults.argmax()] + [0, is_discrete]
    return f"strictly between {lower:.10g} and {upper if abs(upper) > _BELOW_ZERO else 0:.10g}"


def refuse_empty(window: Array, rows: Rows, recipe: Recipe, is_discrete: bool) -> None:
    """Refuse limits with nothing between them, by the column of one of them."""
    if (empty := window[0] >= window[1]).any():
        complaint = (
            f"no {'count' if is_discrete else 'value'} lies {_limits_at(window, empty, is_discrete)}, so "
            "truncation leaves that row no response. Mend its limits."
        )
        for option in (option for option in LIMITS if option in rows.per_row):
            refuse_rows(
                empty, rows.index, recipe.row_options[option] or option, rows.per_row[option], complaint
            )
        refuse_rows(empty, rows.index, "the lower limit", window[0], complaint)


def within_window(
    rows: Rows, columns: dict[str, Array], window: Array, is_discrete: bool
) -> dict[str, Array]:
    """The response's `columns`, cut to the window, and with it as "window", in the form of a range."""
    assert rows.response is not None
    lower, upper = columns["lower"], columns.get("upper", columns["lower"])
    limits = np.array([window[0] + is_discrete, window[1]])
    cut = np.maximum(lower, limits[0]), np.minimum(upper, limits[1])
    if is_discrete:
        outside = cut[0] > cut[1]
    else:
        outside = np.where(lower == upper, (lower <= limits[0]) | (lower >= limits[1]), cut[0] >= cut[1])
    if rows.response.form == "Surv":
        outside |= lower < window[0]
    if outside.any():
        complaint = (
            f"truncate says that only values {_limits_at(window, outside, is_discrete)} can be in the "
            "data. Mend the limits or the row. A value recorded at a limit is censored: use Tobit."
        )
        refuse_rows(
            outside, rows.index, rows.response.names[0], np.where(lower > -np.inf, lower, upper), complaint
        )
    ends = {"lower": cut[0], "upper": cut[1]} if "upper" in columns else {}
    return {**columns, **ends, "window": limits}
