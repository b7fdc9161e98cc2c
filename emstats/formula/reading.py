"""Read a table through formulas, under one mask for every formula and per-row option."""

import builtins
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.formula import tables
from emstats.formula.data import ModelData, NewRows, Recipe, Rows
from emstats.formula.design import Columns, Design, Factor, with_learnt
from emstats.formula.response import Response
from emstats.formula.smooth import ORDINARY_CALLS
from emstats.formula.variables import BUILTINS, AbsentTable, Namespace, Usage, find_function

# Options whose terms join the main design, so that they are coded beside it and get no intercept.
_EXTENDS_MAIN = {"shared"}


@dataclass(frozen=True)
class Formulas:
    """The parsed formulas of one model: response expressions, and terms by design."""

    text: str
    response: tuple[str, ...]
    terms: Mapping[str, Sequence[Any]]
    response_may_be_missing: bool = False

    @classmethod
    def parse(cls, formula: Any, others: Mapping[str, Any], response_may_be_missing: bool) -> "Formulas":
        main = _describe(formula, "formula", "y ~ x")
        if not main.lhs_termlist or any(len(term.factors) != 1 for term in main.lhs_termlist):
            raise DataError(f"The formula {formula!r} needs a response on the left of ~, as in 'y ~ x'.")
        terms = {"exog": main.rhs_termlist}
        for option, text in others.items():
            described = _describe(text, option, "~ z")
            if described.lhs_termlist:
                raise DataError(f"{option}={text!r} must have nothing on the left of ~, as in '~ z'.")
            terms[option] = described.rhs_termlist
            if option in _EXTENDS_MAIN:
                terms[option] = _terms_beside(option, described.rhs_termlist, main.rhs_termlist)
        response = tuple(term.factors[0].code for term in main.lhs_termlist)
        return cls(formula, response, terms, response_may_be_missing)

    def usage(self) -> Usage:
        codes = [factor.code for terms in self.terms.values() for term in terms for factor in term.factors]
        return _usage(codes, self.response, self.response_may_be_missing)

    @property
    def codes(self) -> list[str]:
        """Every expression, once."""
        right = [factor.code for terms in self.terms.values() for term in terms for factor in term.factors]
        return list(dict.fromkeys([*self.response, *right]))

    def learn(
        self,
        chunks: Any,
        namespace: Namespace,
        n_rows: int,
        row_options: Mapping[str, Any],
        learnt: Mapping[str, Factor] | None = None,
    ) -> Recipe:
        """Learn levels, and transforms unless they are `learnt`, from the cleaned columns in `chunks()`."""
        terms = {name: with_learnt(own, learnt) if learnt else own for name, own in self.terms.items()}
        designs = {
            name: Design.learn(own, chunks, namespace, n_rows, terms["exog"] if name in _EXTENDS_MAIN else ())
            for name, own in terms.items()
        }
        return Recipe(
            designs,
            {option: value if isinstance(value, str) else None for option, value in row_options.items()},
            self.text,
            tuple(
                learnt[code] if learnt else Factor.learn(code, chunks, namespace) for code in self.response
            ),
            " + ".join(self.response),
            response_may_be_missing=self.response_may_be_missing,
            namespace=namespace,
        )


def _describe(text: Any, option: str, example: str) -> patsy.ModelDesc:
    if not isinstance(text, str):
        raise DataError(f"{option} must be a string such as {example!r}, not {type(text).__name__}.")
    try:
        return patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise DataError(f"{option} could not be read: {error}") from error
    except RecursionError as error:
        raise DataError(f"{option} has too many terms to parse. Use the array constructor.") from error


def _terms_beside(option: str, terms: Sequence[Any], main: Sequence[Any]) -> list[Any]:
    for term in terms:
        if term.factors and term in main:
            raise DataError(
                f"{term.name()!r} is both in the formula and in {option}. Keep it in one of them."
            )
    # shared='~ 1' beside a main formula without an intercept asks for a common one.
    return [term for term in terms if term.factors or (term not in main and len(terms) == 1)]


def _usage(codes: Sequence[str], response: Sequence[str], response_may_be_missing: bool) -> Usage:
    return Usage.of(codes, response) if response_may_be_missing else Usage.of([*response, *codes])


