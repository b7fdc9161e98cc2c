"""Designs: what a formula learnt from the data, as plain values that can build a matrix again.

patsy decides the coding. Its own record of that does not pickle and builds row-major copies, so
the decisions are copied out and the columns are multiplied together here.
"""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
import patsy
from patsy.contrasts import code_contrast_matrix

from emstats._typing import Array
from emstats.errors import DataError, list_names
from emstats.formula import habits, sizes
from emstats.formula.evaluation import compute
from emstats.formula.tables import as_levels, plain_column, refuse_nonfinite, refuse_rows, unboxed
from emstats.formula.variables import BUILTINS, Namespace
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
        return _computed(self.code, self.expression, {**namespace, **columns, **self.transforms})

    def encode(self, columns: Columns, namespace: Namespace, index: pd.Index) -> Array:
        """Level numbers (rows,) if categorical, otherwise finite values (columns, rows)."""
        value = self.evaluate(columns, namespace)
        if self.levels is not None:
            return self._level_numbers(unboxed(value), index)
        if getattr(getattr(value, "dtype", None), "kind", "f") not in "fiub":
            raise DataError(
                f"{self.code!r} must be numeric, but holds {np.ravel(value)[0]!r}. Convert it to numbers."
            )
        values = np.atleast_2d(np.asarray(_with_nan(value), dtype=float).T)
        _check_rows(self.code, values.shape[1], len(index))
        for column in values:
            refuse_nonfinite(column, index, self.code)
        return values

    def _level_numbers(self, value: Any, index: pd.Index) -> Array:
        _check_rows(self.code, np.size(value), len(index))
        observed = pd.Categorical(value)
        complaint = "the term gives it no level. Cover every value, or leave out the row."
        refuse_rows(observed.codes < 0, index, self.code, np.broadcast_to(np.nan, len(index)), complaint)
        position = {level: number for number, level in enumerate(self.levels or ())}
        numbers = np.array([*(position.get(level, -1) for level in observed.categories), -1])[observed.codes]
        if (numbers < 0).any():
            cause = "levels= omits it" if "levels=" in self.code else "the fit has not seen that level"
            complaint = f"{cause}. Use one of {list_names(map(repr, position))}."
            refuse_rows(numbers < 0, index, self.code, np.asarray(observed), complaint)
        return numbers


def _with_nan(value: Any) -> Any:
    is_nullable = isinstance(getattr(value, "dtype", None), pd.api.extensions.ExtensionDtype)
    return value.to_numpy(dtype=float, na_value=np.nan) if is_nullable else value


def _check_rows(code: str, n_values: int, n_rows: int) -> None:
    if n_values != n_rows:
        raise DataError(
            f"The term {code!r} has {n_values} values for {n_rows} rows. It must give one for each row "
            "that is used, so name columns alone, without their table."
        )


def _computed(code: str, expression: str, names: Mapping[str, Any]) -> Any:
    """The value of an `expression` that belongs to the term `code`."""
    scope = {**BUILTINS, **names}
    if scope["Q"] is BUILTINS["Q"]:
        scope["Q"] = scope.__getitem__
    with explaining(code):
        return compute(expression, scope)


@contextlib.contextmanager
def explaining(code: str) -> Iterator[None]:
    """Turn any error into one that names the term `code`."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0].rstrip(".") or type(error).__name__
        advice = habits.for_failure(code, cause)
        raise DataError(f"The term {code!r} could not be computed: {cause}. {advice}".strip()) from error


class _Listener:
    """Stands in for a transform, to learn what it is given."""

    def memorize_chunk(self, *args: Any, **options: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return args, options


class Memory:
    """The stateful transforms of one expression while they learn, pass by pass, from chunks of rows."""

    def __init__(self, code: str, namespace: Namespace) -> None:
        self.code, self.namespace, self.passes_done = code, namespace, 0
        self.state: dict[str, Any] = {}
        try:
            self.passes = patsy.EvalFactor(code).memorize_passes_needed(self.state, _environment(namespace))
        except patsy.PatsyError:
            raise DataError(
                f"The term {code!r} cannot hold a lambda or a comprehension. Define a named function and "
                "call it, or compute the column first."
            ) from None
        # It does not pickle, and the state may have to travel.
        del self.state["eval_env"]

    @property
    def wants_data(self) -> bool:
        return bool(self.passes_done < self.passes)

    @property
    def learning(self) -> dict[str, Any]:
        """The transforms that this pass is for, by name."""
        return {
            name: self.state["transforms"][name] for name in sorted(self.state["pass_bins"][self.passes_done])
        }

    def arguments(self, name: str, chunk: Columns) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """What that transform is to learn from in `chunk`, by position and by name."""
        names = {**self.namespace, **chunk, **self.state["transforms"], name: _Listener()}
        return _computed(self.code, self.state["memorize_code"][name], names)

    def take_learnt(self, name: str, transform: Transform) -> None:
        """Accept one that has learnt elsewhere, and so needs no chunks."""
        self.state["transforms"][name] = transform
        self.state["pass_bins"][self.passes_done].remove(name)

    def read(self, chunk: Columns) -> None:
        names = {**self.namespace, **chunk, **self.state["transforms"]}
        for name in self.state["pass_bins"][self.passes_done]:
            _computed(self.code, self.state["memorize_code"][name], names)

    def finish_pass(self) -> None:
        for name in self.state["pass_bins"][self.passes_done]:
            _computed(self.code, f"{name}.memorize_finish()", self.state["transforms"])
        self.passes_done += 1

    @property
    def factor(self) -> Factor:
        return Factor(self.code, self.state["eval_code"], self.state["transforms"])


class _Sample(patsy.EvalFactor):
    """A learnt factor as patsy needs it to decide the coding: one row, which shows its levels or columns."""

    def __init__(self, factor: Factor, columns: Columns, namespace: Namespace) -> None:
        super().__init__(factor.code)
        value = factor.evaluate(columns, namespace)
        data, boxed = unboxed(value), unboxed(value) is not value
        if np.ndim(data) not in (1, 2):
            raise DataError(
                f"The term {factor.code!r} must have a value for each row, not shape {np.shape(data)}."
            )
        self.n_columns = np.shape(data)[1] if np.ndim(data) == 2 else 1
        levels = value.levels if boxed and value.levels is not None else _levels(factor.code, data, boxed)
        self.row: Any = np.zeros((1, self.n_columns))
        if levels is not None:
            if not np.iterable(levels):
                raise DataError(f"In {factor.code!r}, levels must list the levels, as in levels=['a', 'b'].")
            levels = levels if hasattr(levels, "__len__") else list(levels)
            sizes.check_level_count(factor.code, levels)
            levels = _checked_levels(factor.code, tuple(levels), value.contrast if boxed else None)
            self.row = patsy.builtins.C(np.empty(0, dtype=object), value.contrast if boxed else None, levels)
        self.learnt = replace(factor, levels=levels)

    def memorize_passes_needed(self, state: dict[str, Any], eval_env: Any) -> int:
        return 0

    def eval(self, memorize_state: dict[str, Any], data: Any) -> Any:
        return self.row


def _levels(code: str, data: Any, is_categorical: bool) -> Sequence[Any] | None:
    """The levels that occur in a factor's values, in their order, or None if those are numbers."""
    if np.ndim(data) == 2 and np.shape(data)[1] > 1:
        return None
    column = pd.Series(np.ravel(data) if np.ndim(data) == 2 else data)
    if isinstance(column.dtype, pd.ArrowDtype):
        column = plain_column(column, code)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().cat.categories
    if column.dtype.kind in "mM" and not is_categorical:
        raise DataError(
            f"{code!r} holds dates or durations, for example {column.iloc[0]}. "
            "Convert it to a number, such as days since the first date."
        )
    if column.dtype.kind == "b":
        return False, True
    return as_levels(column).cat.categories if is_categorical or column.dtype.kind not in "fiuc" else None


