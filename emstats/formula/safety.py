"""What a formula that was read from a file may do. Anything else must come from the caller."""

import ast
import builtins
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from emstats.errors import DataError
from emstats.formula.design import Factor
from emstats.formula.variables import BUILTINS, Namespace

_NUMPY = """
    abs absolute add arccos arccosh arcsin arcsinh arctan arctan2 arctanh around cbrt ceil clip column_stack
    cos cosh deg2rad digitize divide e exp exp2 expm1 fabs floor floor_divide fmax fmin hypot inf isfinite
    isin isnan log log10 log1p log2 logical_and logical_not logical_or max maximum mean median min minimum mod
    multiply nan nan_to_num negative pi power quantile reciprocal rint round sign sin sinh sqrt square std
    subtract tan tanh trunc where
"""
_PYTHON = "abs bool float int len list max min pow round str"
# Attributes of columns. None of them calls an argument or reaches beyond the column's values.
_OF_COLUMNS = """
    abs astype between clip day dayofweek days dt fillna hour isin isna isnull lower max mean median min month
    notna notnull quarter round std str strip upper year
"""
_SYNTAX = (
    *(
        ast.BinOp,
        ast.BoolOp,
        ast.Compare,
        ast.UnaryOp,
        ast.IfExp,
        ast.Call,
        ast.keyword,
        ast.Name,
        ast.Attribute,
    ),
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict, ast.Subscript, ast.Slice),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
)

_FORMULA_FUNCTIONS = {name: found for name, found in BUILTINS.items() if name != "np"}
# The members that a stored formula may use, by the module through which it reaches them.
LIBRARIES: dict[str, dict[str, Any]] = {
    "numpy": {name: getattr(np, name) for name in _NUMPY.split()},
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


def _check(node: ast.AST, factor: Factor, scope: Mapping[str, Any], passed: Mapping[str, Any]) -> None:
    names = _dotted(node) or []
    if not isinstance(node, _SYNTAX) or any(name.startswith("__") for name in names):
        raise DataError(
            f"The saved term {factor.code!r} has syntax that a file is not trusted with. Compute it as a "
            "column or in a named function, and fit again."
        )
    if ".".join(names) in passed or (names[1:] == ["transform"] and names[0] in factor.transforms):
        return
    if len(names) > 1 and isinstance(module := scope.get(names[0]), SimpleNamespace):
        if len(names) > 2 or not hasattr(module, names[1]):
            raise _needs_passing(factor, ".".join(names))
        return
    if isinstance(node, ast.Attribute) and node.attr not in _OF_COLUMNS.split():
        raise _needs_passing(factor, ".".join(names) or node.attr)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        called = node.func.id
        if not (callable(scope.get(called)) or called in _FORMULA_FUNCTIONS or called in _PYTHON_FUNCTIONS):
            raise _needs_passing(factor, called)
    for child in ast.iter_child_nodes(node):
        _check(child, factor, scope, passed)


def confine(factors: Iterable[Factor], stored: Mapping[str, Any], passed: Mapping[str, Any]) -> Namespace:
    """Check stored expressions, and make the only scope in which they may be evaluated.

    In it a module is a stand-in with just the allowed members, and most of Python's built-ins are
    absent. So nothing else is within reach even where a name is looked up at run time, as by Q().
    """
    scope = {"np": SimpleNamespace(**LIBRARIES["numpy"]), **stored}
    for dotted, function in passed.items():
        *modules, last = dotted.split(".")
        members = scope
        for module in modules:
            if not isinstance(members.get(module), SimpleNamespace):
                members[module] = SimpleNamespace()
            members = vars(members[module])
        members[last] = function
    for factor in factors:
        _check(ast.parse(factor.expression.strip(), mode="eval").body, factor, scope, passed)
    return Namespace(scope | {"__builtins__": dict(_PYTHON_FUNCTIONS)})
