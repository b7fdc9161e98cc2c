"""Options with a value for each row, such as groups and offset: at the fit, and by name in new rows."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, warn
from emstats.formula import doubts, frames, tables
from emstats.formula.levels import level_numbers, levels_of
from emstats.formula.recipe import Recipe
from emstats.formula.rows import LIMITS, WEIGHTS

# Options whose values are names, not quantities.
LABEL_OPTIONS = ("groups", "known_labels")
# scikit-learn's -1, surveys' codes, and words. "none" is left out, as it often names a class.
_NO_LABEL = re.compile(r"-1|-9+|99+|None|(?i:<?na>?|n/a|nan|null|missing|unknown|unlabell?ed)|[?.-]")


def read_row_options(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Each per-row option as a column named as messages should name it."""
    return {
        option: tables.row_values(frame, value, option).rename(value if isinstance(value, str) else option)
        for option, value in given.items()
    }


def needed_options(per_row: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """Those without which a row cannot be used, by the names of their columns."""
    return {str(column.name): column for option, column in per_row.items() if option != "known_labels"}


def _marker_of_gaps(levels: tuple[Any, ...]) -> Any:
    """The level that looks like a way to say that there is no label, if one does."""
    # Two classes are often called -1 and 1.
    if levels == (-1, 1):
        return None
    return next((level for level in levels if _NO_LABEL.fullmatch(str(level).strip())), None)


def with_known_levels(recipe: Recipe, per_row: Mapping[str, pd.Series], kept: Array) -> Recipe:
    """The recipe with the levels of any known labels."""
    if "known_labels" not in per_row:
        return recipe
    name, levels = str(per_row["known_labels"].name), levels_of(per_row["known_labels"][kept])
    doubts.check_spellings(name, levels, "labels")
    if not levels:
        warn("ValueWarning", f"{name!r} is missing in every row, so no label is known. Check the column.")
    elif (marker := _marker_of_gaps(levels)) is not None:
        warn(
            "ValueWarning",
            f"{name!r} holds {marker!r}, which is taken for a label. If it marks the rows that have none, "
            f"use replace({marker!r}, np.nan) on the column.",
        )
    return replace(recipe, known_levels=levels)


def clean_row_options(
    recipe: Recipe, per_row: Mapping[str, pd.Series], kept: Array, index: pd.Index
) -> dict[str, Array]:
    """Checked values of the per-row options on the kept rows."""
    cleaned = {}
    for option, column in per_row.items():
        name = str(column.name)
        if option == "groups":
            cleaned[option] = np.array(tables.kept_rows(column, kept))
            continue
        if option == "known_labels":
            cleaned[option] = level_numbers(tables.kept_rows(column, kept), recipe.known_levels, name, index)
            continue
        values = cleaned[option] = tables.as_numbers(tables.kept_rows(column, kept), name)
        if option not in LIMITS:
            tables.refuse_nonfinite(values, index, name)
        if option == "exposure":
            tables.refuse_rows(values <= 0, index, name, values, "exposure must be positive. Drop the row.")
        if option in WEIGHTS:
            tables.refuse_rows(values < 0, index, name, values, f"{option} cannot be negative. Mend it.")
        if option == "sampling_weights":
            cleaned[option] = values * recipe.weight_scale
    return cleaned


def series_name(values: Any) -> str | None:
    """The name of a pandas or polars Series."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def name_options(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, Any]:
    """A recipe's `row_options` and `series_names`: under what names new rows hold each per-row option."""
    columns, series_names = {}, {}
    for option, values in given.items():
        name = series_name(values)
        columns[option] = values if isinstance(values, str) else None
        if name is not None and name not in frame.columns:
            series_names[option] = name
        # np.log(table.t) is called t too.
        elif name is not None and tables.same_values(frame[name], tables.row_values(frame, values, option)):
            columns[option] = name
    return {"row_options": columns, "series_names": series_names}


def holds_option(recipe: Recipe, option: str, data: Any) -> bool:
    """Whether new rows have the column, or the index, by which the fit knows a per-row option."""
    name = recipe.row_options[option] or recipe.series_names.get(option)
    levels = data.index.names if isinstance(data, pd.DataFrame) else ()
    return name is not None and name in [*frames.headers(data), *levels]


def column_in_new_rows(recipe: Recipe, option: str, data: Any) -> str | None:
    """The column of new rows that holds a per-row option, or None if they can do without."""
    column, name = recipe.row_options[option], recipe.series_names.get(option)
    if holds_option(recipe, option, data):
        if column is None:
            warn(
                "ValueWarning",
                f"{option} is read from the column {name!r} of the new rows, as the fit had a Series of "
                f"that name. If that Series was computed from the column, as by np.log, pass {option}=.",
            )
        return column or name
    remedy = f"pass {option}=" + (f", or add the column {column or name!r}" if column or name else "")
    if option == "freq_weights":
        warn(
            "ValueWarning",
            f"The fit had freq_weights, but each new row counts once in its group. To weight them, {remedy}.",
        )
        return None
    if column is not None and recipe.formula is not None:
        # The reader says why the column is absent.
        return column
    raise DataError(f"The model was built with {option}, so new rows need it too: {remedy}.")
