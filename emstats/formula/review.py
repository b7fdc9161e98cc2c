"""Look over what has been read for a model, and warn of whatever is doubtful."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from emstats.errors import list_names, warn
from emstats.formula import doubts, habits
from emstats.formula.design import Columns
from emstats.formula.options import LABEL_OPTIONS
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.formula.rowwise import hash_of_inputs
from emstats.formula.syntax import Doubt
from emstats.formula.tables import is_missing, shown
from emstats.formula.transforms import PatsyTransform
from emstats.formula.variables import Usage, parse_expression


def warn_of_terms(recipe: Recipe, of_syntax: Sequence[Doubt], columns: Columns, usage: Usage) -> None:
    """Warn of terms that do not mean what they seem to, and of doubtful levels."""
    factors = {factor.code: factor for design in recipe.designs.values() for factor in design.factors}
    for message, unless_levels in of_syntax:
        if not any(code in factors and factors[code].levels for code in unless_levels):
            warn("SpecificationWarning", message)
    for code, factor in factors.items():
        doubts.check_spellings(code, factor.levels or ())
        if not code.startswith("C("):
            doubts.check_dates(code, factor.levels or ())
    for factor in recipe.distinct_factors:
        own = [
            transform.name
            for transform in factor.transforms.values()
            if isinstance(transform, PatsyTransform)
        ]
        if advice := habits.for_misread_term(
            factor.code, parse_expression(factor.code), columns, "te" in own
        ):
            warn("SpecificationWarning", f"{factor.code!r} {advice}")
    for name in usage.compared - factors.keys():
        if name in columns and columns[name].dtype.kind == "O":
            doubts.check_spellings(name, list(columns[name].dropna().unique()))


def warn_of_rows(
    raw: Columns,
    per_row: Columns,
    rows: Rows,
    index: pd.Index,
    usage: Usage | None = None,
) -> None:
    """Warn of doubtful values in the `raw` columns. A formula's `usage` may show that some are meant."""
    levels, mentioned = (usage.only_levels, usage.beside_numbers) if usage else ((), ())
    raw = {name: column.infer_objects() if column.dtype == object else column for name, column in raw.items()}
    options = {str(column.name): column for option, column in per_row.items() if option not in LABEL_OPTIONS}
    numbers = {
        name: column.to_numpy(dtype=float, na_value=np.nan)
        for name, column in {**raw, **options}.items()
        if column.dtype.kind in "fiu" and name not in levels
    }
    every = rows.kept.all()
    doubts.check_codes({name: v if every else v[rows.kept] for name, v in numbers.items()}, mentioned)
    labels = {name: column for name, column in raw.items() if column.dtype.kind == "O"}
    if rows.grouping is not None:
        labels[str(per_row["groups"].name)] = per_row["groups"]
        doubts.check_groups(str(per_row["groups"].name), rows.grouping.labels)
        if "sampling_weights" in per_row:
            _warn_of_partial_weights(per_row["sampling_weights"], per_row["groups"], rows, index)
    doubts.check_totals(numbers, labels, rows.kept, index)


def _warn_of_partial_weights(weights: pd.Series, groups: pd.Series, rows: Rows, index: pd.Index) -> None:
    """A long table often has a subject's weight in its first row alone."""
    assert rows.grouping is not None
    if (lost := is_missing(weights) & groups.isin(rows.grouping.labels).to_numpy()).any():
        warn(
            "ValueWarning",
            f"{str(weights.name)!r} is missing in row {shown(index[lost][0])} ({lost.sum():,} in all), which "
            "is dropped although its group has a weight in other rows. Give every row its group's weight.",
        )


def warn_of_new_rows(recipe: Recipe, codes: Sequence[str], columns: Columns) -> None:
    """Warn of terms that mean something else in new rows than they did in the fit."""
    for code in dict.fromkeys(codes):
        if code in columns and code.isidentifier():
            continue
        used = Usage.of([code]).values
        names = [name for name in used if hasattr(recipe.namespace.get(name), "__len__")]
        if names and not used.keys() & columns.keys():
            warn(
                "ValueWarning",
                f"{code!r} takes its values from {list_names(map(repr, names))} as at the fit, and not from "
                "the new rows. Name columns alone, without their table, and fit again.",
            )
        elif code in recipe.dependent and hash_of_inputs(code, columns) != recipe.dependent[code]:
            warn(
                "ValueWarning",
                f"{code!r} depends on the other rows, and is computed afresh from the new ones, so it "
                "differs from the fit's. Use center() or standardize(), or compute it as a column first.",
            )
