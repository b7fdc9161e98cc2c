"""A response that is to be read as levels, whether it holds text or codes."""

from dataclasses import replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError, list_names, warn
from emstats.formula.data import ModelData
from emstats.formula.levels import FEW_LEVELS, plain_level
from emstats.formula.rows import Rows
from emstats.formula.tables import refuse_rows

MOST_LEVELS = 200


def _weights_by_value(rows: Rows) -> dict[float, float]:
    assert rows.response is not None
    values, codes = np.unique(rows.response.values[0], return_inverse=True)
    return dict(zip(values[: MOST_LEVELS + 1].tolist(), np.bincount(codes, rows.weights), strict=False))


def _refuse_unlisted(rows: Rows, code: float, level: Any) -> None:
    assert rows.response is not None
    values, complaint = rows.response.values[0], "its levels= lacks that. Add it, or leave those rows out."
    refuse_rows(values == code, rows.index, rows.response.label, np.full(len(values), level), complaint)


def _numbered(rows: Rows, codes: Array, places: Array, levels: tuple) -> Rows:
    assert rows.response is not None
    numbers = places[np.searchsorted(codes, rows.response.values)]
    return replace(rows, response=replace(rows.response, values=numbers, levels=levels))


def with_response_levels(data: ModelData, family: str, needs_order: bool) -> ModelData:
    """The data with each response as the number of its level. `family` is named in messages."""
    response = data.response
    name = response.label
    if response.form is not None or len(response.names) > 1:
        raise DataError(
            f"The {family} family takes one uncensored column of levels, not {name!r}. For a table of "
            "counts, give each level a row of its own, with the count as freq_weights."
        )
    weights = total(data.gather(_weights_by_value))
    codes = np.array(sorted(weights))
    levels = response.levels or tuple(map(plain_level, codes))
    most = MOST_LEVELS if not (codes % 1).any() else 2 * FEW_LEVELS
    if len(levels) > min(most, max(data.nobs / 2, FEW_LEVELS)):
        raise DataError(
            f"The response {name!r} has {len(levels):,}{' or more' * (len(codes) > MOST_LEVELS)} values in "
            f"{data.nobs:,g} rows, too many to be levels. Merge them, or use a family for numbers."
        )
    if len(codes) == 1:
        raise DataError(f"The response {name!r} is constant: it has one level. Check the data.")
    if unused := [level for level, code in zip(levels, codes, strict=True) if not weights[code]]:
        raise DataError(
            f"Every row in which {name!r} is {unused[0]!r} has a weight of 0, so that level has no estimate. "
            "Leave those rows out, as with subset=."
        )
    is_alphabetical = all(isinstance(level, str) for level in levels) and list(levels) == sorted(levels)
    if needs_order and len(levels) > 2 and is_alphabetical and response.order is None:
        warn(
            "SpecificationWarning",
            f"The levels of {name!r} are taken in alphabetical order: {list_names(map(repr, levels))}. Say "
            "what their order is, with pd.Categorical(column, categories=[...], ordered=True).",
        )
    ordered = levels
    if response.order is not None:
        for level, code in zip(levels, codes, strict=True):
            if level not in response.order:
                data.gather(_refuse_unlisted, code, level)
        ordered = tuple(sorted(levels, key=response.order.index))
    places = np.array([ordered.index(level) for level in levels], dtype=float)
    return data.reread(
        replace(data.recipe, response_levels=ordered), lambda rows: _numbered(rows, codes, places, ordered)
    )
