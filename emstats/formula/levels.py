"""Columns of labels that may have gaps: their levels, and each row's number among them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import list_names
from emstats.formula.tables import as_levels, is_missing, refuse_rows

# Up to this many whole numbers, or numbers written as text, are codes for answers.
FEW_LEVELS = 10


def levels_of(column: pd.Series) -> tuple[Any, ...]:
    """Those that occur, sorted or in a categorical's own order. Whole numbers have no point."""
    present = column[~is_missing(column)]
    if not isinstance(present.dtype, pd.CategoricalDtype):
        present = as_levels(pd.Series(present.unique(), dtype=object))
    return tuple(map(plain_level, present.cat.remove_unused_categories().cat.categories))


def plain_level(level: Any) -> Any:
    level = level.item() if isinstance(level, np.number | np.bool_ | np.str_) else level
    return int(level) if isinstance(level, float) and level.is_integer() else level


def level_numbers(column: pd.Series, levels: Sequence[Any], name: str, index: pd.Index) -> Array:
    """The place of each entry among the `levels`, or -1 if it is missing. Any other entry is refused."""
    codes, found = pd.factorize(column)
    places = {level: place for place, level in enumerate(levels)}
    numbers = np.array([*(places.get(level, -1) for level in found), -1], dtype=np.intp)
    unseen = (numbers[:-1] < 0) & ~is_missing(pd.Series(found))
    if unseen.any():
        refuse_unseen(np.append(unseen, False)[codes], index, name, column.to_numpy(), levels)
    return numbers[codes]


def refuse_unseen(unseen: Array, index: pd.Index, name: str, values: Array, levels: Sequence[Any]) -> None:
    remedy = f"Use one of {list_names(map(repr, levels))}, or leave the entry missing."
    refuse_rows(unseen, index, name, values, f"the fit has not seen that level. {remedy}")
