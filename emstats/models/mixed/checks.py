"""What a mixed model asks of its formula, its groups and its response."""

from dataclasses import replace
from typing import Any

import numpy as np

from emstats.errors import DataError, warn
from emstats.formula.data import ModelData
from emstats.formula.reading import Formulas
from emstats.limits import MAX_PARAMETERS

# The M-step solves for the square of this many numbers.
_MAX_RANDOM_TERMS = 30


def refuse_bars(formulas: Formulas, grouped_by: Any) -> None:
    for code in (
        factor.code for terms in formulas.terms.values() for term in terms for factor in term.factors
    ):
        _, bar, right = code.rpartition("|")
        if bar and (grouped_by is None or (isinstance(grouped_by, str) and grouped_by == right.strip())):
            raise DataError(
                f"{code!r} is lme4's notation. Write (x | g) as the options groups='g', re_formula='~ x'."
            )


def unless_default(re_formula: Any) -> Any:
    """A constructor's random design, for which "~ 1" is as good as none."""
    return None if isinstance(re_formula, str) and re_formula.strip("~ ") == "1" else re_formula


def with_random_design(data: ModelData) -> ModelData:
    """The data with a random intercept if they have no random terms."""
    if "re_formula" in data.recipe.designs:
        return data
    designs = {
        **data.recipe.designs,
        "re_formula": replace(data.recipe.designs["exog"], names=("Intercept",)),
    }
    columns = {**data.rows.matrices, "re_formula": np.ones((1, len(data.rows)))}
    return replace(
        data, recipe=replace(data.recipe, designs=designs), rows=replace(data.rows, matrices=columns)
    )


def check_data(data: ModelData, model: str) -> None:
    """Refuse what the class called `model` cannot fit."""
    response, grouping, q = data.response, data.grouping, len(data.recipe.designs["re_formula"].names)
    if grouping is None:
        raise DataError(f"{model} needs groups=: a column name, or the group of each row.")
    if len(grouping) < 2:
        raise DataError("groups has a single group in the rows used. A variance needs at least two.")
    if response.form is not None or len(response.names) > 1:
        raise DataError(
            f"{model} takes one uncensored response, not {response.label!r}. A sum is written I(a + b)."
        )
    response.check_levels(2)
    if np.ptp(response.values) == 0:
        raise DataError(f"The response {response.label!r} is constant. Check the data.")
    if response.is_binary:
        warn(
            "SpecificationWarning",
            f"The response {response.label!r} is yes or no, and {model} takes it for Gaussian. "
            "For probabilities, use MixtureRegression with family='binomial' and groups=.",
        )
    if not 0 < q <= _MAX_RANDOM_TERMS:
        raise DataError(
            f"re_formula has {q} columns, but needs from 1 to {_MAX_RANDOM_TERMS}. It lists the terms "
            "that vary between groups, as in '~ 1' or '~ x', and not the groups themselves."
        )
    if (p := len(data.recipe.designs["exog"].names)) > min(data.nobs - 2, MAX_PARAMETERS):
        raise DataError(
            f"The formula has {p:,} columns, too many for {data.nobs:,} rows or past the limit of "
            f"{MAX_PARAMETERS:,}. Use fewer terms."
        )
