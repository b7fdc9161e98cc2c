"""Which names a formula uses, and what they stand for."""

import ast
import builtins
import importlib
import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from emstats.errors import DataError
from emstats.formula import habits
from emstats.formula.censored import Interval, Surv, Tobit
from emstats.formula.smooth import ORDINARY_CALLS
from emstats.formula.tables import as_levels
from emstats.formula.transforms import PatsyTransform
from emstats.records import saved

# Calls that give a missing value a meaning, so that its row must not be dropped.
_TESTS_MISSING = {"isfinite", "isna", "isnan", "isnull", "notna", "notnull"}
_HANDLES_MISSING = {"Interval", "fillna", "nan_to_num", *_TESTS_MISSING}
_HANDLES_MISSING |= {"bfill", "combine_first", "ffill", "fmax", "fmin", "interpolate"}


def C(data: Any, contrast: Any = None, levels: Any = None) -> Any:
    """patsy's C, handed a pandas categorical because patsy walks other columns row by row."""
    if levels is None and np.ndim(data) == 1:
        data = pd.Series(data)
        data = as_levels(data) if data.dtype == object else data.astype("category")
    return patsy.builtins.C(data, contrast, levels)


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
    """The names in some Python expressions, sorted by how they are used.

    Those in `computed` are more than a whole term or the argument of C(), and are handed over in their own
    type. Text is expected of those in `as_labels` and allowed in `may_be_text`. The response's own reader
    cleans those in `as_is`.
    """

    # Two ordered sets, so that a message names the first fault.
    values: dict[str, None] = field(default_factory=dict)
    functions: dict[str, None] = field(default_factory=dict)
    as_labels: set[str] = field(default_factory=set)
    may_be_text: set[str] = field(default_factory=set)
    as_is: set[str] = field(default_factory=set)
    compared: set[str] = field(default_factory=set)
    must_be_present: set[str] = field(default_factory=set)
    whole_terms: set[str] = field(default_factory=set)
    inside_calls: set[str] = field(default_factory=set)
    computed: set[str] = field(default_factory=set)
    # Chains such as a.b that are not called.
    dotted: set[str] = field(default_factory=set)
    # Each name with the size of each number in its terms.
    beside_numbers: set[tuple[str, float]] = field(default_factory=set)

    @classmethod
    def of(cls, expressions: Iterable[str], allow_missing: Iterable[str] = ()) -> "Usage":
        usage = cls()
        for codes, needed in ((expressions, True), (allow_missing, False)):
            for code in codes:
                tree = parse_expression(code)
                usage._visit(tree, needed, set())
                if (name := _variable(tree)) is not None:
                    usage.whole_terms.add(name)
                    continue
                names, nodes = _variables(tree), list(ast.walk(tree))
                called = [node.func for node in nodes if isinstance(node, ast.Call)]
                usage.dotted |= {
                    ast.unparse(n) for n in nodes if isinstance(n, ast.Attribute) and n not in called
                }
                numbers = [
                    n.value for n in nodes if isinstance(n, ast.Constant) and isinstance(n.value, int | float)
                ]
                usage.beside_numbers |= set(itertools.product(names, numbers))
                if not code.startswith("Tobit("):
                    usage.inside_calls |= names
                if not (
                    isinstance(tree, ast.Call)
                    and _called(tree) == "C"
                    and tree.args
                    and _variable(tree.args[0])
                ):
                    usage.computed |= names
        return usage

    @property
    def only_levels(self) -> set[str]:
        """The names that stand in C() alone, and so are no quantities."""
        return self.as_labels - self.computed - self.whole_terms

    @property
    def trusted_text(self) -> set[str]:
        """The names whose text is meant as text, and so is not checked for misread numbers."""
        return self.as_labels | self.as_is | (self.may_be_text - self.whole_terms)

    def _visit(self, node: ast.AST, needed: bool, tested: set[str]) -> None:
        """`tested` are the names whose missing values an enclosing where() replaces."""
        name = _variable(node)
        if name is not None:
            self.values[name] = None
            if needed and name not in tested:
                self.must_be_present.add(name)
            return
        children = list(ast.iter_child_nodes(node))
        direct = set(filter(None, map(_variable, children)))
        if isinstance(node, ast.Call):
            called = _called(node)
            needed = needed and called not in _HANDLES_MISSING and not _replaces_nan(node)
            if isinstance(node.func, ast.Name):
                self.functions[node.func.id] = None
                children.remove(node.func)
            if called == "C" and node.args:
                self.as_labels |= _variables(node.args[0])
            if called in ("where", "mask") and node.args:
                tests = (part for part in ast.walk(node.args[0]) if _called(part) in _TESTS_MISSING)
                tested = tested.union(*map(_variables, tests))
            if called not in BUILTINS and not isinstance(vars(np).get(called or ""), np.ufunc):
                self.may_be_text |= direct
            if called == "isin":
                self.compared |= set(
                    filter(None, map(_variable, [getattr(node.func, "value", node), *node.args]))
                )
        elif isinstance(node, ast.Attribute) or _compares_with_text(node):
            self.as_labels |= direct
        if isinstance(node, ast.Compare):
            self.compared |= direct
            is_equality = all(isinstance(operator, ast.Eq | ast.NotEq) for operator in node.ops)
            if is_equality and all(map(_variable, [node.left, *node.comparators])):
                self.may_be_text |= direct
        for child in children:
            self._visit(child, needed, tested)


def _called(node: ast.AST) -> str | None:
    function = getattr(node, "func", None)
    return getattr(function, "id", None) or getattr(function, "attr", None)


def _replaces_nan(call: ast.Call) -> bool:
    if _called(call) != "replace" or not call.args:
        return False
    old = getattr(call.args[0], "keys", None) or getattr(call.args[0], "elts", call.args[:1])
    return any(getattr(value, "attr", None) == "nan" for value in old)


def _variables(tree: ast.AST) -> set[str]:
    return set(filter(None, map(_variable, ast.walk(tree))))


def _compares_with_text(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.Constant) and isinstance(side.value, str) for side in node.comparators
    )


def parse_expression(code: str) -> ast.AST:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        # patsy has put spaces between the tokens.
        name = code.replace(" .", ".")
        advice = habits.for_syntax(code.replace(" ", "")) or f"If it is a column's name, write Q({name!r})."
        raise DataError(f"The term {code!r} is not a Python expression. {advice}") from None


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
    raise DataError(
        f"The formula calls {name!r}, which is not defined. {habits.for_function(name, BUILTINS)}"
    )
