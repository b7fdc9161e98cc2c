"""Find the units of a fit in the table that a later step is given."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError
from emstats.formula import frames, tables
from emstats.formula.data import ModelData
from emstats.formula.variables import Usage

_REMEDY = "Pass the table that was fitted, with its rows in the same order, and any further columns."


def columns_in_use(data: ModelData) -> list[str]:
    """The names of the columns that a model's formulas use, or that the caller gave its arrays."""
    if data.recipe.formula is not None:
        return list(Usage.of(factor.code for factor in data.recipe.factors).values)
    designs = data.recipe.designs.values()
    names = [*data.response.names, *(name for design in designs for name in design.names)]
    return names if data.rows.labelled else []


def _fitted_columns(data: ModelData) -> dict[str, Any]:
    """What the fit has of the caller's columns, on the rows in use."""
    rows, recipe = data.rows, data.recipe
    if recipe.formula is None:
        return data.response.columns() if rows.labelled and data.response.form is None else {}
    source = pd.DataFrame() if data.source is None else data.source
    names = [*columns_in_use(data), recipe.row_options.get("groups")]
    return {
        name: tables.get_column(source, name)[rows.kept] for name in names if name and name in source.columns
    }


def _positions(data: ModelData, index: pd.Index, by_label: bool) -> Array:
    """Where each row of the fit stands in a table with this index."""
    rows = data.rows
    if len(index) in (len(rows), len(rows.kept)):
        positions = np.arange(len(rows)) if len(index) == len(rows) else np.flatnonzero(rows.kept)
        if not by_label or index[positions].equals(rows.index):
            return positions
        if index.nlevels == rows.index.nlevels and rows.index.isin(index).all():
            raise DataError(f"data has the fit's row labels in another order. {_REMEDY}")
        pairs = zip(index[positions], rows.index, strict=True)
        found, wanted = next(((a, b) for a, b in pairs if a != b), (index[0], rows.index[0]))
        raise DataError(f"data has the row label {found!r} where the fit has {wanted!r}. {_REMEDY}")
    # A saved fit has kept the number of the rows that it dropped, but not their places.
    if by_label and len(index) == len(rows) + data.n_dropped and index.is_unique:
        positions = index.get_indexer(rows.index)
        if positions[0] >= 0 and (np.diff(positions) > 0).all():
            return positions
    whole = f", of a table of {len(rows.kept):,}" * (len(rows.kept) != len(rows))
    message = f"data has {len(index):,} rows, but the fit has {len(rows):,}{whole}. {_REMEDY}"
    if len(index) > len(rows) and rows.labelled:
        message += " Or pass only the rows that it used, as in data.loc[res.labels.index]."
    raise DataError(message)


def _check_values(data: ModelData, frame: pd.DataFrame, positions: Array) -> None:
    """Row labels alone would miss a table that was sorted and then renumbered."""
    for name, fitted in _fitted_columns(data).items():
        if name not in frame.columns:
            continue
        old, new = pd.Series(fitted), tables.get_column(frame, name, "data").iloc[positions]
        gaps = tables.is_missing(old), tables.is_missing(new)
        both, differs = ~(gaps[0] | gaps[1]), gaps[0] != gaps[1]
        if old.dtype.kind in "fiub" and new.dtype.kind in "fiub":
            pair = [column[both].to_numpy(dtype=float) for column in (old, new)]
            differs[both] = ~np.isclose(pair[0], pair[1], rtol=1e-6, atol=0)
        else:
            differs[both] = old[both].to_numpy(dtype=object) != new[both].to_numpy(dtype=object)
        complaint = f"the fit has another value, so the rows of data do not match the fit's. {_REMEDY}"
        complaint += " If the column was recoded since, leave it out of data."
        tables.refuse_rows(differs, data.rows.index, name, new.to_numpy(), complaint)


def _groups_of_table(data: ModelData, frame: pd.DataFrame) -> Array | None:
    """The group of each row, if the table has just one row for each."""
    grouping, name = (
        data.grouping,
        data.recipe.row_options.get("groups") or data.recipe.series_names.get("groups"),
    )
    if grouping is None or len(frame) != len(grouping) or len(frame) in (len(data.rows), len(data.rows.kept)):
        return None
    # A plain numbering of the rows could pass for the labels of the groups.
    if name not in frame.columns and (frame.index.name is None or frame.index.name != name):
        raise DataError(
            f"data has one row for each group, but no column or index called {name or 'as the groups are'!r} "
            "to tell which. Add it, or pass the table that was fitted."
        )
    labels = pd.Index(frame[name] if name in frame.columns else frame.index)
    units = pd.Index(grouping.labels).get_indexer(labels)
    complaint = "the fit has no such group, or data repeats it. Give one row for each group of the fit."
    tables.refuse_rows(
        (units < 0) | labels.duplicated(), frame.index, str(name), labels.to_numpy(), complaint
    )
    return units


def units_of_rows(data: ModelData, table: Any) -> Array:
    """For each row of the table, the number of its unit in the fit, or -1. Other rows are refused."""
    wanted = {
        *_fitted_columns(data),
        data.recipe.row_options.get("groups"),
        *data.recipe.series_names.values(),
    }
    frame = frames.as_frame(table, {name for name in wanted if name}, [])
    if (units := _groups_of_table(data, frame)) is not None:
        return units
    positions = _positions(data, frame.index, data.rows.labelled and isinstance(table, pd.DataFrame))
    _check_values(data, frame, positions)
    units = np.full(len(frame), -1)
    units[positions] = np.arange(len(positions)) if data.grouping is None else data.grouping.codes
    return units
