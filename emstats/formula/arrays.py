"""Read a model's data from arrays, with the same checks and mask as from a formula."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, silenced
from emstats.formula import frames, reading, review, tables
from emstats.formula.censored import Censored
from emstats.formula.data import ModelData, Origin
from emstats.formula.design import Design
from emstats.formula.options import (
    clean_row_options,
    column_in_new_rows,
    name_options,
    needed_options,
    read_row_options,
    with_known_levels,
)
from emstats.formula.recipe import Recipe, ResponseForm
from emstats.formula.response import Response
from emstats.formula.rows import NewRows, Rows
from emstats.formula.sizes import check_design_size
from emstats.formula.variables import Usage


def _is_plain(values: pd.Categorical) -> bool:
    """Whether it is numbers, or two levels, which are read as any array of them is."""
    return values.categories.dtype.kind in "fiub" or len(values.dropna().unique()) < 3


def _as_table(values: Any, role: str, prefix: str) -> pd.DataFrame:
    """A frame with the caller's column names, or with statsmodels' const, x1, x2, ..."""
    if isinstance(values, str):
        raise DataError(f"{role}={values!r} is a formula or a name. Use from_formula, or pass an array.")
    if isinstance(values, pd.Categorical) and role == "endog" and not _is_plain(values):
        values = pd.Series(values)
    if isinstance(values, pd.Series):
        return values.to_frame(prefix if values.name is None else values.name)
    if frames.is_table(values):
        return frames.as_frame(values)
    array = np.ma.filled(values.astype(float), np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    if role == "endog" and array.ndim == 0:
        raise DataError(
            f"The first argument is the data, not {values!r}. The number of components is n_components=."
        )
    if array.ndim not in (1, 2):
        raise DataError(f"{role} must have one or two dimensions, not shape {array.shape}.")
    array = array[:, None] if array.ndim == 1 else array
    check_design_size(len(array), array.shape[1], role)
    if role == "endog" and array.shape[1] == 1:
        return pd.DataFrame(array, columns=[prefix], copy=False)
    names = [f"{prefix}{j + 1}" for j in range(array.shape[1])]
    if role != "endog" and array.dtype.kind in "fiu" and (ones := np.all(array == 1, axis=0)).any():
        names.insert(int(np.argmax(ones)), "const")
    return pd.DataFrame(array, columns=names[: array.shape[1]], copy=False)


def _as_matrix(table: pd.DataFrame) -> Array:
    matrix = np.empty(table.shape[::-1])
    for row, (name, column) in zip(matrix, table.items(), strict=True):
        row[:] = tables.as_numbers(column, str(name))
    return matrix


def _checked(matrix: Array, names: Collection[str], kept: Array, index: pd.Index) -> Array:
    matrix = matrix if kept.all() else np.ascontiguousarray(matrix[:, kept])
    for name, row in zip(names, matrix, strict=True):
        tables.refuse_nonfinite(row, index, name)
    return matrix


def _response_parts(endog: Any) -> tuple[pd.DataFrame, dict[str, Array]]:
    """The response as a table, and where it is missing."""
    if isinstance(endog, Censored):
        return pd.DataFrame(endog.columns.T), {endog.names[0]: endog.missing()}
    table = _as_table(endog, "endog", "y")
    return table, {str(name): tables.is_missing(column) for name, column in table.items()}


def _read_response(endog: Any, table: pd.DataFrame, kept: Array, index: pd.Index, recipe: Recipe) -> Response:
    parts: list[tuple[str, Any]]
    if isinstance(endog, Censored):
        label = f"{endog.form}({', '.join(endog.names)})"
        parts = [(label, Censored(endog.form, endog.columns[:, kept], endog.names))]
    else:
        parts = [(str(name), column[kept].reset_index(drop=True)) for name, column in table.items()]
    label = " + ".join(name for name, _ in parts)
    return recipe.read_response(label, parts, index)


def _common_index(inputs: Mapping[str, Any], lengths: Mapping[str, int]) -> tuple[pd.Index, bool]:
    if len(set(lengths.values())) > 1:
        raise DataError(f"The inputs must have the same number of rows, not {dict(lengths)}.")
    indexes = {role: v.index for role, v in inputs.items() if isinstance(v, pd.Series | pd.DataFrame)}
    index = next(iter(indexes.values()), pd.RangeIndex(next(iter(lengths.values()))))
    for role, other in indexes.items():
        tables.check_same_order(index, other, role)
    return index, bool(indexes)


def read_arrays(
    endog: Any,
    designs: Mapping[str, Any],
    row_options: Mapping[str, Any],
    missing: str = "drop",
    form: ResponseForm = ResponseForm(),  # noqa: B008 (it is immutable)
) -> ModelData:
    """Check a response, design matrices by name, and per-row options. No exog means an intercept."""
    response_table, gaps = _response_parts(endog)
    gaps = {} if form.may_be_missing else gaps
    prefixes = {"exog": "x", "shared": "w"}
    given = {
        name: _as_table(v, name, prefixes.get(name, "z")) for name, v in designs.items() if v is not None
    }
    given.setdefault("exog", pd.DataFrame({"Intercept": np.ones(len(response_table))}))
    lengths = {"endog": len(response_table)} | {name: len(table) for name, table in given.items()}
    full_index, labelled = _common_index({"endog": endog, **designs}, lengths)
    source = designs.get("exog") if isinstance(designs.get("exog"), pd.DataFrame) else None
    source = pd.DataFrame(index=full_index) if source is None else source
    per_row = read_row_options(source, row_options)
    names = {name: tuple(map(str, table.columns)) for name, table in given.items()}
    matrices = {name: _as_matrix(table) for name, table in given.items()}
    for name, matrix in matrices.items():
        gaps |= {f"{c} of {name}": gap for c, gap in zip(names[name], np.isnan(matrix), strict=True)}
    gaps |= {name: tables.is_missing(column) for name, column in needed_options(per_row).items()}
    kept = reading.complete_rows(gaps, np.ones(len(full_index), dtype=bool), full_index, missing)
    index = full_index[kept]
    recipe = Recipe(
        {name: Design(names[name]) for name in given},
        **form.in_recipe(),
        **name_options(source, row_options),
    )
    recipe = with_known_levels(recipe, per_row, kept)
    response = _read_response(endog, response_table, kept, index, recipe)
    matrices = {name: _checked(matrix, names[name], kept, index) for name, matrix in matrices.items()}
    rows = Rows(matrices, clean_row_options(recipe, per_row, kept, index), index, kept, labelled, response)
    raw = {str(name): column for table in (response_table, *given.values()) for name, column in table.items()}
    if isinstance(endog, Censored):
        raw = {name: column for name, column in raw.items() if name not in map(str, response_table)}
        raw[endog.names[0]] = response_table[0]
    review.warn_of_rows(raw, per_row, rows, full_index)
    origin = Origin(None, pd.RangeIndex(len(kept)), None, per_row)
    return replace(reading.model_data(recipe, rows, int((~kept).sum())), origin=origin)


def _as_rows(values: Any, design: Design) -> Any:
    """A Series as the column, or the one row, that it stands for."""
    if not isinstance(values, pd.Series):
        return values
    if own := frames.headers_among(values, design.names):
        return frames.as_frame(values, own)
    return values.to_numpy() if len(design.names) > 1 else values


def _new_matrix(values: Any, design: Design, role: str) -> Array:
    if frames.is_table(values):
        own = frames.headers_among(values, design.names)
        table = frames.as_frame(values, own or None).rename(columns=str)
        if set(design.names) <= set(table.columns):
            return _as_matrix(table[list(design.names)])
        if set(design.names) & set(table.columns):
            raise tables.missing_column(table, min(set(design.names) - set(table.columns)), "The model")
    elif np.ndim(values) == 1 and len(design.names) > 1:
        values = np.asarray(values)[None, :]
    matrix = _as_matrix(_as_table(values, role, "x"))
    if len(matrix) != len(design.names):
        raise DataError(
            f"{role} needs the {len(design.names)} columns {design.names}, but has {len(matrix)}."
        )
    return matrix


def read_new_arrays(
    recipe: Recipe, designs: Mapping[str, Any], row_options: Mapping[str, Any], endog: Any = None
) -> NewRows:
    """Check new rows for a model that was built from arrays."""
    designs = {name: _as_rows(values, recipe.designs[name]) for name, values in designs.items()}
    matrices = {
        name: _new_matrix(v, recipe.designs[name], name) for name, v in designs.items() if v is not None
    }
    lengths = {name: matrix.shape[1] for name, matrix in matrices.items()}
    gaps = [np.isnan(matrix).any(axis=0) for matrix in matrices.values()]
    if endog is not None:
        response_table, response_gaps = _response_parts(endog)
        lengths["endog"] = len(response_table)
        gaps += [] if recipe.response_may_be_missing else list(response_gaps.values())
    # Rows with no covariates and no response are known by their options alone.
    alone = {} if lengths else {name: values for name, values in row_options.items() if np.ndim(values)}
    if not (lengths := lengths or {name: len(values) for name, values in alone.items()}):
        raise DataError("Pass the new rows as the first argument.")
    full_index, labelled = _common_index({"endog": endog, **designs, **alone}, lengths)
    for name in set(designs) - set(matrices):
        if recipe.designs[name].names != ("Intercept",):
            raise DataError(f"The model was built with {name}, so new rows need it too: pass {name}=.")
        matrices[name] = np.ones((1, len(full_index)))
    per_row = read_row_options(pd.DataFrame(index=full_index), row_options)
    gaps += [tables.is_missing(column) for column in needed_options(per_row).values()]
    kept = ~np.any([np.zeros(len(full_index), dtype=bool), *gaps], axis=0)
    index = full_index[kept]
    matrices = {name: _checked(m, recipe.designs[name].names, kept, index) for name, m in matrices.items()}
    response = None if endog is None else _read_response(endog, response_table, kept, index, recipe)
    per_row_values = clean_row_options(recipe, per_row, kept, index)
    return NewRows(matrices, per_row_values, index, kept, labelled, response, full_index)


def read_new(
    recipe: Recipe,
    data: Any,
    designs: Collection[str],
    row_options: Collection[str] = (),
    given: Mapping[str, Any] | None = None,
    with_response: bool = False,
) -> NewRows:
    """Read new rows for the named `designs` and `row_options`, however the model was built.

    `given` holds what the caller passed beside `data`: per-row options and, for a model built from
    arrays, the other designs and "endog".
    """
    given = {name: value for name, value in (given or {}).items() if value is not None}
    designs = [name for name in designs if name in recipe.designs]
    takes = {*recipe.row_options, *(() if recipe.formula else ("endog", *recipe.designs))}
    for name in set(given) - takes:
        raise DataError(f"{name} was passed, but the model does not take it for new rows. Leave it out.")
    options = {
        o: given[o] if o in given else column_in_new_rows(recipe, o, data)
        for o in row_options
        if o in recipe.row_options
    }
    options = {option: value for option, value in options.items() if value is not None}
    if recipe.formula is not None:
        return reading.read_new_table(recipe, data, designs, options, with_response)
    if with_response and "endog" not in given:
        raise DataError("This needs the response of the new rows: pass endog=.")
    matrices = {name: data if name == "exog" else given.get(name) for name in designs}
    for option, column in options.items():
        if isinstance(column, str) and frames.is_table(data):
            options[option] = tables.get_column(
                frames.as_frame(data, [column], [column]), column, option
            ).array
    return read_new_arrays(recipe, matrices, options, given.get("endog"))


def with_known_response(recipe: Recipe, data: Any, given: Mapping[str, Any], rows: NewRows) -> NewRows:
    """New `rows` with their response, if `data` has a usable one for every row."""
    if not has_response(recipe, data, given):
        return rows
    try:
        with silenced():
            own = read_new(recipe, data, (), (), given, with_response=True)
    except DataError:
        return rows
    if own.response is None or not own.kept[rows.kept].all():
        return rows
    return replace(rows, response=own.response.take(np.flatnonzero(rows.kept[own.kept])))


def has_response(recipe: Recipe, data: Any, given: Mapping[str, Any]) -> bool:
    """Whether new rows bring any of the columns that the response is made of."""
    if recipe.formula is None:
        return given.get("endog") is not None
    names = set(Usage.of(factor.code for factor in recipe.response).values)
    covariates = Usage.of(factor.code for factor in recipe.factors[len(recipe.response) :]).values
    names = names - {*covariates, *recipe.row_options.values()} or names
    return any(name in names for name in frames.headers(data))
