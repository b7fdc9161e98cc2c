"""Refuse options that do not go together, and responses that the families cannot have produced."""

from collections.abc import Collection, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError, warn
from emstats.families.base import Family
from emstats.families.support import SUPPORTS
from emstats.formula.censored import says_something
from emstats.formula.data import ModelData
from emstats.formula.rows import Rows
from emstats.formula.tables import refuse_rows


def check_families(families: Sequence[Family], options: Collection[str], equal_scale: bool) -> None:
    """`options` names the formula-valued and per-row options in use."""
    fitted = [family for family in families if family.has_predictor]
    if not fitted or len(families) - len(fitted) > 1:
        raise DataError(
            "family may hold 'zero' or 'cured' once, beside another family, as in ['zero', 'poisson']."
        )
    kinds = {(f.is_discrete, f.has_trials, f.is_categorical, f.has_cutpoints, f.predictors) for f in fitted}
    if len(kinds) > 1:
        raise DataError(
            f"family mixes {sorted({family.name for family in fitted})}, whose "
            "likelihoods are not of the same "
            "kind of response. Combine continuous families, or unbounded counts, or binomials."
        )
    if fitted[0].is_categorical:
        _check_categorical(fitted[0], options, len(fitted) < len(families))
    if equal_scale and (len(set(fitted)) > 1 or not fitted[0].extras or fitted[0].is_categorical):
        reason = (
            "different families"
            if len(set(fitted)) > 1
            else f"the {fitted[0].name} family, which has no scale"
        )
        raise DataError(f"equal_scale=True cannot hold for {reason}. Leave it out.")
    for family in dict.fromkeys(fitted):
        if not isinstance(family.support, tuple) and family.support not in SUPPORTS:
            warn(
                "SpecificationWarning",
                f"The {family.name} family has support={family.support!r}, which is not known, so it is "
                f"taken for any real value. Use one of {list(SUPPORTS)}, or an interval such as (0, 1).",
            )
    links = {family.link.name for family in fitted}
    if "exposure" in options and links != {"log"}:
        raise DataError(f"exposure needs the log link, not {sorted(links)}. Use offset, or link='log'.")
    if len(links) > 1 and (common := {"shared", "offset"} & set(options)):
        raise DataError(
            f"{min(common)} would mean different things under the links {sorted(links)}. Use one link."
        )


def _check_categorical(family: Family, options: Collection[str], has_mass: bool) -> None:
    if has_mass:
        raise DataError(f"A point mass is a number, and the {family.name} family has levels. Leave it out.")
    if not family.has_cutpoints and (option := {"offset", "exposure"} & set(options)):
        raise DataError(
            f"{min(option)} has no one predictor to join in the {family.name} family. Make it a covariate."
        )


def require_one_predictor(families: Sequence[Family], what: str) -> None:
    """Refuse `what` by name for a family with several predictors, or with a probability for each level."""
    for family in families:
        if family.is_categorical:
            raise DataError(
                f"{what} needs a family with one mean, and the {family.name} family has a probability for "
                "each level. Use MixtureRegression's fit, or another family."
            )
        if len(family.predictors) > 1:
            raise DataError(
                f"{what} needs a family with one linear predictor, and the {family.name} family has "
                f"{len(family.predictors)}. Use MixtureRegression's fit, or another family."
            )


def least_value(families: Sequence[Family]) -> float:
    """Where the range of the response begins."""
    least = next(family.support_set.lower for family in families if family.has_predictor)
    return min(least, 0.0) if any(family.support_set.lower == 0 for family in families) else least


def response_columns(families: Sequence[Family], rows: Rows) -> dict[str, Array]:
    """The checked response, as the first family with a predictor reads it."""
    assert rows.response is not None
    first = next(k for k, family in enumerate(families) if family.has_predictor)
    return families[first].read_response(
        rows.response, rows.index, [*families[:first], *families[first + 1 :]]
    )


