"""A formula as a GAM reads it: s() and its kin are smooth terms, and so is te() of plain covariates."""

import ast
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from emstats.errors import DataError, silenced, warn
from emstats.formula.data import ModelData
from emstats.formula.design import Design
from emstats.formula.reading import Formulas, read_formula
from emstats.formula.smooth import GAM_CALLS, TensorCall
from emstats.formula.variables import BUILTINS, Namespace, find_function, parse_expression
from emstats.models.gam.terms import smooth_calls
from emstats.smoothers import habits


def read_additive(formulas: Formulas, data: Any, visible: Mapping[str, Any], *args: Any) -> ModelData:
    """As `read_formula`."""
    functions = formulas.usage().functions
    calls: dict[str, Any] = {name: call for name, call in GAM_CALLS.items() if name in functions}
    if "te" in functions and find_function("te", visible) is None:
        calls["te"] = TensorCall(BUILTINS["te"])
    for code in formulas.codes:
        _refuse_habits(code, calls, visible)
    read = _read(formulas, data, visible, calls, args)
    for term, call, stands_alone in smooth_calls(read.recipe.designs["exog"]):
        if call.name == "te" and not stands_alone and call.is_bare:
            warn(
                "SpecificationWarning",
                f"In {term!r}, te() is part of a larger term, so in this formula te(a, b) is only the "
                "product a:b. For a smooth surface, let every te() stand alone.",
            )
            del calls["te"]
            # The first reading has given any other warnings.
            with silenced():
                return _read(formulas, data, visible, calls, args)
    return read


def _read(
    formulas: Formulas, data: Any, visible: Any, calls: dict[str, Any], args: tuple[Any, ...]
) -> ModelData:
    read = read_formula(formulas, data, ChainMap(calls, visible), *args)
    for factor in read.recipe.factors:
        assert isinstance(factor.transforms, dict)
        for alias, transform in factor.transforms.items():
            if isinstance(transform, TensorCall):
                factor.transforms[alias] = transform.chosen
    # The learnt design has no more need of them.
    namespace = Namespace({k: v for k, v in read.recipe.namespace.items() if k not in calls})
    designs = {"exog": _with_covariate_names(read.recipe.designs["exog"])}
    return replace(read, recipe=replace(read.recipe, designs=designs, namespace=namespace))


def _with_covariate_names(design: Design) -> Design:
    """Name the columns of a surface te(a, b)[a] and te(a, b)[b], where patsy numbers them."""
    names = list(design.names)
    for term, call, stands_alone in smooth_calls(design):
        if stands_alone and call.smoother and call.smoother.width > 1:
            for j, covariate in enumerate(covariates_of(term), design.column_terms.index(term)):
                names[j] = f"{term}[{covariate}]"
    return replace(design, names=tuple(names))


def covariates_of(term: str) -> list[str]:
    """The positional arguments of a call, as they were written."""
    return [ast.unparse(node) for node in getattr(parse_expression(term), "args", [])]


def _refuse_habits(code: str, calls: Mapping[str, Any], visible: Mapping[str, Any]) -> None:
    """Go by the text, before an argument such as TRUE fails for a lesser reason."""
    for node in ast.walk(parse_expression(code)):
        if not isinstance(node, ast.Call) or not isinstance(node.func, ast.Name):
            continue
        name = node.func.id
        if name in habits.CALLS and not callable(visible.get(name)):
            raise DataError(f"{name}() is mgcv's. {habits.CALLS[name]}")
        for word in node.keywords if name in calls else ():
            habits.refuse_option(name, word.arg or "", getattr(word.value, "value", None))
            if (text := ast.unparse(word.value)).startswith("c(") and not callable(visible.get("c")):
                raise DataError(f"In {code!r}, c() is R's. Write {word.arg}={text[1:]}.")
