"""Refuse options that do not go together, and responses that the families cannot have produced."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError
from emstats.families import Family
from emstats.families.registry import resolve_family
from emstats.formula.data import Rows
from emstats.formula.response import Response
from emstats.formula.tables import refuse_rows
from emstats.models.mixture.block import Block


def read_families(family: Any, link: Any, count: int) -> tuple[Family, ...]:
    """One Family per component, from one `family` and `link` for all or a list of either."""
    listed = {"family": family, "link": link}
    for option, value in listed.items():
        listed[option] = value if isinstance(value, list | tuple) else [value] * count
        if len(listed[option]) != count:
            raise DataError(
                f"{option} lists {len(value)} entries, but n_components={count}. Make them agree."
            )
    return tuple(resolve_family(*pair) for pair in zip(listed["family"], listed["link"], strict=True))


def check_families(families: Sequence[Family], options: Collection[str], equal_scale: bool) -> None:
    """`options` names the formula-valued and per-row options in use."""
    fitted = [family for family in families if family.has_predictor]
    if not fitted or len(families) - len(fitted) > 1:
        raise DataError("family may hold 'zero' once, beside another family, as in ['zero', 'poisson'].")
    if len({(family.support == "count", family.name == "binomial") for family in fitted}) > 1:
        raise DataError(
            f"family mixes {sorted({family.name for family in fitted})}, whose "
            "likelihoods are not of the same "
            "kind of response. Combine continuous families, or unbounded counts, or binomials."
        )
    if equal_scale and (len(set(fitted)) > 1 or not fitted[0].extras):
        reason = (
            "different families"
            if len(set(fitted)) > 1
            else f"the {fitted[0].name} family, which has no scale"
        )
        raise DataError(f"equal_scale=True cannot hold for {reason}. Leave it out.")
    links = {family.link.name for family in fitted}
    if "exposure" in options and links != {"log"}:
        raise DataError(f"exposure needs the log link, not {sorted(links)}. Use offset, or link='log'.")
    if len(links) > 1 and (common := {"shared", "offset"} & set(options)):
        raise DataError(
            f"{min(common)} would mean different things under the links {sorted(links)}. Use one link."
        )


def response_columns(families: Sequence[Family], rows: Rows) -> dict[str, Array]:
    """The checked block columns "lower", and "upper" or "trials" where there are such."""
    response = rows.response
    assert response is not None
    fitted = [family for family in families if family.has_predictor]
    if fitted[0].name == "binomial":
        return _binomial_columns(response, rows)
    if response.form is None and len(response.names) > 1:
        raise DataError(
            f"The response {response.label!r} has {len(response.names)} columns. Successes and failures need "
            "family='binomial', several responses need GaussianMixture, and a sum is written I(a + b)."
        )
    if response.levels is not None and response.levels != (False, True) and fitted[0].name != "gaussian":
        raise DataError(
            f"The response {response.label!r} has the levels {response.levels}: use family='binomial'."
        )
    lower, upper = response.values[0], response.values[-1]
    supports, has_zero = {family.support for family in fitted}, len(fitted) < len(families)
    ends = zip(response.names, response.values, strict=False) if response.form == "Interval" else None
    for name, values in ends or [(response.names[0], np.where(np.isfinite(lower), lower, upper))]:
        finite = np.isfinite(values)
        if supports == {"count"}:
            remedy = (
                f"the {fitted[0].name} family needs counts: whole numbers, not negative. "
                "Mend it, or change family."
            )
            refuse_rows(
                finite & ((values < 0) | (values != np.floor(values))), rows.index, name, values, remedy
            )
        elif supports == {"positive"}:
            # An interval may begin at 0, and a point mass may explain one that ends there.
            zero_is_fine = has_zero | ((response.form == "Interval") & (upper > 0))
            remedy = f"the {fitted[0].name} family needs positive values. Mend it, or change family."
            refuse_rows(
                finite & ((values < 0) | ((values == 0) & ~zero_is_fine)), rows.index, name, values, remedy
            )
    return {"lower": lower, "upper": upper} if response.form and (lower != upper).any() else {"lower": lower}


def _binomial_columns(response: Response, rows: Rows) -> dict[str, Array]:
    if response.form is not None:
        raise DataError("The binomial family cannot be censored. Use 'poisson' or 'negative_binomial'.")
    if len(response.names) > 2:
        raise DataError(f"A binomial response is 0/1 or 'successes + failures', not {response.label!r}.")
    if len(response.names) == 1:
        y = response.values[0]
        remedy = (
            "a binomial response must be 0 or 1. For counts or proportions write 'successes + failures ~ x'."
        )
        refuse_rows((y != 0) & (y != 1), rows.index, response.names[0], y, remedy)
        return {"lower": y}
    for name, values in zip(response.names, response.values, strict=True):
        remedy = "successes and failures are counts: whole numbers, not negative. Mend it."
        refuse_rows((values < 0) | (values != np.floor(values)), rows.index, name, values, remedy)
    return {"lower": response.values[0], "trials": response.values.sum(axis=0)}


class ResponseSurvey(NamedTuple):
    """The ranges of a checked response over some rows, and the weight of each kind of censoring."""

    first_row: list[Any]
    ends: list[tuple[float, float, float, float]]
    failures: float
    censoring: dict[str, float]


def survey_response(rows: Rows, families: Sequence[Family]) -> ResponseSurvey:
    """Check the response of some rows. The surveys of several add up."""
    assert rows.response is not None
    columns = response_columns(families, rows)
    used = rows.per_row["freq_weights"] > 0 if "freq_weights" in rows.per_row else slice(None)
    lower, upper = columns["lower"][used], columns.get("upper", columns["lower"])[used]
    ends = [(lower.min(), lower.max(), upper.min(), upper.max())] if len(lower) else []
    failures = (columns["trials"][used] - lower).sum() if "trials" in columns else np.nan
    support = next(family.support for family in families if family.has_predictor)
    censoring = _censoring_counts(rows, support) if rows.response.form else {}
    return ResponseSurvey(rows.index[:1].tolist(), ends, failures, censoring)


def check_informative(survey: ResponseSurvey, name: str, support: str, has_offset: bool) -> None:
    """Refuse a response from which nothing can be estimated."""
    (least_lower, _, least_upper, _), (_, most_lower, _, most_upper) = (
        np.min(survey.ends, 0),
        np.max(survey.ends, 0),
    )
    open_below = most_lower == -np.inf if support == "real" else most_lower <= 0
    if survey.censoring and (least_upper == np.inf or open_below):
        raise DataError(
            f"Every row of {name!r}, from row {survey.first_row[0]!r} on, is censored on the "
            f"{'right' if least_upper == np.inf else 'left'}, so the likelihood has no maximum. "
            "Check the event flag or the limits."
        )
    if np.isnan(survey.failures):
        constant = (
            least_lower == most_lower and least_upper == most_upper and not (most_lower > 0 and has_offset)
        )
    else:
        constant = most_lower == 0 or survey.failures == 0
    if constant:
        value = "all successes" if survey.failures == 0 else f"{most_lower:g} in every row"
        raise DataError(f"The response {name!r} is constant: it is {value}. Check the data.")


def most_trials(block: Block) -> float:
    """The largest number of binomial trials in one unit."""
    return float(block.to_units(block.columns.get("trials", np.ones(block.n_rows))).max(initial=0))


def _censoring_counts(rows: Rows, support: str) -> dict[str, float]:
    """The weight of the rows of each kind of censoring that occurs, and of the exact ones."""
    assert rows.response is not None
    lower, upper = rows.response.values
    exact, open_above = lower == upper, upper == np.inf
    open_below = (lower == -np.inf if support == "real" else lower <= 0) & ~exact
    kinds = {
        "Uncensored": exact,
        "Right-censored": open_above & ~open_below,
        "Left-censored": open_below & ~open_above,
        "Interval-censored": ~(exact | open_above | open_below),
        "Missing responses": open_below & open_above,
    }
    weights = rows.per_row.get("freq_weights", np.ones(len(rows)))
    return {kind: float(weights[mask].sum()) for kind, mask in kinds.items() if mask.any() or mask is exact}
