"""Designs: what a formula learnt from the data, as plain values that can build a matrix again.

patsy decides the coding. Its own record of that does not pickle and builds row-major copies, so
the decisions are copied out and the columns are multiplied together here.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd
import patsy

from emstats._typing import Array
from emstats.errors import DataError, list_names
from emstats.formula.tables import check_level_count, refuse_nonfinite, refuse_rows, unboxed
from emstats.formula.variables import BUILTINS, Namespace, Usage
from emstats.limits import MAX_DESIGN_CELLS, MAX_DESIGN_COLUMNS
from emstats.records import saved

Columns = Mapping[str, pd.Series]


class Transform(Protocol):
    """patsy's stateful transform."""

    def memorize_chunk(self, *args: Any, **options: Any) -> None: ...
    def memorize_finish(self) -> None: ...
    def transform(self, *args: Any, **options: Any) -> Any: ...


@saved("factor", "code expression transforms levels")
@dataclass(frozen=True)
class Factor:
    """One Python expression of a formula, with its learnt transforms and, if categorical, levels."""

    code: str
    expression: str
    transforms: Mapping[str, Transform] = field(default_factory=dict)
    levels: tuple[Any, ...] | None = None

    @classmethod
    def learn(cls, code: str, chunks: Callable[[], Iterable[Columns]], namespace: Namespace) -> "Factor":
        """Fit the stateful transforms of one expression, without deciding how it is coded."""
        if code.isidentifier():
            return cls(code, code)
        memory = Memory(code, namespace)
        while memory.wants_data:
            for chunk in chunks():
                memory.read(chunk)
            memory.finish_pass()
        return memory.factor

    def evaluate(self, columns: Columns, namespace: Namespace) -> Any:
        if self.expression in columns and self.expression.isidentifier():
            return columns[self.expression]
        scope = {**BUILTINS, **namespace, **columns, **self.transforms}
        if scope["Q"] is BUILTINS["Q"]:
            scope["Q"] = scope.__getitem__
        try:
            with np.errstate(all="ignore"):
                return eval(self.expression, scope)
        except DataError:
            raise
        except Exception as error:
            raise DataError(f"The term {self.code!r} could not be computed: {error}") from error

    def encode(self, columns: Columns, namespace: Namespace, index: pd.Index) -> Array:
        """Level numbers (rows,) if categorical, otherwise finite values (columns, rows)."""
        value = self.evaluate(columns, namespace)
        if self.levels is not None:
            return self._level_numbers(unboxed(value), index)
        if getattr(getattr(value, "dtype", None), "kind", "f") not in "fiub":
            raise DataError(
                f"{self.code!r} must be numeric, but holds {np.ravel(value)[0]!r}. Convert it to numbers."
            )
        values = np.atleast_2d(np.asarray(value, dtype=float).T)
        if values.shape[1] != len(index):
            raise DataError(f"The term {self.code!r} has {values.shape[1]} values for {len(index)} rows.")
        for column in values:
            refuse_nonfinite(column, index, self.code)
        return values

    def _level_numbers(self, value: Any, index: pd.Index) -> Array:
        observed = pd.Categorical(value)
        position = {level: number for number, level in enumerate(self.levels or ())}
        numbers = np.array([*(position.get(level, -1) for level in observed.categories), -1])[observed.codes]
        if (numbers < 0).any():
            complaint = f"the fit has not seen that level. Use one of {list_names(map(repr, position))}."
            refuse_rows(numbers < 0, index, self.code, np.asarray(observed), complaint)
        return numbers


class Memory:
    """The stateful transforms of one expression while they learn, pass by pass, from chunks of rows."""

    def __init__(self, code: str, namespace: Namespace) -> None:
        self.code, self.namespace, self.passes_done = code, namespace, 0
        self.state: dict[str, Any] = {}
        self.passes = patsy.EvalFactor(code).memorize_passes_needed(self.state, _environment(namespace))
        # It does not pickle, and the state may have to travel.
        del self.state["eval_env"]

    @property
    def wants_data(self) -> bool:
        return bool(self.passes_done < self.passes)

    def read(self, chunk: Columns) -> None:
        state = {**self.state, "eval_env": _environment(self.namespace)}
        with _explained():
            patsy.EvalFactor(self.code).memorize_chunk(state, self.passes_done, chunk)

    def finish_pass(self) -> None:
        with _explained():
            patsy.EvalFactor(self.code).memorize_finish(self.state, self.passes_done)
        self.passes_done += 1

    @property
    def factor(self) -> Factor:
        return Factor(self.code, self.state["eval_code"], self.state["transforms"])


class _Learnt(patsy.EvalFactor):
    """Hands patsy a factor whose transforms have nothing more to learn."""

    def __init__(self, factor: Factor) -> None:
        super().__init__(factor.code)
        self.learnt = factor

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        state.update(eval_code=self.learnt.expression, transforms=self.learnt.transforms, eval_env=eval_env)
        return 0


