"""The rows of a fit with some of the table's variables set or moved, through every term that reads them."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, list_names
from emstats.formula import tables
from emstats.formula.data import ModelData
from emstats.formula.design import Columns, Design, Factor, Product
from emstats.formula.levels import FEW_LEVELS, levels_of, plain_level
from emstats.formula.portions import OFFSETS, Edit, covariates_in, edited, portions
from emstats.formula.reading import clean_columns, mark_as_learnt
from emstats.formula.rows import Rows
from emstats.formula.rowwise import dependent_terms
from emstats.formula.slopes import Expression, bulk, has_jump, mean_step, slopes, widths
from emstats.formula.types import conformed
from emstats.formula.variables import Usage
from emstats.formula.variation import read_back

_MOST_LEVELS = 200
_FIRST_ROWS = 1000


class Change(NamedTuple):
    """The edits of a scenario's rows before and after, and how far the variable has moved in each.

    A level has moved by 1, and a missing value by NaN.
    """

    name: str
    before: Callable[[slice], Edit]
    after: Callable[[slice], Edit]
    distance: Array | float


class NoEffectError(DataError):
    """One variable has no effect that could be given, which need not keep the others from theirs."""


def values_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {tables.shown(value)}" for name, value in values.items())


def _of_columns(names: Collection[str]) -> Design:
    """A design in which each column is a variable."""
    factors = tuple(Factor(f"Q({name!r})", f"Q({name!r})") for name in names)
    return Design(tuple(names), factors, tuple(Product(n, (j,), (None,), 1) for j, n in enumerate(names)))


def _formula_columns(data: ModelData, designs: Mapping[str, Design]) -> Columns:
    factors = [factor for design in designs.values() for factor in design.factors]
    usage, rows = Usage.of(factor.code for factor in factors), data.rows
    mark_as_learnt(usage, data.recipe, designs)
    source = pd.DataFrame() if data.source is None else data.source
    raw = {name: tables.get_column(source, name) for name in usage.values if name in source.columns}
    columns = clean_columns(raw, usage, rows.kept, rows.index)
    found = {name: columns[name] if name in raw else read_back(name, designs, rows) for name in usage.values}
    return conformed({name: own for name, own in found.items() if own is not None}, data.recipe.types)


@lru_cache(maxsize=4096)
def _names_in(code: str) -> tuple[str, ...]:
    return tuple(Usage.of([code]).values)


def _reads(factor: Factor) -> Collection[str]:
    return _names_in(factor.code)


def _part(values: Array, part: slice) -> Array:
    """One value stands for all rows."""
    return values if values.shape[-1] == 1 else values[..., part]


def _repeated(columns: Columns, n_rows: int) -> dict[str, pd.Series]:
    first = np.zeros(n_rows, dtype=np.intp)
    return {name: own.iloc[first].reset_index(drop=True) for name, own in columns.items()}


def _numbers(column: pd.Series) -> Array:
    return column.to_numpy(float, na_value=np.nan)


def _varies(column: pd.Series) -> bool:
    return column.iloc[:100].nunique(dropna=False) > 1 or column.nunique(dropna=False) > 1


def _moment(name: str, value: Any, observed: pd.Series) -> pd.Series:
    """A date or a duration in the type of the `observed` ones. pandas would read a number as nanoseconds."""
    with suppress(TypeError, ValueError):
        if not isinstance(value, int | float | np.integer | np.floating) or isinstance(value, np.timedelta64):
            return pd.Series([value], dtype=observed.dtype)
    raise DataError(f"at[{name!r}] must hold values such as '{observed.dropna().iloc[0]}', not {value!r}.")


@dataclass(frozen=True)
class Scenario:
    """`observed` has the variables as they were, `columns` as they are, and `values` each factor's encoding.

    `changed` names the factors that are not as in the rows of `data`. `base` is the scenario in which nothing
    is set, unless this is it. It decides levels and steps, so that all pieces of the data are treated alike.
    """

    data: ModelData
    designs: Mapping[str, Design]
    observed: Columns
    columns: Columns
    values: Mapping[str, Array]
    base: "Scenario | None" = None
    changed: frozenset[str] = frozenset()

    @classmethod
    def of(cls, data: ModelData, columns: Columns | None = None) -> "Scenario":
        """The rows as they were, with the `columns` from which they were built if those are at hand.

        In a model built from arrays, each column of a design is a variable.
        """
        try:
            if (scenario := cls._read(data, columns)).is_as_fitted():
                return scenario
        except DataError:
            pass
        if data.recipe.formula is None:
            raise DataError("Two of the designs have different columns of one name. Rename one of them.")
        raise DataError(
            "The design cannot be built again from the table, as the formula takes values from elsewhere. "
            "Make each variable a column of the table, or use get_margeff."
        )

    @classmethod
    def _read(cls, data: ModelData, columns: Columns | None) -> "Scenario":
        recipe, rows = data.recipe, data.rows
        designs = {role: design for role, design in recipe.designs.items() if role != "re_formula"}
        if recipe.formula is None:
            designs = {role: _of_columns(design.names) for role, design in designs.items()}
            found = {
                name: pd.Series(values)
                for role, design in designs.items()
                for name, values in zip(design.names, rows.matrices[role], strict=True)
            }
        else:
            found = dict(
                _formula_columns(data, designs) if columns is None else conformed(columns, recipe.types)
            )
        for option in OFFSETS:
            if name := recipe.row_options.get(option):
                designs[option] = _of_columns([name])
                found.setdefault(name, pd.Series(rows.per_row[option]))
        factors = {factor.code: factor for design in designs.values() for factor in design.factors}
        values = {code: own.encode(found, recipe.namespace, rows.index) for code, own in factors.items()}
        return cls(data, designs, found, found, values)

    def on(self, data: ModelData, columns: Columns) -> "Scenario":
        """That of another piece of the same data, with this as its base."""
        return replace(self._read(data, columns), base=self)

    def is_as_fitted(self) -> bool:
        rows, rebuilt = self.data.rows, self.with_values(self.values)
        sizes = {role: np.maximum(own.max(axis=1), -own.min(axis=1)) for role, own in rows.matrices.items()}
        return all(
            (np.abs(new - rows.matrices[role][:, part]).max(axis=1) <= 1e-9 * sizes[role]).all()
            for part in portions(len(rows))
            for role, new in rebuilt.rows_in(part).matrices.items()
        )

    @property
    def _base(self) -> "Scenario":
        return self.base or self

    @cached_property
    def _factors(self) -> list[Factor]:
        return list({f.code: f for design in self.designs.values() for f in design.factors}.values())

    def _reading(self, *names: str) -> list[Factor]:
        return [factor for factor in self._factors if not set(names).isdisjoint(_reads(factor))]

    def with_values(self, values: Mapping[str, Array]) -> "Scenario":
        return replace(self, values={**self.values, **values}, changed=self.changed.union(values))

    @cached_property
    def _stale(self) -> dict[str, tuple[Array, Design]]:
        """For each design with a changed factor, the places and the design of the columns to rebuild."""
        found = {}
        for role, design in self.designs.items():
            changed = {j for j, factor in enumerate(design.factors) if factor.code in self.changed}
            is_stale = [not changed.isdisjoint(product.factors) for product in design.products]
            places = np.flatnonzero(np.repeat(is_stale, [product.n_columns for product in design.products]))
            if len(places):
                names, products = (design.names[j] for j in places), compress(design.products, is_stale)
                found[role] = places, Design(tuple(names), design.factors, tuple(products))
        return found

    def edit(self, part: slice) -> Edit:
        """What the changed factors do to some adjacent rows."""
        found = {}
        for role, (places, design) in self._stale.items():
            used = {j for product in design.products for j in product.factors}
            values: Any = {j: _part(self.values[design.factors[j].code], part) for j in used}
            found[role] = places, design.combine(values, max(own.shape[-1] for own in values.values()))
        return found

    def rows_in(self, part: slice) -> Rows:
        """Some adjacent rows, without their groups, so that a prediction is for the population."""
        return edited(covariates_in(self.data.rows, part), self.edit(part))

    def _factors_of(self, roles: Collection[str]) -> list[Factor]:
        return [factor for role, own in self.designs.items() if role in roles for factor in own.factors]

    def variables(self, roles: Collection[str] | None = None) -> list[str]:
        """Those that vary in the designs `roles`, in the order of the formulas. By default, offsets too."""
        names = Usage.of(f.code for f in self._factors_of(self.designs if roles is None else roles)).values
        return [name for name in names if name in self.observed and _varies(self.observed[name])]

    def outside_terms(self, roles: Collection[str]) -> list[str]:
        """The factors of the designs `roles` that read no variable of the table, such as `df.x`."""
        codes = (f.code for f in self._factors_of(roles) if self.observed.keys().isdisjoint(_reads(f)))
        return list(dict.fromkeys(codes))

    def terms(self, name: str) -> set[str]:
        """Those that read a variable."""
        return {
            product.term
            for design in self.designs.values()
            for product in design.products
            if any(name in _reads(design.factors[j]) for j in product.factors)
        }

    def levels(self, name: str) -> tuple[Any, ...] | None:
        """Those of a factor, or of anything else that is not a number."""
        for factor in self._reading(name):
            usage = Usage.of([factor.code])
            if factor.levels is not None and name in usage.whole_terms | usage.only_levels:
                return tuple(map(plain_level, factor.levels))
        column = self._base.observed[name]
        if column.dtype.kind in "mM":
            return tuple(column.dropna().drop_duplicates().sort_values())
        return None if column.dtype.kind in "fiu" else levels_of(column)

    def _refuse_dependence(self, name: str) -> None:
        recipe, factors = self.data.recipe, self._reading(name)
        # Release 0.1.0 did not note such terms.
        found = dependent_terms(factors, self.observed, recipe.namespace, ()) if recipe.types is None else ()
        for code in (factor.code for factor in factors if factor.code in (*recipe.dependent, *found)):
            raise NoEffectError(
                f"{name!r} cannot be changed row by row, as {code!r} depends on the other rows. Use center() "
                "or standardize(), or compute it as a column first."
            )

    def _constant(self, name: str, value: Any) -> pd.Series:
        """One row that holds the value, in the variable's own type."""
        observed, levels = self._base.observed[name], self.levels(name)
        if np.ndim(value) or pd.isna(value):
            raise DataError(
                f"at[{name!r}] must hold values such as {tables.shown(observed.iloc[0])}, not {value!r}."
            )
        if levels is None:
            if not isinstance(value, int | float | np.number) or not np.isfinite(value):
                raise DataError(f"at[{name!r}] must hold finite numbers, not {value!r}.")
            if name == self.data.recipe.row_options.get("exposure") and value <= 0:
                raise DataError(f"at[{name!r}] is the exposure, so it must be positive, not {value!r}.")
            return pd.Series([float(value)])
        if observed.dtype.kind in "mM" and len(levels) > FEW_LEVELS:
            return _moment(name, value, observed)
        if value not in levels or not (matches := observed.isin([value]).to_numpy()).any():
            raise DataError(
                f"{name!r} has no level {value!r} in the fit. Use one of {list_names(map(repr, levels))}."
            )
        return observed.iloc[[matches.argmax()]]

    def at(self, values: Mapping[str, Any]) -> "Scenario":
        """With each of these variables at one value in every row."""
        for name in values:
            self._refuse_dependence(name)
        recipe, index = self.data.recipe, self.data.rows.index
        new = conformed({name: self._constant(name, v) for name, v in values.items()}, recipe.types)
        moved = replace(self, columns={**self.columns, **_repeated(new, len(index))}, base=self._base)
        # Honest code may squeeze one row to a number.
        pair, others = _repeated(new, 2), {*self.columns, *recipe.namespace} - set(values)

        def encoded(factor: Factor) -> Array:
            if others.isdisjoint(_reads(factor)):
                return factor.encode(pair, recipe.namespace, index[[0, 0]])[..., :1]
            return factor.encode(moved.columns, recipe.namespace, index)

        try:
            return moved.with_values({factor.code: encoded(factor) for factor in self._reading(*values)})
        except DataError as error:
            raise DataError(f"The formula fails at {values_text(values)}. {error}") from None

    def _expression(self, factor: Factor, name: str) -> Expression:
        """A factor as a function of one variable."""
        inputs = {other: self.columns[other] for other in _reads(factor) if other in self.columns}
        namespace, index = self.data.recipe.namespace, self.data.rows.index

        def function(x: Array, rows: Array) -> Array:
            # Honest code may squeeze one row to a number.
            rows, x = np.append(rows, rows[0]), np.append(x, x[0])
            part = {other: own.iloc[rows].reset_index(drop=True) for other, own in inputs.items()}
            return factor.encode(part | {name: pd.Series(x)}, namespace, index[rows])[:, :-1]

        return function

    def _slopes(self, factor: Factor, name: str, n_rows: int | None = None) -> Array:
        """Of a factor's columns in a numeric variable, in the first `n_rows`. NaN where there is none."""
        if factor.levels is not None:
            return np.zeros((1, 1))
        if name in Usage.of([factor.code]).whole_terms:
            return np.ones((1, 1))
        x, observed = _numbers(self.columns[name])[:n_rows], _numbers(self._base.observed[name])
        return slopes(self._expression(factor, name), x, observed, self._base.values[factor.code].std(axis=1))

    def is_sloping(self, factor: Factor, name: str) -> bool:
        """Whether a factor has a slope in a numeric variable in some row of the fit."""
        if self.base is not None:
            return self.base.is_sloping(factor, name)
        if (factor.code, name) not in self._is_sloping:
            tries = (self._slopes(factor, name, n_rows) for n_rows in (_FIRST_ROWS, None))
            self._is_sloping[factor.code, name] = any(np.nan_to_num(own).any() for own in tries)
        return self._is_sloping[factor.code, name]

    @cached_property
    def _is_sloping(self) -> dict[tuple[str, str], bool]:
        return {}

    def has_slope(self, name: str) -> bool:
        return any(self.is_sloping(factor, name) for factor in self._reading(name))

    def _jumps(self, factor: Factor, name: str) -> bool:
        observed, values = _numbers(self.observed[name]), self.values[factor.code]
        if not self.is_sloping(factor, name):
            # A flag for missing values is the same wherever there is a slope.
            return bool(np.ptp(values[..., ~np.isnan(observed)], axis=-1).any())
        is_whole = name in Usage.of([factor.code]).whole_terms
        return not is_whole and has_jump(self._expression(factor, name), observed, values.std(axis=1))

    def caution(self, name: str) -> str | None:
        """What the effect of a variable leaves out."""
        if self.levels(name) is not None or not self.has_slope(name):
            return None
        if jumps := [repr(factor.code) for factor in self._reading(name) if self._jumps(factor, name)]:
            return f"The effect of {name!r} is a slope, which leaves out the jumps of {list_names(jumps)}."
        return None

    def compared_levels(self, name: str) -> tuple[Any, ...] | None:
        """Those between which a variable's effects are differences, or None if it has a slope."""
        self._refuse_dependence(name)
        levels = self.levels(name)
        if levels is None and self.has_slope(name):
            return None
        observed = self._base.observed[name]
        most = _MOST_LEVELS if levels is not None and observed.dtype.kind not in "mM" else FEW_LEVELS
        if len(levels := levels or levels_of(observed)) > most:
            raise NoEffectError(
                f"{name!r} has no slope in the formula, and its values, more than {most}, are too many to be "
                "levels. Compute its bands, or a number from it, as a column first."
            )
        return levels

    @property
    def _afresh(self) -> "Scenario":
        """The same, from which further changes are counted."""
        return replace(self, changed=frozenset(), base=self._base)

    def changes(self, name: str) -> Iterator[Change]:
        """From the first level to each other one, or else one small step."""
        if (levels := self.compared_levels(name)) is None:
            yield self._step(name)
            return
        first = self._afresh.at({name: levels[0]}).edit
        for level in levels[1:]:
            yield Change(f"{name}[T.{level}]", first, self._afresh.at({name: level}).edit, 1.0)

    @cached_property
    def _mean_step(self) -> float:
        return self.base._mean_step if self.base else mean_step(self.data.rows)  # noqa: SLF001

    def _step(self, name: str) -> Change:
        """Along each factor's tangent, so that no row crosses a jump or leaves a spline's range."""
        rows, base, tangents = self.data.rows, self._base, {}
        # How many of its widths the fastest column moves for one unit of the variable.
        speed = np.zeros(1)
        if name == self.data.recipe.row_options.get("exposure"):
            speed = 1 / self.values[self.designs["exposure"].factors[0].code][0]
        for factor in self._reading(name):
            code, own = factor.code, self._slopes(factor, name)
            lacking = np.isnan(own).any(axis=0)
            if (
                lacking.any()
                and (lacking := lacking & (rows.weights > 0)).any()
                and self.is_sloping(factor, name)
            ):
                raise NoEffectError(
                    f"{code!r} has no finite slope where {name!r} is "
                    f"{tables.shown(self.columns[name][lacking].iloc[0])}, so there is no average effect. "
                    "Choose other values with at=."
                )
            if not (own := np.nan_to_num(own)).any():
                continue
            tangents[code] = own
            for tangent, now, seen in zip(own, self.values[code], base.values[code], strict=True):
                width = widths(now, *bulk(seen))
                speed = np.maximum(speed, np.abs(tangent) / np.where(width > 0, width, np.inf))
        moves = speed > 1e-300
        step = moves * self._mean_step / np.where(moves, speed, 1.0)
        before, after = (
            self._afresh.with_values({code: self.values[code] + h * own for code, own in tangents.items()})
            for h in (-step, step)
        )
        distance = np.where(self.columns[name].isna(), np.nan, np.where(moves, 2 * step, np.inf))
        return Change(name, before.edit, after.edit, distance)