def resolve(
    usage: Usage, frame: pd.DataFrame, visible: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Namespace]:
    """Find each name: a column of the table, one of the caller's arrays, or another of their objects."""
    functions = {name: find_function(name, visible) for name in usage.functions}
    namespace = Namespace({name: found for name, found in functions.items() if found is not None})
    columns = {}
    for name in usage.values:
        found: Any = visible.get(name)
        if name in frame.columns:
            columns[name] = tables.get_column(frame, name)
        elif isinstance(found, AbsentTable):
            found.refuse()
        elif hasattr(found, "shape") and found is not np and np.shape(found) == (len(frame),):
            columns[name] = tables.row_values(frame, found, name)
        elif found is not None:
            namespace[name] = found
        elif name in ORDINARY_CALLS or (name not in BUILTINS and not hasattr(builtins, name)):
            raise tables.missing_column(frame, name, "The formula")
        if name in usage.whole_terms and name not in columns and np.shape(found)[:1] != (len(frame),):
            raise tables.missing_column(frame, name, "The formula")
    return columns, namespace


def select_rows(frame: pd.DataFrame, subset: Any) -> Array:
    """The mask that `subset`, a boolean array or some index labels, stands for."""
    if subset is None:
        return np.ones(len(frame), dtype=bool)
    if isinstance(subset, str) or pd.api.types.infer_dtype(subset) == "boolean":
        flags = tables.row_values(frame, subset, "subset")
        if pd.api.types.infer_dtype(flags) != "boolean":
            raise DataError(f"subset={subset!r} must name a column of True and False.")
        return flags.to_numpy(dtype=bool, na_value=False).copy()
    unknown = [label for label in subset if label not in frame.index]
    if unknown:
        raise DataError(
            f"subset has the label {unknown[0]!r}, which is not in the index. Pass a boolean mask."
        )
    return np.array(frame.index.isin(subset))


def without_gaps(gaps: Mapping[str, Array], chosen: Array, index: pd.Index, missing: str) -> Array:
    """The `chosen` rows with no gap in any column, or an error if gaps are not allowed."""
    check_choice("missing", missing, ["drop", "raise", "none"])
    kept = chosen.copy()
    for name, gap in gaps.items():
        if missing != "drop":
            remedy = "a missing value. Fill it in, or pass missing='drop'."
            tables.refuse_rows(gap & chosen, index, name, np.broadcast_to(np.nan, len(gap)), remedy)
        kept &= ~gap
    return kept


def complete_rows(gaps: Mapping[str, Array], chosen: Array, index: pd.Index, missing: str) -> Array:
    """As `without_gaps`, with an error if nothing is left."""
    kept = without_gaps(gaps, chosen, index, missing)
    if not chosen.any():
        raise DataError("There are no rows to fit: the data are empty, or subset selects none.")
    if not kept.any():
        worst = max(gaps, key=lambda name: gaps[name][chosen].sum())
        raise DataError(
            f"There are no rows left once missing values are dropped: {worst!r} is NaN in "
            f"{gaps[worst][chosen].sum():,} of {chosen.sum():,} rows. Fill it in or leave it out."
        )
    return kept


def find_gaps(columns: Columns, usage: Usage, per_row: Mapping[str, pd.Series]) -> dict[str, Array]:
    """Where each column that has to be present is not."""
    needed = {name: column for name, column in columns.items() if name in usage.must_be_present}
    return {name: tables.is_missing(column) for name, column in {**needed, **per_row}.items()}


def clean_columns(columns: Columns, usage: Usage, kept: Array, index: pd.Index) -> dict[str, pd.Series]:
    """The kept rows of each column, which have the labels `index`, in a plain type."""
    cleaned = {}
    for name, column in columns.items():
        try:
            cleaned[name] = tables.clean_column(_kept(column, kept), name, name in usage.as_labels).rename(
                name
            )
        except DataError:
            # The entry that made the column text may be in a dropped row, and it is the one to name.
            tables.clean_column(column, name, name in usage.as_labels)
            raise
        if name in usage.inside_calls & usage.must_be_present and cleaned[name].dtype.kind == "f":
            # Before a transform spreads an infinity over every row.
            tables.refuse_nonfinite(cleaned[name].to_numpy(), index, name)
    return cleaned


def _kept(column: pd.Series, kept: Array) -> pd.Series:
    return column if kept.all() else column[kept].reset_index(drop=True)


def read_row_options(frame: pd.DataFrame, given: Mapping[str, Any]) -> dict[str, pd.Series]:
    """Each per-row option as a column named as messages should name it."""
    return {
        option: tables.row_values(frame, value, option).rename(value if isinstance(value, str) else option)
        for option, value in given.items()
    }


