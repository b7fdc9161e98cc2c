"""Average effects of the table's own variables."""

import itertools
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array, Figure, Panels
from emstats.engine.blocks import total
from emstats.errors import DataError, check_choice, list_names, warn
from emstats.formula.centres import Gather, centres
from emstats.formula.levels import plain_level
from emstats.formula.rows import Rows
from emstats.formula.scenario import NoEffectError, Scenario, values_text
from emstats.results.changes import Pair, Sum, summed_changes
from emstats.results.effects import (
    Effects,
    Targets,
    no_covariates,
    rough_caution,
    with_covariance,
)

# What each of some rows counts in an average.
Weigh = Callable[[Rows], Array]

_MOST_SETTINGS = 2000


class Margins(Effects):
    """What `margins` returns. It prints as its summary.

    Attributes
    ----------
    effects : pandas.Series
        By name: ``age`` for a slope, ``sex[T.male]`` for a difference from the first level, and with ``[k]``
        after either for component k. Where `at` lists values, they are further levels of the index.
    bse, tvalues, pvalues : pandas.Series
        Standard errors by the delta method, and z tests against zero.

    Examples
    --------
    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.CensoredRegression.from_formula("art ~ fem * ment", papers, family="poisson")
    >>> found = model.fit().margins("ment", at={"fem": ["Men", "Women"]})
    >>> found.effects["ment"].round(3).to_dict()
    {'Men': 0.046, 'Women': 0.039}
    """

    @property
    def quantity(self) -> str:
        """What the effects are on."""
        return self._facts["Effect on"]

    def _place(self, key: Any) -> tuple[str, str]:
        if not isinstance(key, tuple):
            return "", key
        return key[0], values_text(dict(zip(self.effects.index.names[1:], key[1:], strict=True)))

    def plot(self, *, ax: Panels = None, alpha: float = 0.05) -> Figure:
        """Draw the effects with their intervals. See `emstats.graphics.plot_margins`.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw. By default, on a new figure.
        alpha : float
            One minus the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from emstats.graphics.margins import plot_margins

        return plot_margins(self, ax=ax, alpha=alpha)


def _numbers(scenario: Scenario, names: Sequence[str], weigh: Weigh) -> tuple[dict[str, Array], Array]:
    columns = {name: scenario.observed[name].to_numpy(float, na_value=np.nan) for name in names}
    return columns, weigh(scenario.data.rows)


def _centres(scenario: Scenario, at: str, gather: Gather, weigh: Weigh) -> dict[str, float]:
    """Of each variable that is a number, in the rows that have it."""
    names = [
        name for name in scenario.variables() if scenario.levels(name) is None and scenario.has_slope(name)
    ]
    examples = {name: scenario.observed[name].to_numpy(float, na_value=np.nan) for name in names}
    return centres(at, gather, partial(_numbers, names=names, weigh=weigh), examples)


def _settings(
    scenario: Scenario, at: Any, gather: Gather, weigh: Weigh
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The variables that `at` holds at one value, and those for which it lists values."""
    if at is None or isinstance(at, str):
        is_overall = check_choice("at", at or "overall", ["overall", "mean", "median"]) == "overall"
        return {} if is_overall else _centres(scenario, str(at), gather, weigh), {}
    if not isinstance(at, Mapping | pd.Series):
        raise DataError("at must be a dict by variable, such as {'age': [30, 50]}, or 'mean' or 'median'.")
    held, listed = {}, {}
    for name, values in at.items():
        check_choice("The key of at", name, scenario.variables())
        values = values[()] if isinstance(values, np.ndarray) else values
        if isinstance(values, str) or not isinstance(values, Iterable):
            held[name] = values
        elif not (own := list(values)) or not all(not np.ndim(v) and isinstance(v, Hashable) for v in own):
            raise DataError(f"at[{name!r}] must be one value or a list of values, not {values!r}.")
        else:
            listed[name] = list(dict.fromkeys(map(plain_level, own)))
    if (count := np.prod([float(len(own)) for own in listed.values()])) > _MOST_SETTINGS:
        raise DataError(
            f"at has {count:,.0f} combinations, past the limit of {_MOST_SETTINGS:,}. List fewer values."
        )
    return held, listed


def _outside(scenario: Scenario, roles: Collection[str]) -> str | None:
    if terms := scenario.outside_terms(roles):
        return (
            f"margins cannot follow a variable into {list_names(map(repr, terms))}, whose values are not "
            "read from the table. In the formula, name columns alone, without their table."
        )
    return None


