"""Compute an expression on columns as patsy would, except that whole numbers never overflow in silence."""

import ast
import contextlib
import functools
import operator
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

# Functions and methods that overflow or truncate when they are given whole numbers.
_NEED_FLOATS = (
    "cumprod dot full_like mul multiply outer piecewise polyval pow power prod reciprocal rmul rpow"
)
_NEED_FLOATS += " square vander"
_LIBRARIES = {"builtins", "emstats", "numpy", "pandas", "patsy", "scipy"}
# Up to here a float holds every whole number.
_EXACT = 2.0**53


def compute(expression: str, scope: dict[str, Any]) -> Any:
    """The value of `expression`, whose names are in `scope`.

    If it fails, it may be written for floats and categoricals, as k.fillna(2.5) is, and it gets those.
    """
    guards = {"__Pow": _widening(operator.pow), "__Mult": _widening(operator.mul), "__guarded": _guarded}
    with np.errstate(all="ignore"):
        try:
            return eval(_compiled(expression), scope | guards)
        except Exception:
            others = {
                name: _other_type(value) for name, value in scope.items() if isinstance(value, pd.Series)
            }
            if any(scope[name] is not value for name, value in others.items()):
                with contextlib.suppress(Exception):
                    return eval(_compiled(expression), scope | others | guards)
            raise


def _other_type(column: pd.Series) -> pd.Series:
    if column.dtype == object:
        return column.astype("category")
    return column.astype(float) if column.dtype == "boolean" else as_floats(column)


class _Guarding(ast.NodeTransformer):
    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if not isinstance(node.op, ast.Pow | ast.Mult):
            return node
        return ast.Call(ast.Name(f"__{type(node.op).__name__}", ast.Load()), [node.left, node.right], [])

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        node.func = ast.Call(ast.Name("__guarded", ast.Load()), [node.func], [])
        return node


@functools.lru_cache(maxsize=1024)
def _compiled(expression: str) -> CodeType:
    tree = _Guarding().visit(ast.parse(expression.strip(), mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<formula>", "eval")


def _kind(value: Any) -> str:
    return "i" if isinstance(value, int) else getattr(getattr(value, "dtype", None), "kind", "")


def _is_whole(value: Any) -> bool:
    """Whether it holds integers of a fixed width."""
    return _kind(value) in ("i", "u") and not isinstance(value, int)


def as_floats(value: Any) -> Any:
    """Integers of a fixed width as floats, and anything else as it is."""
    return value.astype(float) if _is_whole(value) else value


def _largest(value: Any) -> float:
    return float(np.fmax.reduce(np.abs(np.asarray(as_floats(value), dtype=float)), axis=None, initial=0))


def _widening(operation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A product or a power that stays whole only where the result fits."""

    def apply(left: Any, right: Any) -> Any:
        if not ((_is_whole(left) or _is_whole(right)) and {_kind(left), _kind(right)} <= {"i", "u"}):
            return operation(left, right)
        rounded = operation(as_floats(left), as_floats(right))
        is_fraction = operation is operator.pow and np.any(right < 0)
        if is_fraction or _largest(rounded) >= 2.0**62:
            return rounded
        return operation(_widest(left), _widest(right))

    return apply


def _widest(value: Any) -> Any:
    return value.astype(np.int64) if _is_whole(value) and value.dtype.itemsize < 8 else value


def _guarded(function: Any) -> Any:
    name, owner = getattr(function, "__name__", None), getattr(function, "__self__", None)
    package = (getattr(function, "__module__", None) or type(function).__module__).partition(".")[0]
    if package not in _LIBRARIES or isinstance(function, np.vectorize):
        return functools.partial(_call_users, function)
    if name not in _NEED_FLOATS.split():
        return function
    function = getattr(as_floats(owner), str(name)) if _is_whole(owner) else function
    return lambda *args, **options: function(*map(as_floats, args), **options)


def _call_users(function: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """The caller's function, on floats if it overflows or truncates the whole numbers that it is given."""

    def call(change: Callable[[Any], Any] = lambda value: value) -> Any:
        def own(value: Any) -> Any:
            # It may work in place.
            return change(value.copy()) if isinstance(value, pd.Series | np.ndarray) else value

        return function(*map(own, args), **{name: own(value) for name, value in options.items()})

    def small(value: Any) -> Any:
        return value % 3 + 1 if _is_whole(value) else value

    def attempt(change: Callable[[Any], Any]) -> Any:
        try:
            return call(change)
        except Exception:
            return None

    exact, whole = call(), list(filter(_is_whole, [*args, *options.values()]))
    if not whole or _agree(exact, rounded := attempt(as_floats)) is not False:
        return exact
    # They differ by overflow or truncation, unless it tells 1 from 1.0, or the floats have lost digits.
    is_truncated = _kind(rounded) == "f" and bool((np.asarray(rounded) % 1 > 0).any()) and _is_whole(exact)
    is_arithmetic = is_truncated or _agree(attempt(small), attempt(lambda value: as_floats(small(value))))
    keeps_digits = max(map(_largest, whole)) <= _EXACT or _largest(rounded) >= 2.0**63
    return rounded if is_arithmetic and keeps_digits else exact


def _agree(first: Any, second: Any) -> bool | None:
    """Whether two results are the same numbers, or None if they are not both numbers."""
    first, second = np.asarray(first), np.asarray(second)
    if first.shape != second.shape or not {first.dtype.kind, second.dtype.kind} <= set("biuf"):
        return None
    return np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)
