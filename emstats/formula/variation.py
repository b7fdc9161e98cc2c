"""Rows in which one variable, or one column of the design, is changed while the others are held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, check_choice, list_names
from emstats.formula import tables
from emstats.formula.data import ModelData
from emstats.formula.design import Design
from emstats.formula.recipe import Recipe
from emstats.formula.rows import Rows
from emstats.formula.tables import shown
from emstats.formula.types import conformed
from emstats.formula.variables import BUILTINS, Usage

_GRID_POINTS = 200


def evenly(weights: Array, count: int) -> Array:
    """`count` positions at equal steps of cumulative weight."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


def typical(column: pd.Series, weights: Array) -> Any:
    """The lower median of numbers, or the commonest level."""
    codes, values = pd.factorize(column, sort=True)
    totals = np.bincount(codes[codes >= 0], weights[codes >= 0])
    return values[evenly(totals, 1)[0] if column.dtype.kind == "f" else totals.argmax()]


@dataclass(frozen=True)
class Covariates:
    """The variables of the formula if they can be had, and otherwise the columns of the design."""

    data: ModelData
    designs: Mapping[str, Design]
    columns: Mapping[str, pd.Series]
    through_formula: bool

    @classmethod
    def of(cls, data: ModelData) -> "Covariates":
        designs = {
            role: data.recipe.designs[role] for role in ("exog", "shared") if role in data.recipe.designs
        }
        if data.recipe.formula is not None and (variables := _variables(data, designs)) is not None:
            return cls(data, designs, variables, True)
        columns = {
            name: pd.Series(values)
            for role, design in designs.items()
            for name, values in zip(design.names, data.rows.matrices[role], strict=True)
            if np.ptp(values)
        }
        return cls(data, designs, columns, False)

    def default(self) -> str | None:
        """The first continuous variable, or else the first of any kind. A spline's column is neither."""
        names = list(self.columns)
        if not self.through_formula:
            parts = {name for d in self.designs.values() for name in _basis_columns(d)}
            names = [name for name in names if name not in parts]
        return next((name for name in names if self.levels(name) is None), names[0] if names else None)

    def levels(self, name: str) -> list[Any] | None:
        """The values of a variable that has nothing between them."""
        column, most = self.columns[name], 2
        for design in self.designs.values() if self.through_formula else ():
            for factor in design.factors:
                if factor.levels is not None and name in Usage.of([factor.code]).values:
                    most = max(most, len(factor.levels))
        if column.dtype.kind in "fiu" and column.nunique() > most:
            return None
        return list(pd.factorize(column, sort=True)[1])

    def _needs_whole_numbers(self, name: str) -> bool:
        """Whether a term reads integers as labels, positions or bits, which have nothing between them."""
        own = (self.data.recipe.types or {}).get(name)
        if own is None or own.dtype.kind != "i" or not self.through_formula:
            return False
        codes = [
            f.code for d in self.designs.values() for f in d.factors if name in Usage.of([f.code]).values
        ]
        return name in Usage.of(codes).as_labels or any(
            set(code) & set("&|[~") or ">>" in code for code in codes
        )

    def along(self, name: str, at: Mapping[str, Any]) -> tuple[Any, Rows, str]:
        """Values across the variable's range, the rows there, and a note on what is held."""
        rows, weights = self.data.rows, self.data.rows.weights
        x = self.columns[name]
        grid: Any = self.levels(name) or np.linspace(x[weights > 0].min(), x[weights > 0].max(), _GRID_POINTS)
        if self._needs_whole_numbers(name) and not self.levels(name):
            seen = np.unique(x[weights > 0])
            grid = seen[:: 1 + len(seen) // _GRID_POINTS]
        others = {other: column for other, column in self.columns.items() if other != name}
        for other in at:
            check_choice("The key of at", other, others)
        moving = {name: pd.Series(grid)}
        if not self.through_formula:
            moving |= _powers(x, grid, {other: others[other] for other in others if other not in at})
        held = {
            other: _checked(other, at[other], column) if other in at else typical(column, weights)
            for other, column in others.items()
            if other not in moving
        }
        columns = moving | {other: pd.Series([value] * len(grid)) for other, value in held.items()}
        template = rows.take(np.zeros(len(grid), dtype=int)).without("groups")
        matrices, per_row = dict(template.matrices), dict(template.per_row)
        for role, design in self.designs.items():
            if self.through_formula:
                matrices[role] = _built(design, self.data.recipe, columns, template.index)
            else:
                pairs = zip(design.names, matrices[role], strict=True)
                matrices[role] = np.array([columns.get(c, row) for c, row in pairs], float).reshape(
                    -1, len(grid)
                )
        if "exposure" in per_row:
            per_row["exposure"] = np.ones(len(grid))
        if "offset" in per_row:
            held["offset"] = typical(pd.Series(rows.per_row["offset"]), weights)
            per_row["offset"] = np.full(len(grid), held["offset"])
        # What the caller set comes first, since a long list is cut short.
        values = list_names((f"{other} = {shown(held[other])}" for other in {**at, **held}), 6)
        note = f"Curves at {values}." if held else ""
        if len(moving) > 1:
            note += f" Moving with {name}: {list_names(list(moving)[1:], 4)}."
        return grid, replace(template, matrices=matrices, per_row=per_row), note.strip()


def _built(design: Design, recipe: Recipe, columns: Mapping[str, pd.Series], index: pd.Index) -> Array:
    return design.build(conformed(columns, recipe.types), recipe.namespace, index)


def _checked(name: str, value: Any, column: pd.Series) -> Any:
    if np.ndim(value) or pd.isna(value) or (column.dtype.kind == "f" and isinstance(value, str)):
        raise DataError(f"at[{name!r}] must be one value such as {shown(column.iloc[0])}, not {value!r}.")
    return float(value) if column.dtype.kind == "f" else value


def _variables(data: ModelData, designs: Mapping[str, Design]) -> dict[str, pd.Series] | None:
    """The formula's variables on the rows in use, if the design can be built again from them."""
    rows = data.rows
    usage = Usage.of(factor.code for design in designs.values() for factor in design.factors)
    columns, text = {}, [name for name, own in (data.recipe.types or {}).items() if own.dtype.kind == "O"]
    for name in usage.values:
        if data.source is not None and name in data.source.columns:
            column = tables.get_column(data.source, name)[rows.kept].reset_index(drop=True)
            columns[name] = tables.clean_column(column, name, name in usage.as_labels or name in text)
        elif (found := read_back(name, designs, rows)) is not None:
            columns[name] = found
    # A term such as I(x - x.mean()) means something else on other rows, and part of the rows shows it.
    part = np.arange(min(len(rows) // 2, 100))
    some = {name: column.iloc[part] for name, column in columns.items()}
    for role, design in designs.items():
        try:
            rebuilt = _built(design, data.recipe, some, rows.index[part])
        except DataError:
            return None
        expected = rows.matrices[role][:, part]
        if (np.abs(rebuilt - expected) > 1e-9 * np.abs(expected).max(axis=1, keepdims=True, initial=0)).any():
            return None
    return columns


def read_back(name: str, designs: Mapping[str, Design], rows: Rows) -> pd.Series | None:
    """A variable that is not in a table, from the columns of its main effect if it has one."""
    codes = (name, f"Q({name!r})", f'Q("{name}")')
    for role, design in designs.items():
        ends = np.cumsum([product.n_columns for product in design.products])
        for product, end in zip(design.products, ends, strict=True):
            if len(product.factors) != 1:
                continue
            factor, contrast = design.factors[product.factors[0]], product.contrasts[0]
            own = rows.matrices[role][end - product.n_columns : end]
            if contrast is None and factor.code in codes and len(own) == 1:
                return pd.Series(own[0])
            if contrast is not None and factor.code.removeprefix("C(") in (*codes, *(f"{c})" for c in codes)):
                numbers = np.array([(row == own.T).all(axis=1) for row in contrast]).argmax(axis=0)
                return pd.Series(pd.Categorical.from_codes(numbers, list(factor.levels or ())))
    return None


def _basis_columns(design: Design) -> list[str]:
    """The columns of terms that expand numbers into several, which mean little one at a time."""
    owners = [product for product in design.products for _ in range(product.n_columns)]
    return [
        name
        for name, owner in zip(design.names, owners, strict=False)
        if owner.n_columns > 1 and any(contrast is None for contrast in owner.contrasts)
    ]


def _powers(x: pd.Series, grid: Sequence[Any], others: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The values on the grid of those design columns that are polynomials in x, and so cannot be held."""
    distinct, first = np.unique(x, return_index=True)
    degree = min(4, len(distinct) - 2)
    found = {}
    for name, column in others.items() if degree > 1 else ():
        some = first[:: max(1, len(first) // 200)]
        curve = np.polynomial.Polynomial.fit(x[some], column[some], degree)
        if np.abs(curve(x.to_numpy()) - column).max() < 1e-6 * np.ptp(column.to_numpy()):
            found[name] = pd.Series(curve(np.asarray(grid)))
    return found


def spread_variables(recipe: Recipe, roles: Sequence[str]) -> list[str]:
    """The variables that feed several columns, other than those of one factor's levels."""
    fed: dict[str, set[str]] = {}
    for design in (recipe.designs[role] for role in roles):
        names = iter(design.names)
        for product in design.products:
            own, factors = (
                list(islice(names, product.n_columns)),
                [design.factors[j] for j in product.factors],
            )
            variables = Usage.of(factor.code for factor in factors).values
            is_levels = len(factors) == 1 and factors[0].levels is not None
            for name in variables:
                # A surface has one column for each of its covariates, named after it.
                others = tuple(f")[{other}]" for other in variables if other != name)
                columns = [product.term] if is_levels else [c for c in own if not c.endswith(others)]
                fed.setdefault(name, set()).update(columns)
    constants = {*recipe.namespace, *BUILTINS} - set(recipe.types or ())
    return [name for name, columns in fed.items() if len(columns) > 1 and name not in constants]