def _names(scenario: Scenario, variables: Any, roles: Collection[str], which: str) -> list[str]:
    own = scenario.variables(roles)
    if variables is None:
        if not own:
            raise DataError(_outside(scenario, roles) or no_covariates(which))
        return own
    names = (
        list(variables) if isinstance(variables, Iterable) and not isinstance(variables, str) else [variables]
    )
    if not names:
        raise DataError(f"variables is empty. Choose from {list_names(map(repr, own))}, or leave it out.")
    for name in names:
        if isinstance(name, str) and name not in own and name in scenario.variables():
            raise DataError(
                f"{name!r} is no covariate of the {which}. Choose from {list_names(map(repr, own))}."
            )
    return list(dict.fromkeys(check_choice("variables", name, own) for name in names))


def _pairs(
    scenario: Scenario, names: Sequence[str], weights: Array, refusals: dict[str, list[str]]
) -> Iterator[Pair]:
    """Those of each variable. One that has no effect is entered in the `refusals`."""
    for name in (name for name in names if name not in refusals):
        try:
            for label, before, after, distance in scenario.changes(name):
                # A row that lacks the variable has no slope in it.
                weight = (weights * ~np.isnan(distance)).sum()
                yield Pair((name, label), before, after, np.nan_to_num(weights / distance), weight)
        except NoEffectError as error:
            refusals[name] = [str(error)]


def _sums(
    scenario: Scenario,
    names: Sequence[str],
    settings: Sequence[Mapping[str, Any]],
    targets: Targets,
    weigh: Weigh,
) -> tuple[dict[str, dict[tuple[str, int], Sum]], dict[str, list[str]]]:
    """In one piece of the rows, by variable: the sums by effect and number of setting, and any refusal."""
    found: dict[str, dict[tuple[str, int], Sum]] = {name: {} for name in names}
    refusals: dict[str, list[str]] = {}
    weights = weigh(scenario.data.rows)
    for number, values in enumerate(settings):
        current = scenario.at(values) if values else scenario
        pairs = _pairs(current, names, weights, refusals)
        for (name, label), sums in summed_changes(list(targets.values()), current.rows_in, pairs):
            found[name] |= {(label + suffix, number): own for suffix, own in zip(targets, sums, strict=True)}
    return found, refusals


def average_margins(
    scenario: Scenario,
    gather: Gather,
    variables: Any,
    at: Any,
    which: str,
    roles: Collection[str],
    targets: Targets,
    weigh: Weigh,
    facts: Mapping[str, str],
    notes: Sequence[str],
    rough_terms: Collection[str],
) -> Margins:
    """The effects on the means of `targets`, of variables of the designs `roles`. See `margins`.

    `gather` applies a function to the scenario of each piece of the rows, of which `scenario` is the base.
    """
    names, (held, listed) = _names(scenario, variables, roles, which), _settings(scenario, at, gather, weigh)
    settings = list(itertools.product(*listed.values()))
    values = [held | dict(zip(listed, setting, strict=True)) for setting in settings]
    found, refusals = total(gather(_sums, names, values, targets, weigh))
    reasons = [refusals[name][0] for name in names if name in refusals]
    if reasons and (variables is not None or len(reasons) == len(names)):
        raise DataError(reasons[0])
    names = [name for name in names if name not in refusals]
    cautions = [f"One variable is left out: {reason}" for reason in reasons]
    rough = [term for term in rough_terms if any(term in scenario.terms(name) for name in names)]
    cautions += filter(None, [*map(scenario.caution, names), _outside(scenario, roles), rough_caution(rough)])
    for message in cautions:
        warn("ValueWarning", message)

    effects = {key: effect for name in names for key, effect in found[name].items()}
    labels = dict.fromkeys(key[0] for key in effects)
    keys = [(label, *setting) for label in labels for setting in settings]
    index = pd.MultiIndex.from_tuples(keys, names=[None, *listed]) if listed else pd.Index(list(labels))
    sums = [effects[label, number] for label in labels for number in range(len(settings))]
    estimates, covariance = with_covariance(sums, targets, scenario.data.rows)
    firsts = {name: levels[0] for name in names if (levels := scenario.compared_levels(name))}
    notes = [*cautions, *notes]
    notes += [f"Differences are from the first level: {values_text(firsts)}."] * bool(firsts)
    gappy = [repr(n) for n in names if n not in {**firsts, **held, **listed} and scenario.observed[n].hasnans]
    notes += [f"Slopes are averaged over the rows that have a value: {list_names(gappy)}."] * bool(gappy)
    notes += [f"Every row is set to {values_text(held)}."] * bool(held)
    facts = {
        **facts,
        "At": at if isinstance(at, str) and at else "chosen values" if held or listed else "overall",
    }
    return Margins(pd.Series(estimates, index), covariance, "dy/dx", facts, notes)
