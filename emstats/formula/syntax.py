"""Read the text of a formula, and notice where its operators do not mean what they do in arithmetic."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import patsy
from patsy.desc import Evaluator
from patsy.parse_formula import parse_formula

from emstats.errors import DataError
from emstats.formula import habits
from emstats.limits import MAX_DESIGN_COLUMNS

_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, ":": 3, "**": 4}
# By the start of the parser's own message.
_COMPLAINTS = {
    "expected a noun": "a term is missing at {at!r}",
    "expected an operator": "an operator such as + is missing before {at!r}",
    "numbers besides": "the number {at} is no term. Put arithmetic inside I(), as in I(2 * x)",
    "intercept term": "the constant 1 cannot be part of a product. Put arithmetic inside I(), as in I(1 / x)",
    "'**' requires": "outside I(), ** crosses terms and needs a positive whole number. A power is I(x**0.5)",
    "Unary minus": "a term cannot have a minus sign. Write I(-x)",
    "~ can only": "~ may stand only once. For 'not', write I(~x)",
    "comments": "# is not an operator",
}


class Doubt(NamedTuple):
    """A warning that applies unless one of the expressions in `unless_levels` turns out to have levels."""

    message: str
    unless_levels: tuple[str, ...] = ()


class Parsed(NamedTuple):
    """The expressions of the response, patsy's terms of the right-hand side, and what looks unintended."""

    response: tuple[str, ...]
    terms: list[Any]
    doubts: tuple[Doubt, ...]


def parse(text: Any, option: str, example: str) -> Parsed:
    """Read the formula that was passed as `option`."""
    if not isinstance(text, str):
        raise DataError(f"{option} must be a string such as {example!r}, not {type(text).__name__}.")
    try:
        *left, right = parse_formula(text).args
        if left and left[0].type == "~":
            raise patsy.PatsyError("~ can only")
        response = _response(left[0]) if left else ()
        if _most_terms(right) > MAX_DESIGN_COLUMNS:
            raise DataError(
                f"{option} expands to more terms than the limit of {MAX_DESIGN_COLUMNS:,} columns. "
                "Cross fewer terms."
            )
        return Parsed(response, patsy.ModelDesc.from_formula(text).rhs_termlist, tuple(_doubts(right)))
    except patsy.PatsyError as error:
        raise DataError(f"The {option} {text!r} could not be read: {_complaint(error, text)}") from None
    except RecursionError:
        raise DataError(f"{option} has too many terms to parse. Use the array constructor.") from None


def _complaint(error: patsy.PatsyError, text: str) -> str:
    found = (own for start, own in _COMPLAINTS.items() if error.message.startswith(start))
    at = error.origin.relevant_code() if error.origin else text
    complaint = next(found, "its brackets or quotes do not match").format(at=at)
    return f"{complaint}. {habits.for_syntax(text) or ''}".strip()


def _written(node: Any, outer: float = 0) -> str:
    """A part of the tree as text, in brackets if it binds less tightly than `outer`."""
    if not node.args:
        return node.token.extra
    own = _PRECEDENCE.get(node.type, 0)
    *left, right = node.args
    gap = "" if node.type in ("**", ":") or not left else " "
    text = gap.join([*(_written(part, own) for part in left), node.type, _written(right, own + 0.5)])
    return f"({text})" if own < outer else text


def _summands(node: Any) -> list[Any]:
    # Without recursion to the left, where a long sum is deep.
    found: list[Any] = []
    while node.type == "+" and len(node.args) == 2:
        found[:0], node = _summands(node.args[1]), node.args[0]
    return [node, *found]


def _response(node: Any) -> tuple[str, ...]:
    parts = _summands(node)
    codes = tuple(map(_written, parts))
    if all(part.type == "PYTHON_EXPR" for part in parts) and len(set(codes)) == len(codes):
        return codes
    if len(set(codes)) < len(codes) or any(part.type in ("ZERO", "ONE", "NUMBER") for part in parts):
        spelling = f"I({_written(node)})"
    else:
        spelling = " + ".join(f"I({_written(part)})" if part.args else _written(part) for part in parts)
    raise DataError(
        f"The response {_written(node)!r} holds arithmetic, but a formula's operators do not compute: on the "
        f"left of ~, + only lists columns. Put each calculation inside I(), as in {spelling!r}."
    )


def _most_terms(node: Any) -> int:
    """A bound on the number of terms, without making them."""
    if node.type == "+" and len(node.args) == 2:
        return sum(map(_most_terms, _summands(node)))
    if len(node.args) < 2:
        return _most_terms(node.args[0]) if node.args else 1
    left, right = map(_most_terms, node.args)
    if max(left, right) > MAX_DESIGN_COLUMNS:
        return left + right
    if node.type == "**":
        power = _written(node.args[1])
        return sum(math.comb(left, k + 1) for k in range(min(left, int(power) if power.isdigit() else 1, 20)))
    return {"-": left, "*": left + right + left * right, ":": left * right}.get(node.type, left + right)


def _terms(node: Any) -> Sequence[Any]:
    return () if node.type == "NUMBER" else Evaluator().eval(node).terms


def _doubts(node: Any) -> Iterator[Doubt]:
    for part in _summands(node):
        for child in part.args:
            yield from _doubts(child)
        if len(part.args) < 2 or part.args[1].type in ("ZERO", "ONE"):
            continue
        left, right = map(_terms, part.args)
        text, first, second = _written(part), *map(_written, part.args)
        is_square = part.type in ("*", ":") and left == right and len(left) == 1
        if is_square or (part.type == "**" and len(left) == 1):
            power = f"{_written(part.args[0], 4)}**2" if is_square else text
            yield Doubt(f"In a formula, {text} is just {left[0].name()}. For the power, write I({power}).")
        elif part.type == "-" and right and not set(left) & set(right):
            yield Doubt(
                f"In a formula, - removes terms, and {second} is not among those of {first}, so it is "
                f"ignored. For the difference, write I({_written(_summands(part.args[0])[-1])} - "
                f"{_written(part.args[1], 1.5)})."
            )
        elif part.type == "/":
            yield Doubt(
                f"In a formula, {text} is {first} and its product with {second}. For the ratio, write "
                f"I({text}); for the product, write it with a colon.",
                tuple(factor.code for term in (*left, *right) for factor in term.factors),
            )
