"""The terms of an additive model: which columns they own, and which are smoothed."""

import ast
import numbers
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.formula.data import ModelData
from emstats.formula.design import Design
from emstats.formula.recipe import Recipe
from emstats.formula.smooth import SmoothTerm, parse_smoother
from emstats.formula.variables import Usage
from emstats.records import saved
from emstats.smoothers.base import Smoother
from emstats.smoothers.basis import Basis, TensorBasis, spread

GRID_POINTS = 100
SURFACE_POINTS = 30
# Dense or sparse matrices (rows, coefficients), each with the positions of its coefficients.
Pieces = list[tuple[Array, Array | slice]]


def read_smoothers(recipe: Recipe, smooth: Any) -> dict[int, Smoother]:
    """The smoother of each smoothed column of the design, by position."""
    design = recipe.designs["exog"]
    if recipe.formula is not None:
        if smooth is not None:
            raise DataError("smooth= is for arrays. In a formula, write the term itself, as in s(x, df=4).")
        return _smoothers_in(design)
    if not isinstance(smooth, Mapping | None):
        raise DataError(f"smooth must map columns to smoothers, as in {{'x1': 's(df=4)'}}, not {smooth!r}.")
    found = {}
    for column, text in (smooth or {}).items():
        if not (isinstance(column, numbers.Integral) and 0 <= int(column) < len(design.names)):
            column = design.names.index(check_choice("The smooth column", column, design.names))
        if column in found:
            raise DataError(f"smooth names the column {design.names[column]!r} twice. Keep one.")
        found[int(column)] = parse_smoother(text)
    return dict(sorted(found.items()))


def smooth_calls(design: Design) -> Iterator[tuple[str, SmoothTerm, bool]]:
    """Each smooth call with its term, and whether it is the whole of that term."""
    for product in design.products:
        for factor in (design.factors[number] for number in product.factors):
            for alias, call in factor.transforms.items():
                if isinstance(call, SmoothTerm):
                    yield (
                        product.term,
                        call,
                        len(product.factors) == 1 and _is_call_of(factor.expression, alias),
                    )


def _smoothers_in(design: Design) -> dict[int, Smoother]:
    found = {}
    for term, call, stands_alone in smooth_calls(design):
        if not stands_alone:
            raise DataError(
                f"In {term!r}, {call.name}() is part of a larger term. It must stand alone: transform its "
                "covariate instead, or for an interaction use te(x, z) or cr(x, df=4):g."
            )
        assert call.smoother is not None
        found[design.column_terms.index(term)] = call.smoother
    return found


def _is_call_of(expression: str, alias: str) -> bool:
    node = ast.parse(expression.strip(), mode="eval").body
    return isinstance(node, ast.Call) and ast.unparse(node.func) == f"{alias}.transform"


def linear_columns(count: int, smoothers: Mapping[int, Smoother]) -> Array:
    """The columns that have a coefficient: all but those under a smoother that asks for no slope."""
    without = [j + i for j, s in smoothers.items() for i in range(s.width) if i not in s.own_slopes]
    return np.delete(np.arange(count), without)


def combine(pieces: Iterable[tuple[Array, Array | slice]], coefficients: Array) -> Array:
    """The sum of each matrix times the coefficients at its positions."""
    return np.asarray(sum(matrix @ coefficients[at] for matrix, at in pieces))


@saved("curve", "column positions basis smoother")
@dataclass(frozen=True)
class Curve:
    """A smoothed column, or the first of a surface's: its basis, and where its coefficients lie among all."""

    column: int
    smoother: Smoother
    basis: Basis | TensorBasis
    positions: slice

    @property
    def columns(self) -> Array:
        return self.column + np.arange(self.smoother.width)

    def design(self, columns: Array) -> Array:
        """The matrix that turns its coefficients into values, given its own columns."""
        return self.basis.design(columns if len(columns) > 1 else columns[0])  # type: ignore[no-any-return]


