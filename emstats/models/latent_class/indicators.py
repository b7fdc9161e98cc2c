"""Which family each indicator has, what its levels are, and which columns cannot be indicators."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError, check_choice, list_names, suggest
from emstats.families import Family
from emstats.families.checks import require_one_predictor
from emstats.families.registry import FAMILIES, resolve_family
from emstats.formula.data import ModelData
from emstats.formula.levels import FEW_LEVELS, plain_level, refuse_unseen
from emstats.formula.response import Response
from emstats.formula.rows import Rows
from emstats.formula.variables import Usage
from emstats.limits import MAX_LEVELS
from emstats.records import saved

_IDENTIFIER = re.compile(r"(?i:(.*[\W_])?id([\W_].*)?)|.*[a-z]I[Dd]")
# Whole numbers among which chance would give this many ties, and gives none, are labels of the rows.
_EXPECTED_TIES = 9.0


@saved("indicator", "name family levels codes")
@dataclass(frozen=True)
class Indicator:
    """One response. A categorical one has no `family`, but `levels`, which rows hold as `codes`."""

    name: str
    family: Family | None = None
    levels: tuple[Any, ...] = ()
    codes: tuple[float, ...] = ()

    @property
    def labels(self) -> list[str]:
        """The names of its parameters in one class."""
        if self.family is None:
            return [f"prob({self.name},{level})" for level in self.levels]
        return [f"{kind}({self.name})" for kind in ("mean", *self.family.extras)]

    @property
    def n_free(self) -> int:
        return len(self.labels) - (self.family is None)


class _Seen(NamedTuple):
    """Of one column, in the rows of positive weight. `pairs` are those of rows that were compared."""

    n_rows: int
    pairs: float
    has_ties: bool
    has_fractions: bool
    values: list[float]
    ends: list[float]


def _seen(rows: Rows) -> tuple[_Seen, ...]:
    assert rows.response is not None
    found, used = [], rows.weights > 0
    for column in rows.response.values if used.all() else rows.response.values[:, used]:
        distinct = pd.unique(column)
        distinct, count = distinct[~np.isnan(distinct)], int((~np.isnan(column)).sum())
        ends = [distinct.min(), distinct.max()] if count else []
        ties, fractions = len(distinct) < count, bool((distinct % 1).any())
        found.append(_Seen(count, count**2 / 2, ties, fractions, distinct[: MAX_LEVELS + 1].tolist(), ends))
    return tuple(found)


def _bare_names(terms: Sequence[str]) -> list[str]:
    """A column in C() or Q() goes by its own name, so that simulated rows can be read as new ones."""
    names = list(terms)
    for j, term in enumerate(terms):
        if re.fullmatch(r"[CQ]\(.*\)", term) and not (usage := Usage.of([term])).computed:
            column = next(iter(usage.values), term)
            names[j] = term if column in names else column
    return names


def _requested(family: Any, names: Sequence[str], terms: Sequence[str]) -> dict[str, Any]:
    """The caller's family by indicator, which is known by its term in the formula too."""
    if isinstance(family, list | tuple):
        raise DataError("family is one name for all indicators, or a dict such as {'visits': 'poisson'}.")
    if not isinstance(family, Mapping | pd.Series):
        return {} if family is None else dict.fromkeys(names, family)
    known = dict(zip([*terms, *names], [*names, *names], strict=True))
    for column in (str(key) for key, _ in family.items() if str(key) not in known):
        raise DataError(f"family names {column!r}, which is not an indicator. {suggest(column, names)}")
    return {known[str(column)]: own for column, own in family.items()}


def _family(name: str, specification: Any) -> Family | None:
    if isinstance(specification, str):
        usable = [known for known, kind in FAMILIES.items() if kind.has_predictor]
        if check_choice(f"family[{name!r}]", specification, ["categorical", *usable]) == "categorical":
            return None
    family = resolve_family(specification)
    if not family.has_predictor:
        raise DataError(f"The {family.name} family has no mean to estimate. Give {name!r} another.")
    if not family.has_plain_mean:
        raise DataError(
            f"A class reports the mean of {name!r}, which is no parameter of the {family.name} family. Use "
            f"{'family=' if family.is_categorical else 'another family, or '}'categorical'."
        )
    require_one_predictor([family], f"The indicator {name!r}")
    return family


