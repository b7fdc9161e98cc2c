"""What a formula that was read from a file may do. Anything else must come from the caller."""

import ast
import builtins
import contextlib
import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from types import ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from emstats.errors import DataError
from emstats.formula.design import Factor
from emstats.formula.variables import BUILTINS, AbsentTable, Namespace

_NUMPY = """
    abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh around array asarray cbrt ceil clip
    column_stack cos cosh deg2rad digitize divide e exp exp2 expm1 fabs float64 floor floor_divide fmax fmin
    hypot inf int64 isfinite isin isnan log log10 log1p log2 logical_and logical_not logical_or max maximum
    mean median min minimum mod multiply nan nan_to_num negative pi power quantile reciprocal rint round
    select sign sin sinh sqrt square std subtract sum tan tanh trunc where
"""
_PANDAS = "Categorical Timedelta Timestamp cut isna isnull notna notnull to_datetime to_numeric to_timedelta"
_PYTHON = "abs all any bool dict float int len list max min object pow range round sorted str sum tuple zip"
# Attributes of columns, their text and their dates. None looks up a method by its name, as apply, agg,
# transform and format do, or touches a file. One that calls an argument can be given only what is listed.
_OF_COLUMNS = """
    T abs add astype between clip combine_first count cummax cummin cumprod cumsum diff div eq fillna floordiv
    ge get gt iloc isin isna isnull le loc lt map mask max mean median min mod mul ne notna notnull pow
    quantile rank replace round shape shift size std sub sum to_numpy truediv unique values var where

    cat add_categories as_ordered as_unordered categories codes remove_unused_categories rename_categories
    reorder_categories set_categories

    str capitalize casefold contains endswith extract find fullmatch isalnum isalpha isdigit islower isnumeric
    isupper len lower lstrip match partition removeprefix removesuffix rsplit rstrip slice split startswith
    strip title upper zfill

    dt ceil date day day_name day_of_week day_of_year dayofweek dayofyear days days_in_month daysinmonth floor
    hour is_leap_year is_month_end is_month_start is_quarter_end is_quarter_start is_year_end is_year_start
    isocalendar microsecond minute month month_name normalize quarter second seconds strftime time to_period
    total_seconds tz_convert tz_localize week weekday year
"""
_SYNTAX = (
    *(ast.BinOp, ast.BoolOp, ast.Compare, ast.UnaryOp, ast.IfExp, ast.Call, ast.keyword, ast.Starred),
    *(ast.Name, ast.Attribute, ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Subscript),
    *(ast.Slice, ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)
_TABLES = (pd.DataFrame, pd.Series, AbsentTable)

_FORMULA_FUNCTIONS = {name: found for name, found in BUILTINS.items() if name != "np"}
# The members that a stored formula may use, by the module through which it reaches them.
LIBRARIES: dict[str, dict[str, Any]] = {
    "numpy": {name: getattr(np, name) for name in _NUMPY.split()},
    "pandas": {name: getattr(pd, name) for name in _PANDAS.split()},
    "patsy": _FORMULA_FUNCTIONS,
    "emstats": _FORMULA_FUNCTIONS,
}
_PYTHON_FUNCTIONS = {name: getattr(builtins, name) for name in _PYTHON.split()}


def _dotted(node: ast.AST) -> list[str] | None:
    """The names in a chain such as np.random.normal."""
    if isinstance(node, ast.Name):
        return [node.id]
    if isinstance(node, ast.Attribute) and (start := _dotted(node.value)):
        return [*start, node.attr]
    return None


def _needs_passing(factor: Factor, name: str) -> DataError:
    return DataError(
        f"The saved term {factor.code!r} uses {name!r}, and a file is not trusted with that. If you trust "
        f"it, pass it: em.load(path, functions={{{name!r}: {name}}})."
    )


def _nodes(factor: Factor) -> Iterator[tuple[ast.AST, list[str]]]:
    """Each node with its dotted names, if it is such a chain. The inside of a chain is not visited."""
    waiting: list[ast.AST] = [ast.parse(factor.expression.strip(), mode="eval").body]
    while waiting:
        node = waiting.pop()
        names = _dotted(node) or []
        yield node, names
        if not names:
            waiting.extend(ast.iter_child_nodes(node))


def _untrusted(factor: Factor, what: str) -> DataError:
    return DataError(
        f"The term {factor.code!r} uses {what}, which a file is not trusted with. Compute it as a column or "
        "in a named function, and fit again."
    )


def _attributes(
    names: list[str], factor: Factor, scope: Mapping[str, Any], passed: Mapping[str, Any]
) -> list[str]:
    """The end of a chain of names that is left once what is passed, listed or a table's column is taken."""
    for end in range(len(names), 1, -1):
        if ".".join(names[:end]) in passed:
            return names[end:]
    root, rest = scope.get(names[0]), names[1:]
    if not rest or (rest == ["transform"] and names[0] in factor.transforms):
        return []
    if isinstance(root, SimpleNamespace) and len(rest) == 1 and hasattr(root, rest[0]):
        return []
    if isinstance(root, SimpleNamespace | ModuleType) or callable(root):
        raise _needs_passing(factor, ".".join(names))
    is_method = rest[0].startswith("_") or hasattr(pd.DataFrame, rest[0]) or hasattr(pd.Series, rest[0])
    return rest[1:] if isinstance(root, _TABLES) and not is_method else rest


def _check(factor: Factor, scope: Mapping[str, Any], passed: Mapping[str, Any]) -> None:
    for node, names in _nodes(factor):
        if not isinstance(node, _SYNTAX) or any(name.startswith("__") for name in names):
            raise _untrusted(factor, "syntax")
        alone = [node.attr] if isinstance(node, ast.Attribute) else []
        for name in _attributes(names, factor, scope, passed) if names else alone:
            if name not in _OF_COLUMNS.split():
                raise _untrusted(factor, f".{name}")
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            called = node.func.id
            if not (callable(scope.get(called)) or called in _FORMULA_FUNCTIONS | _PYTHON_FUNCTIONS):
                raise _needs_passing(factor, called)


def without_apply(factor: Factor) -> Factor:
    """The factor with x.map(f) for x.apply(f). They agree, but only apply takes the name of any method."""
    if "apply" not in factor.expression:
        return factor
    tree = ast.parse(factor.expression.strip(), mode="eval")
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Attribute(attr="apply") as method, args=[_], keywords=[]):
                method.attr = "map"
    return replace(factor, expression=ast.unparse(tree))