def _checked_levels(code: str, levels: tuple[Any, ...], contrast: Any) -> tuple[Any, ...]:
    if len(levels) < 2:
        found = f"the single level {levels[0]!r}" if levels else "no level"
        raise DataError(
            f"{code!r} has {found} in the rows used, so it can have no effect. Remove it from the formula."
        )
    if len(set(levels)) < len(levels):
        raise DataError(f"{code!r} lists a level twice. List each once.")
    try:
        n_coded = (
            len(levels) if contrast is None else len(code_contrast_matrix(False, levels, contrast).matrix)
        )
    except (patsy.PatsyError, AttributeError, IndexError, TypeError, ValueError):
        n_coded = 0
    if n_coded != len(levels):
        raise DataError(
            f"The contrast in {code!r} does not fit the levels {list_names(map(repr, levels))}. Name one of "
            "them as the base, as in C(g, Treatment('a')), or give a matrix with a row for each."
        )
    return levels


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
        learnt: Mapping[str, Factor],
        columns: Columns,
        namespace: Namespace,
        n_rows: int,
        beside: Sequence[Any] = (),
    ) -> "Design":
        """Learn levels and contrasts of `terms`, coded to complement the terms `beside`."""
        codes = [[factor.code for factor in term.factors] for term in (*beside, *terms)]
        samples = {
            code: _Sample(learnt[code], columns, namespace) for code in dict.fromkeys(itertools.chain(*codes))
        }
        n_levels = {code: len(levels) for code, sample in samples.items() if (levels := sample.learnt.levels)}
        sizes.check_terms(
            codes, n_levels, {code: sample.n_columns for code, sample in samples.items()}, n_rows
        )
        sampled = [patsy.Term([samples[code] for code in term]) for term in codes]
        (info,) = patsy.design_matrix_builders(
            [sampled], lambda: [{}], _environment(namespace), patsy.NAAction(NA_types=[])
        )
        used = list(dict.fromkeys(factor for term in sampled[len(beside) :] for factor in term.factors))
        position = {factor: number for number, factor in enumerate(used)}
        wanted = set(sampled[len(beside) :])
        own = [term for term in info.terms if term in wanted]
        names = [name for term in own for name in info.column_names[info.term_slices[term]]]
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
        return cls(tuple(names), tuple(sample.learnt for sample in used), tuple(products))

    @property
    def column_terms(self) -> tuple[str, ...]:
        """The formula term to which each column belongs."""
        return tuple(p.term for p in self.products for _ in range(p.n_columns)) or self.names

    def build(self, columns: Columns, namespace: Namespace, index: pd.Index) -> Array:
        """The design matrix, laid out (columns, rows)."""
        try:
            return self._build(columns, namespace, index)
        except MemoryError:
            raise DataError(
                f"A design of {len(index):,} rows and {len(self.names):,} columns is past the limit of this "
                "machine's memory. Drop interactions, merge levels, or use a Dask DataFrame."
            ) from None

    def _build(self, columns: Columns, namespace: Namespace, index: pd.Index) -> Array:
        if not len(index):
            return np.empty((len(self.names), 0))
        return self.combine([factor.encode(columns, namespace, index) for factor in self.factors], len(index))

    def combine(self, values: Sequence[Array], n_rows: int) -> Array:
        """The design matrix from what each factor encodes."""
        matrix = np.empty((len(self.names), n_rows))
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
