"""Read a table through formulas, under one mask for every formula and per-row option."""

import builtins
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.formula import frames, habits, review, syntax, tables, types
from emstats.formula.data import ModelData, Origin
from emstats.formula.design import Columns, Design, Factor
from emstats.formula.options import (
    clean_row_options,
    name_options,
    needed_options,
    read_row_options,
    series_name,
    with_known_levels,
)
from emstats.formula.recipe import Recipe, ResponseForm
from emstats.formula.response import Response
from emstats.formula.rows import WEIGHTS, NewRows, Rows
from emstats.formula.rowwise import dependent_terms
from emstats.formula.smooth import ORDINARY_CALLS
from emstats.formula.subsets import repeated_rows, select_rows
from emstats.formula.variables import BUILTINS, AbsentTable, Namespace, Usage, find_function, parse_expression

# Options whose terms join the main design, so that they are coded beside it and get no intercept.
_EXTENDS_MAIN = {"shared"}
_LOOKUP = re.compile(r"\.(at|get|index|loc|map|reindex|replace)\b|\]\[")


@dataclass(frozen=True)
class Formulas:
    """The parsed formulas of one model: response expressions, and terms by design."""

    text: str
    response: tuple[str, ...]
    terms: Mapping[str, Sequence[Any]]
    form: ResponseForm = ResponseForm()  # noqa: RUF009 (it is immutable)
    doubts: tuple[syntax.Doubt, ...] = ()

    @classmethod
    def parse(cls, formula: Any, others: Mapping[str, Any], form: ResponseForm) -> "Formulas":
        main = syntax.parse(formula, "formula", "y ~ x")
        if not main.response:
            raise DataError(f"The formula {formula!r} needs a response on the left of ~, as in 'y ~ x'.")
        terms, doubts = {"exog": main.terms}, main.doubts
        for option, text in others.items():
            parsed = syntax.parse(text, option, "~ z")
            if parsed.response:
                raise DataError(f"{option}={text!r} must have nothing on the left of ~, as in '~ z'.")
            extends = option in _EXTENDS_MAIN
            terms[option] = _terms_beside(option, parsed.terms, main.terms) if extends else parsed.terms
            doubts += parsed.doubts
        return cls(formula, main.response, terms, form, doubts)

    def usage(self) -> Usage:
        codes = [factor.code for terms in self.terms.values() for term in terms for factor in term.factors]
        return _usage(codes, self.response, self.form)

    @property
    def codes(self) -> list[str]:
        """Every expression, once."""
        right = [factor.code for terms in self.terms.values() for term in terms for factor in term.factors]
        return list(dict.fromkeys([*self.response, *right]))

    def learn(
        self,
        columns: Columns,
        namespace: Namespace,
        n_rows: int,
        row_options: Mapping[str, Any],
        learnt: Mapping[str, Factor] | None = None,
    ) -> Recipe:
        """Learn levels, and transforms unless they are `learnt`, from the cleaned `columns`."""
        usage = self.usage()
        for code in self.codes:
            habits.refuse_misread_operators(code, parse_expression(code), columns)
        factors = learnt or {code: Factor.learn(code, lambda: [columns], namespace) for code in self.codes}
        designs = {
            name: Design.learn(
                own, factors, columns, namespace, n_rows, self.terms["exog"] if name in _EXTENDS_MAIN else ()
            )
            for name, own in self.terms.items()
        }
        recipe = Recipe(
            designs,
            {option: value if isinstance(value, str) else None for option, value in row_options.items()},
            self.text,
            tuple(factors[code] for code in self.response),
            " + ".join(self.response),
            **self.form.in_recipe(),
            namespace=namespace,
            types={
                name: types.prototype(column) for name, column in columns.items() if name in usage.computed
            },
        )
        review.warn_of_terms(recipe, self.doubts, columns, usage)
        return recipe


def _terms_beside(option: str, terms: Sequence[Any], main: Sequence[Any]) -> list[Any]:
    for term in terms:
        if term.factors and term in main:
            raise DataError(
                f"{term.name()!r} is both in the formula and in {option}. Keep it in one of them."
            )
    # shared='~ 1' beside a main formula without an intercept asks for a common one.
    return [term for term in terms if term.factors or (term not in main and len(terms) == 1)]


def _usage(codes: Sequence[str], response: Sequence[str], form: ResponseForm) -> Usage:
    usage = Usage.of(codes, response) if form.may_be_missing else Usage.of([*response, *codes])
    if form.may_have_levels:
        usage.as_is |= Usage.of(response).whole_terms - Usage.of(codes).values.keys()
    return usage


