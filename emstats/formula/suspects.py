"""The expressions of a formula that may depend on other rows, as far as their syntax tells."""

import ast
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from emstats.formula.design import Factor
from emstats.formula.variables import Usage

_FUNCTIONS = {"C", "I", "Interval", "Q", "Surv", "Tobit", "abs"}
_METHODS = {"abs", "between", "clip", "fillna", "isna", "isnull", "notna", "notnull", "round"}
_SUMMARIES = {"average", "max", "mean", "median", "min", "percentile", "quantile", "std", "sum", "var"}
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.keyword)
_NOT_PLAIN = (ast.MatMult, ast.In, ast.NotIn)


class Suspect(NamedTuple):
    """A term or a part of one. Of a summary, only a single number is evidence: it may run along each row."""

    factor: Factor
    is_summary: bool = False


def is_ours(transform: Any) -> bool:
    return type(transform).__module__.startswith("emstats.")


def suspects(
    factors: Iterable[Factor], columns: Collection[str], namespace: Mapping[str, Any]
) -> list[Suspect]:
    """The terms that are not plainly row by row, and those of their parts whose effect a term can hide."""
    found = []
    for factor in factors:
        syntax, tree = (
            _Syntax(factor, columns, namespace),
            ast.parse(factor.expression.strip(), mode="eval").body,
        )
        if not syntax.is_row_wise(tree):
            found.append(Suspect(factor))
            for node, is_summary in syntax.hidden_parts(tree):
                found.append(Suspect(replace(factor, expression=ast.unparse(node)), is_summary))
    return found


class _Syntax(NamedTuple):
    factor: Factor
    columns: Collection[str]
    namespace: Mapping[str, Any]

    def reads_rows(self, node: ast.AST) -> bool:
        text = ast.unparse(node.value if isinstance(node, ast.keyword | ast.Starred) else node)
        # In brackets, since a slice is no expression by itself.
        return any(name in self.columns for name in Usage.of([f"()[{text}]"]).values)

    def is_row_wise(self, tree: ast.AST) -> bool:
        waiting = [tree]
        while waiting:
            node = waiting.pop()
            if isinstance(node, _NOT_PLAIN):
                return False
            if isinstance(node, _PLAIN):
                waiting.extend(ast.iter_child_nodes(node))
            elif isinstance(node, ast.expr) and not isinstance(node, ast.Name) and self.reads_rows(node):
                if (operands := self._operands(node)) is None:
                    return False
                waiting.extend(operands)
        return True

    def _operands(self, node: ast.AST) -> list[ast.AST] | None:
        """What a call or an attribute works on, if it is known to work row by row."""
        keywords = getattr(node, "keywords", [])
        arguments = [*getattr(node, "args", ()), *keywords]
        match node.func if isinstance(node, ast.Call) else node:
            case ast.Name(id=name) if name in _FUNCTIONS and name not in self.namespace:
                return arguments
            case ast.Attribute(value=ast.Name(id=name)) if name in self.factor.transforms:
                return arguments if is_ours(self.factor.transforms[name]) else None
            case ast.Attribute(value=ast.Name(id=name), attr=member) if name not in self.columns:
                found = getattr(self.namespace.get(name, np), member, None)
                by_entry = isinstance(found, np.ufunc) and found.signature is None
                return arguments if by_entry or found is np.where or found is np.clip else None
            case ast.Attribute(value=ast.Attribute(value=column, attr="dt")) if not arguments:
                return [column]
            case ast.Attribute(value=column, attr=method) if method in _METHODS and self.reads_rows(column):
                # As in fillna(method="ffill"), or limit=1.
                fills_from_others = method == "fillna" and (len(arguments) > 1 or bool(keywords))
                return None if fills_from_others else [column, *arguments]
        return None

    def hidden_parts(self, tree: ast.AST) -> Iterator[tuple[ast.AST, bool]]:
        """Summaries, and the arguments of C() and of transforms, which use some only while they learn."""
        for call in (node for node in ast.walk(tree) if isinstance(node, ast.Call)):
            name = getattr(call.func, "id", None) or getattr(call.func, "attr", "")
            if name.removeprefix("nan") in _SUMMARIES and self.reads_rows(call):
                yield call, True
            if (
                name == "C"
                or getattr(getattr(call.func, "value", None), "id", None) in self.factor.transforms
            ):
                for argument in [*call.args, *(keyword.value for keyword in call.keywords)]:
                    for part in getattr(argument, "elts", [argument]):
                        if self.reads_rows(part):
                            yield part.value if isinstance(part, ast.Starred) else part, False