def _refuse_identifier(name: str, seen: _Seen, is_categorical: bool) -> None:
    count = len(set(seen.values))
    if count <= FEW_LEVELS:
        return
    if is_categorical:
        if count > min(seen.n_rows / 2, MAX_LEVELS):
            raise DataError(
                f"The indicator {name!r} has {count:,}{' or more' * (count > MAX_LEVELS)} levels in "
                f"{seen.n_rows:,} rows, so it is an identifier or a measurement. Leave it out, or make it "
                "numeric and give it a family such as 'gaussian'."
            )
        return
    avoids_ties = not seen.has_ties and seen.pairs > _EXPECTED_TIES * np.ptp(seen.ends)
    if not seen.has_fractions and (avoids_ties or _IDENTIFIER.fullmatch(name)):
        evidence = "has another whole number in every row" if avoids_ties else "has whole numbers and a name"
        raise DataError(
            f"The indicator {name!r} {evidence}, as an identifier has. Leave it out. If it is a "
            f"measurement, pass family={{{name!r}: 'gaussian'}}."
        )


def _indicator(
    name: str, levels: tuple[Any, ...] | None, seen: _Seen, specification: Any, is_meant: bool
) -> Indicator:
    codes = sorted(set(seen.values))
    if not codes:
        raise DataError(f"The indicator {name!r} is missing in every row used. Leave it out.")
    own = tuple(plain_level(code) if levels is None else levels[int(code)] for code in codes)
    if len(codes) == 1:
        raise DataError(
            f"The indicator {name!r} has one level, {own[0]!r}, so it tells nothing. Leave it out."
        )
    if specification is None:
        is_coded = len(codes) <= FEW_LEVELS and not seen.has_fractions
        specification = "categorical" if levels is not None or is_coded else "gaussian"
    family = _family(name, specification)
    if family is None or not is_meant:
        _refuse_identifier(name, seen, family is None)
    if family is None:
        return Indicator(name, None, own, tuple(codes))
    if levels is not None and levels != (False, True) and not (family.has_trials and len(levels) == 2):
        raise DataError(
            f"The indicator {name!r} has the levels {list_names(map(repr, levels), 5)}, but the "
            f"{family.name} family needs numbers. Convert it, or make its family 'categorical'."
        )
    return Indicator(name, family)


def choose_indicators(data: ModelData, family: Any) -> tuple[Indicator, ...]:
    """Text, booleans, categoricals and a few whole numbers are categorical, unless `family` differs."""
    response = data.response
    if repeated := [name for name in response.names if response.names.count(name) > 1]:
        raise DataError(f"There are several indicators called {repeated[0]!r}. Rename or drop the others.")
    names = response.names if data.recipe.formula is None else _bare_names(response.names)
    requested, by_name = _requested(family, names, response.names), isinstance(family, Mapping | pd.Series)
    return tuple(
        _indicator(name, levels, seen, requested.get(name), by_name and name in requested)
        for name, levels, seen in zip(names, response.column_levels, total(data.gather(_seen)), strict=True)
    )


def indicator_columns(indicators: Sequence[Indicator], rows: Rows) -> dict[str, Array]:
    """The block columns "chosen", true for each level that a row has, and "values", of the others."""
    assert rows.response is not None
    chosen, values, used = (
        [np.empty((0, len(rows)), dtype=bool)],
        [np.empty((0, len(rows)))],
        rows.weights > 0,
    )
    for indicator, term, column, levels in zip(
        indicators, rows.response.names, rows.response.values, rows.response.column_levels, strict=True
    ):
        name, seen = indicator.name, ~np.isnan(column)
        if indicator.family is not None:
            own = Response(name, (name,), column[None, seen])
            indicator.family.read_response(own, rows.index if seen.all() else rows.index[seen], [])
            values.append(column[None])
            continue
        chosen.append(column == np.array(indicator.codes)[:, None])
        if (unseen := seen & used & ~chosen[-1].any(axis=0)).any():
            refuse_unseen(
                unseen,
                rows.index,
                name,
                column if levels is None else rows.response.columns()[term],
                indicator.levels,
            )
    return {"chosen": np.concatenate(chosen), "values": np.concatenate(values)}