def resolve(
    usage: Usage, frame: pd.DataFrame, visible: Mapping[str, Any], is_new: bool = False
) -> tuple[dict[str, pd.Series], Namespace]:
    """Find each name: a column of the table, one of the caller's arrays, or another of their objects.

    For new rows, an array that the fit kept, such as knots, is no column however long it is.
    """
    functions = {name: find_function(name, visible) for name in usage.functions}
    namespace = Namespace({name: found for name, found in functions.items() if found is not None})
    columns = {}
    for name in () if is_new else usage.dotted:
        habits.refuse_dotted_name(name, frame.columns, visible)
    for name in usage.values:
        found: Any = visible.get(name)
        if name in frame.columns:
            columns[name] = tables.get_column(frame, name)
        elif isinstance(found, AbsentTable):
            found.refuse()
        elif not is_new and hasattr(found, "shape") and found is not np and np.shape(found) == (len(frame),):
            columns[name] = tables.row_values(frame, found, name)
        elif found is not None:
            namespace[name] = found if is_new else frames.snapshot(found)
        elif name in ORDINARY_CALLS or (name not in BUILTINS and not hasattr(builtins, name)):
            raise tables.missing_column(frame, name, "The formula")
        if name in usage.whole_terms and name not in columns and np.shape(found)[:1] != (len(frame),):
            raise tables.missing_column(frame, name, "The formula")
    return columns, namespace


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
    return {name: tables.is_missing(column) for name, column in (needed | needed_options(per_row)).items()}


def clean_columns(columns: Columns, usage: Usage, kept: Array, index: pd.Index) -> dict[str, pd.Series]:
    """The kept rows of each column, which have the labels `index`, in a plain type."""
    cleaned = {}
    for name, column in columns.items():
        try:
            cleaned[name] = _cleaned(tables.kept_rows(column, kept), name, usage).rename(name)
        except DataError:
            # The entry that made the column text may be in a dropped row, and it is the one to name.
            _cleaned(column, name, usage)
            raise
        if name in usage.inside_calls & usage.must_be_present and cleaned[name].dtype.kind == "f":
            # Before a transform spreads an infinity over every row.
            tables.refuse_nonfinite(cleaned[name].to_numpy(), index, name)
    return cleaned


def _cleaned(column: pd.Series, name: str, usage: Usage) -> pd.Series:
    if name in usage.as_is - usage.computed:
        return column
    if name not in usage.computed or (f"{name}.cat" in usage.dotted and column.dtype != "category"):
        return tables.clean_column(column, name, name in usage.as_labels)
    plain = tables.plain_column(column, name)
    if plain.dtype == object and name not in usage.trusted_text:
        tables.refuse_misread_text(list(plain.dropna().unique()), name, len(plain))
    if plain.dtype.kind == "f" != column.dtype.kind and name in usage.as_labels:
        # Once its gaps are filled, it is whole or logical again.
        nullable = column.astype(object).convert_dtypes()
        return nullable if nullable.dtype.kind in "ib" else plain
    return plain


def _with_gaps(code: str, value: Any, columns: Columns) -> Any:
    """A computed response is missing where its columns are, although a comparison there gives False."""
    usage, inner = Usage.of([code]), tables.unboxed(value)
    needed = usage.must_be_present & usage.computed & columns.keys()
    gaps = np.any([tables.is_missing(columns[name]) for name in needed], axis=0)
    if not gaps.any() or np.shape(inner) != gaps.shape:
        return value
    masked = pd.Series(inner).mask(gaps)
    if inner is value:
        return masked
    value.data = masked
    return value


def build_response(recipe: Recipe, columns: Columns, index: pd.Index) -> Response:
    """Evaluate and check the left-hand side."""
    parts = [(factor.code, factor.evaluate(columns, recipe.namespace)) for factor in recipe.response]
    if recipe.response_may_be_missing:
        parts = [(code, _with_gaps(code, value, columns)) for code, value in parts]
    return recipe.read_response(recipe.response_label, parts, index)


def build_rows(
    recipe: Recipe, columns: Columns, per_row: Mapping[str, pd.Series], kept: Array, index: pd.Index
) -> Rows:
    """Apply a recipe to the cleaned columns of the kept rows."""
    columns = types.conformed(columns, recipe.types)
    response = build_response(recipe, columns, index)
    matrices = {
        name: design.build(columns, recipe.namespace, index) for name, design in recipe.designs.items()
    }
    return Rows(matrices, clean_row_options(recipe, per_row, kept, index), index, kept, True, response)


def model_data(recipe: Recipe, rows: Rows, n_dropped: int) -> ModelData:
    """A model's data, with what the response turned out to be written into the recipe."""
    assert rows.response is not None
    if not rows.total_weight:
        raise all_weights_zero(recipe)
    return ModelData(
        recipe.with_response(rows.response), rows, n_dropped, n_left_out=len(rows.kept) - len(rows)
    )


def all_weights_zero(recipe: Recipe) -> DataError:
    names = " or ".join(option for option in WEIGHTS if option in recipe.row_options)
    return DataError(f"There are no rows to fit: the {names} are all zero.")