def with_learnt(terms: Sequence[Any], factors: Mapping[str, Factor]) -> list[Any]:
    """The terms, with the given factors in place of those of the same code."""
    return [patsy.Term([_Learnt(factors[factor.code]) for factor in term.factors]) for term in terms]


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Turn a failure inside patsy into a DataError."""
    try:
        with np.errstate(all="ignore"):
            yield
    except DataError:
        raise
    except (patsy.PatsyError, ValueError) as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        raise DataError(f"The formula could not be computed: {error}") from error


@saved("product", "term factors contrasts n_columns")
@dataclass(frozen=True)
class Product:
    """Adjacent columns of a design: a product of factors, each with its contrast if categorical."""

    term: str
    factors: tuple[int, ...]
    contrasts: tuple[Array | None, ...]
    n_columns: int


@saved("design", "names factors products")
@dataclass(frozen=True)
class Design:
    """The columns of one right-hand side. A design given as an array has names only."""

    names: tuple[str, ...]
    factors: tuple[Factor, ...] = ()
    products: tuple[Product, ...] = ()

    @classmethod
    def learn(
        cls,
        terms: Sequence[Any],
        chunks: Callable[[], Iterable[Columns]],
        namespace: Namespace,
        n_rows: int,
        beside: Sequence[Any] = (),
    ) -> "Design":
        """Learn levels, transforms and contrasts of `terms`, coded to complement the terms `beside`."""
        _refuse_wide_products(terms, next(iter(chunks())), namespace)
        with _explained():
            (info,) = patsy.design_matrix_builders(
                [[*beside, *terms]], chunks, _environment(namespace), patsy.NAAction(NA_types=[])
            )
        used = list(dict.fromkeys(factor for term in terms for factor in term.factors))
        position = {factor: number for number, factor in enumerate(used)}
        wanted = set(terms)
        own = [term for term in info.terms if term in wanted]
        names = [name for term in own for name in info.column_names[info.term_slices[term]]]
        check_design_size(n_rows, len(names))
        products = [
            Product(
                term.name(),
                tuple(position[factor] for factor in part.factors),
                tuple(getattr(part.contrast_matrices.get(f), "matrix", None) for f in part.factors),
                part.num_columns,
            )
            for term in own
            for part in info.term_codings[term]
        ]
        factors = [
            Factor(i.factor.code, i.state["eval_code"], i.state["transforms"], i.categories)
            for i in (info.factor_infos[factor] for factor in used)
        ]
        for factor in factors:
            if factor.levels is not None and len(factor.levels) < 2:
                raise DataError(
                    f"{factor.code!r} has the single level {factor.levels[0]!r} in the rows used, so it "
                    "can have no effect. Remove it from the formula."
                )
        return cls(tuple(names), tuple(factors), tuple(products))

    @property
    def column_terms(self) -> tuple[str, ...]:
        """The formula term to which each column belongs."""
        return tuple(p.term for p in self.products for _ in range(p.n_columns)) or self.names

    def build(self, columns: Columns, namespace: Namespace, index: pd.Index) -> Array:
        """The design matrix, laid out (columns, rows)."""
        matrix = np.empty((len(self.names), len(index)))
        if not len(index):
            return matrix
        values = [factor.encode(columns, namespace, index) for factor in self.factors]
        rows = iter(matrix)
        for product in self.products:
            coded = [
                values[number] if contrast is None else contrast.T[:, values[number]]
                for number, contrast in zip(product.factors, product.contrasts, strict=True)
            ]
            # patsy lets the first factor's columns vary fastest.
            for parts in itertools.product(*reversed(coded)):
                row = next(rows)
                row[:] = parts[0] if parts else 1.0
                for part in parts[1:]:
                    row *= part
        return matrix


def _environment(namespace: Namespace) -> patsy.EvalEnvironment:
    return patsy.EvalEnvironment([dict(namespace), BUILTINS])


def _refuse_wide_products(terms: Sequence[Any], columns: Columns, namespace: Namespace) -> None:
    """Count levels before patsy makes a contrast matrix, and a name for every combination."""
    for term in terms:
        width = 1
        for factor in term.factors:
            # C() checks its own levels, so it is computed here only to multiply them with others.
            crossed = factor.code.startswith("C(") and len(term.factors) > 1
            if not (crossed or Usage.of([factor.code]).whole_terms):
                continue
            value = Factor.learn(factor.code, lambda: [columns], namespace).evaluate(columns, namespace)
            column = unboxed(value)
            if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
                check_level_count(factor.code, column.dtype.categories)
                width *= max(len(column.dtype.categories) - 1, 1)
            elif not crossed and isinstance(column, pd.Series) and column.dtype.kind in "mM":
                raise DataError(
                    f"Column {column.name!r} holds dates or durations, for example {column.iloc[0]}. "
                    "Convert it to a number, such as days since the first date."
                )
        check_design_size(1, width, f"The term {term.name()!r}")


def check_design_size(n_rows: int, n_columns: int, what: str = "The design") -> None:
    """Refuse a design too large to be intended."""
    if n_columns > MAX_DESIGN_COLUMNS or n_rows * n_columns > MAX_DESIGN_CELLS:
        raise DataError(
            f"{what} would have {n_columns:,} columns, past the limit of {MAX_DESIGN_COLUMNS:,} columns "
            f"or {MAX_DESIGN_CELLS:,} cells. Drop interactions, merge levels, or use a Dask DataFrame."
        )
