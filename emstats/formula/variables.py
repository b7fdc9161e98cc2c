"""Which names a formula uses, and what they stand for."""

import ast
import builtins
import importlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from emstats._typing import Array
from emstats.errors import DataError, suggest
from emstats.formula.censored import Interval, Surv, Tobit
from emstats.formula.smooth import ORDINARY_CALLS
from emstats.formula.tables import check_level_count
from emstats.records import saved

# Calls that give a missing value a meaning, so that its row must not be dropped.
_HANDLES_MISSING = {"Interval", "fillna", "isna", "isnan", "isnull", "nan_to_num", "notna", "notnull"}
# What each of patsy's transforms learns: our identifier for it, and the attribute in which patsy keeps it.
_MOMENTS = {"count": "current_n", "mean": "current_mean", "squares": "current_M2"}
_CUBIC = {"knots": "_all_knots", "constraints": "_constraints"}
_LEARNT = {
    "center": {"sum": "_sum", "count": "_count"},
    "standardize": _MOMENTS,
    "scale": _MOMENTS,
    "bs": {"degree": "_degree", "knots": "_all_knots"},
    "cr": _CUBIC,
    "cc": _CUBIC,
    "te": {"constraints": "_constraints"},
}


def C(data: Any, contrast: Any = None, levels: Any = None) -> Any:
    """patsy's C, handed a pandas categorical because patsy walks other columns row by row."""
    if levels is None and np.ndim(data) == 1:
        name = getattr(data, "name", None) or "The argument of C()"
        data = pd.Series(data).astype("category")
        check_level_count(name, data.cat.categories)
    return patsy.builtins.C(data, contrast, levels)


@saved("patsy_transform", "name state")
class PatsyTransform:
    """One of patsy's stateful transforms, such as bs, in a form that pickles: its name and what it learnt."""

    def __init__(self, name: str) -> None:
        self.name, self.learnt = name, getattr(patsy.builtins, name).__patsy_stateful_transform__()

    @property
    def state(self) -> dict[str, Array | float | None]:
        return {key: getattr(self.learnt, name) for key, name in _LEARNT[self.name].items()}

    @classmethod
    def from_saved(cls, name: str, state: dict[str, Array | float | None]) -> Self:
        attributes, transform = _LEARNT[name], cls(name)
        vars(transform.learnt).update({attribute: state[key] for key, attribute in attributes.items()})
        return transform

    def __patsy_stateful_transform__(self) -> "PatsyTransform":
        return PatsyTransform(self.name)

    def __reduce__(self) -> tuple[Any, ...]:
        return PatsyTransform, (self.name,), vars(self.learnt)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self.learnt).update(state)

    def memorize_chunk(self, *args: Any, **options: Any) -> None:
        self.learnt.memorize_chunk(*args, **options)

    def memorize_finish(self) -> None:
        self.learnt.memorize_finish()

    def transform(self, *args: Any, **options: Any) -> Any:
        return self.learnt.transform(*args, **options)


_PATSY = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS: dict[str, Any] = {
    name: PatsyTransform(name) if hasattr(found, "__patsy_stateful_transform__") else found
    for name, found in _PATSY.items()
}
BUILTINS.update(ORDINARY_CALLS, C=C, np=np, Surv=Surv, Interval=Interval, Tobit=Tobit)


class Namespace(dict[str, Any]):
    """The caller's objects that a formula uses. Modules pickle by name."""

    def __reduce__(self) -> tuple[Any, ...]:
        modules = {key: value.__name__ for key, value in self.items() if isinstance(value, ModuleType)}
        return _rebuild_namespace, ({key: self[key] for key in self if key not in modules}, modules)


@saved("absent_table", "name")
@dataclass(frozen=True)
class AbsentTable:
    """Stands for a table or a long array of the caller's, in a fit that was saved without its rows."""

    name: str

    def refuse(self) -> NoReturn:
        raise DataError(
            f"The formula uses {self.name!r}, and the fit was saved without any rows. Pass it: "
            f"em.load(path, functions={{{self.name!r}: {self.name}}})."
        )


def _rebuild_namespace(objects: dict[str, Any], modules: dict[str, str]) -> Namespace:
    return Namespace(objects | {key: importlib.import_module(name) for key, name in modules.items()})


def capture(eval_env: Any, depth: int) -> Mapping[str, Any]:
    """The variables visible `depth` calls above the caller, or those that `eval_env` gives."""
    if isinstance(eval_env, Mapping):
        return eval_env
    if isinstance(eval_env, int) and eval_env < 0:
        return {}
    return patsy.EvalEnvironment.capture(eval_env, reference=depth + 1).namespace


@dataclass
class Usage:
    """The names in some Python expressions, sorted by how they are used."""

    values: dict[str, None] = field(default_factory=dict)  # an ordered set
    functions: set[str] = field(default_factory=set)
    as_labels: set[str] = field(default_factory=set)
    must_be_present: set[str] = field(default_factory=set)
    whole_terms: set[str] = field(default_factory=set)
    inside_calls: set[str] = field(default_factory=set)

    @classmethod
    def of(cls, expressions: Iterable[str], allow_missing: Iterable[str] = ()) -> "Usage":
        usage = cls()
        for codes, needed in ((expressions, True), (allow_missing, False)):
            for code in codes:
                tree = _parse(code)
                usage._visit(tree, needed)
                if (name := _variable(tree)) is not None:
                    usage.whole_terms.add(name)
                elif not code.startswith("Tobit("):
                    usage.inside_calls.update(filter(None, map(_variable, ast.walk(tree))))
        return usage

    def _visit(self, node: ast.AST, needed: bool) -> None:
        name = _variable(node)
        if name is not None:
            self.values[name] = None
            if needed:
                self.must_be_present.add(name)
            return
        children = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call):
            called = getattr(node.func, "id", None) or getattr(node.func, "attr", None)
            needed = needed and called not in _HANDLES_MISSING
            if isinstance(node.func, ast.Name):
                self.functions.add(node.func.id)
                children.remove(node.func)
            if called == "C":
                inside = (_variable(part) for argument in node.args[:1] for part in ast.walk(argument))
                self.as_labels.update(filter(None, inside))
        elif isinstance(node, ast.Attribute) or _compares_with_text(node):
            self.as_labels.update(filter(None, map(_variable, children)))
        for child in children:
            self._visit(child, needed)


def _compares_with_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.Constant) and isinstance(side.value, str) for side in node.comparators
    )


def _parse(code: str) -> ast.AST:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError as error:
        raise DataError(
            f"The term {code!r} is not a Python expression. If it is a column's name, write Q({code!r})."
        ) from error


def _variable(node: ast.AST) -> str | None:
    """The name that a node looks up, directly or through Q()."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "Q" and node.args:
        return getattr(node.args[0], "value", None)
    return None


def find_function(name: str, visible: Mapping[str, Any]) -> Any:
    """The caller's own function `name`, or None if it is one that every formula knows."""
    found = visible.get(name)
    # pandas' Interval is a likely import that must not hide ours.
    if callable(found) and found not in (BUILTINS.get(name), _PATSY.get(name), patsy.builtins.C, pd.Interval):
        return found
    if name in BUILTINS or hasattr(builtins, name):
        return None
    raise DataError(f"The formula calls {name!r}, which is not defined. {suggest(name, BUILTINS)}")