def to_pass(factors: Iterable[Factor], namespace: Mapping[str, Any]) -> dict[str, Any]:
    """What `confine` will ask of the caller who has this `namespace`."""
    passed = {name: found for name, found in namespace.items() if callable(found)}
    for factor in factors:
        for node, names in _nodes(factor):
            called = getattr(node.func, "id", "") if isinstance(node, ast.Call) else ""
            if called not in {*namespace, *BUILTINS, *_PYTHON_FUNCTIONS} and hasattr(builtins, called):
                passed[called] = getattr(builtins, called)
            if len(names) < 2:
                continue
            root = {"np": np, **namespace}.get(names[0])
            listed = ".".join(names[1:]) in LIBRARIES.get(getattr(root, "__name__", ""), ())
            if not listed and (callable(root) or isinstance(root, ModuleType | SimpleNamespace)):
                with contextlib.suppress(AttributeError):
                    passed[".".join(names)] = functools.reduce(getattr, names[1:], root)
    return passed


def confine(factors: Iterable[Factor], stored: Mapping[str, Any], passed: Mapping[str, Any]) -> Namespace:
    """Check stored expressions, and make the only scope in which they may be evaluated.

    In it a module is a stand-in with just the allowed members, and most of Python's built-ins are
    absent. So nothing else is within reach even where a name is looked up at run time, as by Q().
    """
    scope = {"np": SimpleNamespace(__name__="numpy", **LIBRARIES["numpy"]), **stored}
    for dotted, function in passed.items():
        *modules, last = dotted.split(".")
        members = scope
        for module in modules:
            if not isinstance(members.get(module), SimpleNamespace):
                members[module] = SimpleNamespace()
            members = vars(members[module])
        members[last] = function
    for factor in factors:
        _check(factor, scope, passed)
    return Namespace(scope | {"__builtins__": dict(_PYTHON_FUNCTIONS)})