class _Extremes(NamedTuple):
    """Of some rows: the ranges of the two bounds, the failures, and the weight of each kind of censoring."""

    first_row: list[Hashable]
    ends: list[tuple[float, float, float, float]]
    failures: float
    censoring: dict[str, float]


def _extremes(rows: Rows, families: Sequence[Family], least: float) -> _Extremes:
    assert rows.response is not None
    columns = response_columns(families, rows)
    used = rows.weights > 0 if rows.is_weighted else slice(None)
    lower, upper = columns["lower"][used], columns.get("upper", columns["lower"])[used]
    ends = [(lower.min(), lower.max(), upper.min(), upper.max())] if len(lower) else []
    failures = (columns["trials"][used] - lower).sum() if "trials" in columns else np.nan
    censoring = _censoring_counts(rows, least) if rows.response.form else {}
    return _Extremes(rows.index[:1].tolist(), ends, failures, censoring)


def _refuse_split_groups(rows: Rows, families: Sequence[Family]) -> None:
    """A group belongs to one component, which must be able to give all of its rows."""
    assert rows.grouping is not None and rows.response is not None
    columns, codes = response_columns(families, rows), rows.grouping.codes
    lower, upper = columns["lower"], columns.get("upper", columns["lower"])
    has_zero = any(family.atom == 0 for family in families)
    is_split = np.ones(len(rows), dtype=bool)
    for family in set(families):
        impossible = family.cannot_give(lower, upper, has_zero)
        is_split &= np.bincount(codes, impossible * rows.weights)[codes] > 0
    complaint = (
        "its group has other rows that no one component can give as well, and all rows of a group belong "
        "to one. Leave groups out, and allow for them with cov_type='cluster'."
    )
    refuse_rows(is_split, rows.index, rows.response.label, lower, complaint)


def check_response(data: ModelData, families: Sequence[Family]) -> dict[str, float]:
    """Refuse a response that is impossible or tells nothing. Returns the weight of each kind of censoring."""
    least = least_value(families)
    first_row, ends, failures, censoring = total(data.gather(_extremes, families, least))
    (least_lower, _, least_upper, _), (_, most_lower, _, most_upper) = np.min(ends, 0), np.max(ends, 0)
    name, has_offset = data.recipe.response_label, bool({"offset", "exposure"} & set(data.recipe.row_options))
    if censoring and (least_upper == np.inf or most_lower <= least):
        raise DataError(
            f"Every row of {name!r}, from row {first_row[0]!r} on, is censored on the "
            f"{'right' if least_upper == np.inf else 'left'}, so the likelihood has no maximum. "
            "Check the event flag or the limits."
        )
    if np.isnan(failures):
        constant = (
            least_lower == most_lower and least_upper == most_upper and not (most_lower > 0 and has_offset)
        )
    else:
        constant = most_lower == 0 or failures == 0
    if constant:
        value = "all successes" if failures == 0 else f"{most_lower:g} in every row"
        if censoring and most_lower != most_upper:
            value = f"between {most_lower:g} and {most_upper:g} in every row"
        raise DataError(f"The response {name!r} is constant: it is {value}. Check the data.")
    if data.n_groups and len(set(families)) > 1:
        data.gather(_refuse_split_groups, families)
    return censoring


def _censoring_counts(rows: Rows, least: float) -> dict[str, float]:
    """The weight of the rows of each kind of censoring that occurs, and of the exact ones."""
    assert rows.response is not None
    lower, upper = rows.response.values
    exact, open_above = lower == upper, upper == np.inf
    open_below = (lower <= least) & ~exact
    kinds = {
        "Uncensored": exact,
        "Right-censored": open_above & ~open_below,
        "Left-censored": open_below & ~open_above,
        "Interval-censored": ~(exact | open_above | open_below),
        "Missing responses": ~says_something(lower, upper, least),
    }
    return {
        kind: float(rows.counts[mask].sum()) for kind, mask in kinds.items() if mask.any() or mask is exact
    }