@saved("additive_term", "name columns means grid grid_columns")
@dataclass(frozen=True)
class Term:
    """One term, as the design's `columns` less their `means`.

    `grid` holds values of its one variable at which to show it, and `grid_columns` its columns there.
    For a surface both are its columns.
    """

    name: str
    columns: Array
    means: Array
    grid: Array | None = None
    grid_columns: Array | None = None


@saved("additive_structure", "linear centers curves terms")
@dataclass(frozen=True)
class AdditiveStructure:
    """How a design and the coefficients make the predictor. It holds no rows.

    The coefficients are those of the `linear` columns, less their `centers`, then those of each curve.
    """

    linear: Array
    centers: Array
    curves: Mapping[str, Curve]
    terms: Mapping[str, Term] = field(default_factory=dict)

    def pieces(self, design: Array) -> Pieces:
        """The predictor's design, in the order of the coefficients."""
        linear = (design[self.linear].T - self.centers, slice(len(self.linear)))
        return [linear, *((c.design(design[c.columns]), c.positions) for c in self.curves.values())]

    def term_pieces(self, term: Term, columns: Array) -> Pieces:
        """The same for one centred term, given its own columns."""
        has_slope = np.isin(term.columns, self.linear)
        positions = np.searchsorted(self.linear, term.columns[has_slope])
        pieces: Pieces = [((columns.T - term.means)[:, has_slope], positions)]
        if (curve := self.curves.get(term.name)) is not None:
            pieces.append((curve.design(columns), curve.positions))
        return pieces

    def with_terms(self, data: ModelData) -> "AdditiveStructure":
        """This structure with every term that is not constant."""
        design, matrix = data.recipe.designs["exog"], data.rows.matrices["exog"]
        counts = data.rows.weights
        owners, terms = np.array(design.column_terms), {}
        for name in dict.fromkeys(design.column_terms):
            columns = np.flatnonzero(owners == name)
            own = matrix[columns]
            if not np.ptp(own, axis=1).any():
                continue
            term = Term(name, columns, own @ counts / counts.sum())
            if name in self.curves and len(own) > 1:
                grid = _surface_grid(own[:, counts > 0], term.means)
                term = replace(term, grid=grid, grid_columns=grid)
            elif name in self.curves:
                grid = np.linspace(own[0, counts > 0].min(), own[0, counts > 0].max(), GRID_POINTS)
                term = replace(term, grid=grid, grid_columns=grid[None])
            elif (variable := _one_variable(data, name, own)) is not None:
                values, rows = _representatives(variable)
                term = replace(term, grid=values, grid_columns=own[:, rows])
            terms[name] = term
        return replace(self, terms=terms)


def _surface_grid(columns: Array, means: Array) -> Array:
    """Even steps in the first two covariates, the second varying fastest, with any others at their means."""
    steps = [np.linspace(column.min(), column.max(), SURFACE_POINTS) for column in columns[:2]]
    return np.reshape(np.meshgrid(*steps, *means[2:], indexing="ij"), (len(columns), -1))


def _one_variable(data: ModelData, term: str, columns: Array) -> Any:
    """The variable of which a parametric term is a function, or None if there are several."""
    design = data.recipe.designs["exog"]
    numbers = {number for p in design.products if p.term == term for number in p.factors}
    names = Usage.of(design.factors[number].code for number in numbers).values
    names = {name: None for name in names if data.source is not None and name in data.source.columns}
    if len(names) == 1 and data.source is not None:
        return data.source[next(iter(names))][data.rows.kept]
    return columns[0] if not names and len(columns) == 1 else None


def _representatives(variable: Any) -> tuple[Array, Array]:
    """Sorted values of the variable, thinned if they are many numbers, and a row that has each."""
    codes, levels = pd.factorize(variable, sort=True)
    present, rows = np.unique(codes, return_index=True)
    values, rows = np.asarray(levels), rows[present >= 0]
    chosen = spread(values.astype(float), GRID_POINTS) if values.dtype.kind in "fiu" else slice(None)
    return values[chosen], rows[chosen]