def read_formula(
    formulas: Formulas,
    data: Any,
    visible: Mapping[str, Any],
    row_options: Mapping[str, Any],
    subset: Any = None,
    missing: str = "drop",
) -> ModelData:
    """Learn a recipe from the complete rows of `data`, and apply it to them."""
    usage, data = formulas.usage(), frames.snapshot(data)
    named = [value for value in (*row_options.values(), subset) if isinstance(value, str)]
    frame = _as_frame(data, usage, visible, named, filter(None, map(series_name, row_options.values())))
    raw, namespace = resolve(usage, frame, visible)
    per_row = read_row_options(frame, row_options)
    origin = Origin(data, frame.index, repeated_rows(frame, subset))
    own_columns, aligned = name_options(frame, row_options), _align(namespace, origin, formulas.codes)
    if (positions := origin.positions) is not None:
        frame, subset = frame.iloc[positions], None
        raw, per_row = _taken(raw, positions), _taken(per_row, positions)
    chosen = select_rows(frame, subset)
    gaps = find_gaps(raw, usage, per_row)
    kept = complete_rows(gaps, chosen, frame.index, missing)
    index = frame.index if kept.all() else frame.index[kept]
    columns = clean_columns(raw, usage, kept, index)
    recipe = replace(formulas.learn(columns, namespace, len(index), row_options), **own_columns)
    recipe = with_known_levels(recipe, per_row, kept)
    rows = build_rows(recipe, columns, per_row, kept, index)
    review.warn_of_rows(raw, per_row, rows, frame.index, usage)
    recipe = replace(recipe, dependent=dependent_terms(recipe.distinct_factors, columns, namespace, aligned))
    read = model_data(recipe, rows, int(chosen.sum() - kept.sum()))
    return replace(read, source=frame, origin=origin._replace(options=per_row))


def _taken(columns: Columns, positions: Array) -> dict[str, pd.Series]:
    return {name: column.iloc[positions].reset_index(drop=True) for name, column in columns.items()}


def _align(namespace: Namespace, origin: Origin, codes: Sequence[str]) -> list[str]:
    """Renumber, as the columns are, those of the caller's tables that have the same rows, and name them."""
    aligned = []
    for name, found in namespace.items():
        has_rows = isinstance(found, pd.DataFrame | np.ndarray | list) and getattr(found, "ndim", 1) > 0
        if not has_rows or len(found) != len(origin.labels):
            continue
        if origin.positions is not None:
            raise DataError(f"subset repeats rows of the data, but not of {name!r}. Make its values columns.")
        # A table that is looked up by label must keep its labels.
        if isinstance(found, pd.DataFrame) and not any(
            _LOOKUP.search(code) for code in codes if name in code
        ):
            tables.check_same_order(origin.labels, found.index, name)
            namespace[name] = found.reset_index(drop=True)
            aligned.append(name)
    return aligned


def _as_frame(
    data: Any, usage: Usage, visible: Mapping[str, Any], named: Sequence[str], optional: Iterable[str] = ()
) -> pd.DataFrame:
    """The table with the columns that expressions use, and those that options have `named`."""
    defined = [
        name for name in usage.values if name in visible or name in BUILTINS or hasattr(builtins, name)
    ]
    required = [*(name for name in usage.values if name not in defined), *named]
    return frames.as_frame(data, {*usage.values, *usage.dotted, *named, *optional}, required)


def mark_as_learnt(usage: Usage, recipe: Recipe, designs: Collection[str]) -> None:
    """Have the columns of these `designs` cleaned as they were for the fit."""
    factors = (factor for name in designs for factor in recipe.designs[name].factors)
    usage.as_labels |= Usage.of(factor.code for factor in factors if factor.levels is not None).whole_terms
    if recipe.types is None:
        usage.computed.clear()


def read_new_table(
    recipe: Recipe, data: Any, designs: Collection[str], row_options: Mapping[str, Any], with_response: bool
) -> NewRows:
    """Apply a recipe to new rows, reading only the columns that `designs` and `row_options` need."""
    codes = [factor.code for name in designs for factor in recipe.designs[name].factors]
    response_codes = [factor.code for factor in recipe.response] if with_response else []
    usage = _usage(codes, response_codes, recipe.response_form)
    mark_as_learnt(usage, recipe, designs)
    frame = _as_frame(data, usage, recipe.namespace, [v for v in row_options.values() if isinstance(v, str)])
    raw, _ = resolve(usage, frame, recipe.namespace, is_new=True)
    per_row = read_row_options(frame, row_options)
    kept = ~np.any([np.zeros(len(frame), dtype=bool), *find_gaps(raw, usage, per_row).values()], axis=0)
    index = frame.index[kept]
    columns = types.conformed(clean_columns(raw, usage, kept, index), recipe.types)
    review.warn_of_new_rows(recipe, [*response_codes, *codes], columns)
    matrices = {name: recipe.designs[name].build(columns, recipe.namespace, index) for name in designs}
    response = build_response(recipe, columns, index) if with_response else None
    return NewRows(
        matrices, clean_row_options(recipe, per_row, kept, index), index, kept, True, response, frame.index
    )