def clean_row_options(per_row: Mapping[str, pd.Series], kept: Array, index: pd.Index) -> dict[str, Array]:
    """Checked values of the per-row options on the kept rows."""
    cleaned = {}
    for option, column in per_row.items():
        name = str(column.name)
        if option == "groups":
            cleaned[option] = np.array(_kept(column, kept))
            continue
        values = cleaned[option] = tables.as_numbers(_kept(column, kept), name)
        tables.refuse_nonfinite(values, index, name)
        if option == "exposure":
            tables.refuse_rows(values <= 0, index, name, values, "exposure must be positive. Drop the row.")
        if option == "freq_weights":
            tables.refuse_rows(values < 0, index, name, values, "freq_weights cannot be negative. Mend it.")
    return cleaned


def build_response(recipe: Recipe, columns: Columns, index: pd.Index) -> Response:
    """Evaluate and check the left-hand side."""
    parts = [(factor.code, factor.evaluate(columns, recipe.namespace)) for factor in recipe.response]
    return Response.read(
        recipe.response_label, parts, index, recipe.response_may_be_missing, recipe.response_levels
    )


def build_rows(
    recipe: Recipe, columns: Columns, per_row: Mapping[str, pd.Series], kept: Array, index: pd.Index
) -> Rows:
    """Apply a recipe to the cleaned columns of the kept rows."""
    response = build_response(recipe, columns, index)
    matrices = {
        name: design.build(columns, recipe.namespace, index) for name, design in recipe.designs.items()
    }
    return Rows(matrices, clean_row_options(per_row, kept, index), index, kept, True, response)


def model_data(recipe: Recipe, rows: Rows, n_dropped: int, source: pd.DataFrame | None = None) -> ModelData:
    """A model's data, with what the response turned out to be written into the recipe."""
    assert rows.response is not None
    if not rows.total_weight:
        raise DataError("There are no rows to fit: the freq_weights are all zero.")
    recipe = replace(recipe, response_label=rows.response.label, response_levels=rows.response.levels)
    return ModelData(recipe, rows, n_dropped, source)


def read_formula(
    formulas: Formulas,
    data: Any,
    visible: Mapping[str, Any],
    row_options: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
) -> ModelData:
    """Learn a recipe from the complete rows of `data`, and apply it to them."""
    frame, usage = tables.as_frame(data), formulas.usage()
    raw, namespace = resolve(usage, frame, visible)
    per_row = read_row_options(frame, row_options)
    chosen = select_rows(frame, subset)
    gaps = find_gaps(raw, usage, {str(column.name): column for column in per_row.values()})
    kept = complete_rows(gaps, chosen, frame.index, missing)
    index = frame.index if kept.all() else frame.index[kept]
    columns = clean_columns(raw, usage, kept, index)
    recipe = formulas.learn(lambda: [columns], namespace, len(index), row_options)
    rows = build_rows(recipe, columns, per_row, kept, index)
    return model_data(recipe, rows, int(chosen.sum() - kept.sum()), frame.copy(deep=False))


def read_new_table(
    recipe: Recipe, data: Any, designs: Collection[str], row_options: Mapping[str, Any], with_response: bool
) -> NewRows:
    """Apply a recipe to new rows, reading only the columns that `designs` and `row_options` need."""
    frame = tables.as_frame(data)
    codes = [factor.code for name in designs for factor in recipe.designs[name].factors]
    response_codes = [factor.code for factor in recipe.response] if with_response else []
    usage = _usage(codes, response_codes, recipe.response_may_be_missing)
    for name in designs:
        categorical = [factor.code for factor in recipe.designs[name].factors if factor.levels is not None]
        usage.as_labels.update(Usage.of(categorical).whole_terms)
    raw, _ = resolve(usage, frame, recipe.namespace)
    per_row = read_row_options(frame, row_options)
    kept = ~np.any([np.zeros(len(frame), dtype=bool), *find_gaps(raw, usage, per_row).values()], axis=0)
    index = frame.index[kept]
    columns = clean_columns(raw, usage, kept, index)
    matrices = {name: recipe.designs[name].build(columns, recipe.namespace, index) for name in designs}
    response = build_response(recipe, columns, index) if with_response else None
    return NewRows(
        matrices, clean_row_options(per_row, kept, index), index, kept, True, response, frame.index
    )
