"""Fits side by side, as a table for a paper."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emstats.errors import DataError, check_count, check_flag, checked_options, list_names
from emstats.inference.parameters import Parameter
from emstats.models.tabular.model import FormulaModel
from emstats.results.base import Results
from emstats.results.formats import figure
from emstats.results.paper import ResultsTable
from emstats.selection.outcome import Selection, label_of

_STARS = (0.05, 0.01, 0.001)


def _place(parameter: Parameter) -> int:
    """Coefficients come first, then scales and variances, and then what decides the shares."""
    if parameter.label.startswith("membership."):
        return 3
    if parameter.kind == "positive" and "(" not in parameter.label:
        return 2
    return int(parameter.label.startswith(("var(", "cov(")))


def _is_share(parameter: Parameter) -> bool:
    """An EMModel's own proportions belong to no component, and are estimates like any other."""
    return parameter.kind == "proportion" and parameter.component is not None


def _estimates(fit: Results, width: int, digits: int, stars: bool) -> dict[tuple[int, str], list[list[str]]]:
    """By the place and label of a row, its estimates and then its errors, for each component."""
    parameters = fit.estimate.parameters
    owners = {own.component for own in parameters if not _is_share(own) and _place(own) < 3} - {None}
    rows: dict[tuple[int, str], list[list[str]]] = {}
    for own, value, error, p in zip(parameters, fit.params, fit.bse, fit.pvalues, strict=True):
        is_fixed = error == 0 and fit.estimate.options.constraints is not None
        # The covariances that a structure sets to zero are no estimates.
        if _is_share(own) or (value == error == 0 and (not is_fixed or own.label.startswith("cov("))):
            continue
        estimates, errors = rows.setdefault((_place(own), own.label), [[""] * width, [""] * width])
        # What components share is repeated, but not under a point mass.
        for k in (owners or range(width)) if own.component is None else [own.component]:
            assert k is not None
            estimates[k] = figure(value, digits) + "*" * sum(stars and p < level for level in _STARS)
            errors[k] = (
                "(fixed)" if is_fixed else "(none)" if np.isnan(error) else f"({figure(error, digits)})"
            )
    return rows


def _statistics(fit: Results, width: int, digits: int) -> dict[str, list[str]]:
    facts = {"Log-likelihood": f"{fit.llf:.1f}", "BIC": f"{fit.bic:.1f}"} if np.isfinite(fit.llf) else {}
    facts["N"] = f"{fit.nobs:.12g}"
    if isinstance(fit.model, FormulaModel) and fit.model.data.n_groups:
        facts["Groups"] = f"{fit.model.count_units():.12g}"
    rows = {name: [text, *[""] * (width - 1)] for name, text in facts.items()}
    shares = getattr(fit, "proportions", None)
    return rows if shares is None else {"Share": [f"{share:.{digits}f}" for share in shares], **rows}


def _notes(fits: Mapping[str, Results], widths: Mapping[str, int], stars: bool) -> list[str]:
    sources = [fit.cov_type for fit in fits.values()]
    each = ", ".join(f"{source} in {name}" for name, source in zip(fits, sources, strict=True))
    notes = [f"Standard errors in parentheses ({sources[0] if len(set(sources)) == 1 else each})."]
    if any(fit.bse.isna().any() for fit in fits.values()):
        notes.append("(none) marks an estimate that has no standard error. Its fit's summary says why.")
    if any(_place(own) == 3 for fit in fits.values() for own in fit.estimate.parameters):
        notes.append("Membership coefficients are log-odds against component 0.")
    notes += ["* p < 0.05, ** p < 0.01, *** p < 0.001."] * stars
    for name, fit in fits.items():
        shared = [own.label for own in fit.estimate.parameters if own.component is None and widths[name] > 1]
        remarks = [f"the components share {list_names(shared, 8)}"] * bool(shared) + fit.caveats
        notes += [f"In {name}, {'; '.join(remarks)}."] * bool(remarks)
    return notes


def _columns(fit: Results) -> list[str]:
    """The heading of each component."""
    if (count := getattr(fit, "n_components", None)) is None:
        return [""]
    names = [f"Component {k}" for k in range(count)] + ["Noise"] * getattr(fit.model, "noise", False)
    return names if len(names) > 1 else [""]


def _named(results: Any) -> dict[str, Results]:
    if isinstance(results, Selection):
        results = {
            f"{label_of(key[0])}, {key[1]}" if isinstance(key, tuple) else label_of(key): fit
            for key, fit in results.results.items()
        }
    results = [results] if isinstance(results, Results) else results
    if isinstance(results, str) or not isinstance(results, Collection) or not len(results):
        raise DataError("table takes a dict or a list of fitted results, as in {'one': res1, 'two': res2}.")
    pairs = (
        results.items()
        if isinstance(results, Mapping)
        else ((f"({j})", fit) for j, fit in enumerate(results, 1))
    )
    fits = {str(name): fit for name, fit in pairs}
    for name, fit in fits.items():
        if not isinstance(fit, Results):
            raise DataError(f"{name!r} is a {type(fit).__name__}, not the result of an emstats fit.")
    if len(fits) < len(results):
        raise DataError("Two fits have names that print alike. Give each its own.")
    return {name: fit.reportable() for name, fit in fits.items()}


@checked_options
def table(
    results: Mapping[Any, Results] | Sequence[Results] | Results | Selection,
    *,
    digits: int = 3,
    stars: bool = False,
) -> ResultsTable:
    """Fits side by side: a row for each term, and a column for each component of each fit.

    Standard errors stand beneath the estimates. Then come the shares, the log-likelihood, BIC and N. Unlike
    `compare`, it does not require the fits to be of the same rows.

    Parameters
    ----------
    results : dict or list of Results, one Results, or the outcome of `select_components`
        The keys of a dict head the columns. A list is numbered from (1).
    digits : int
        The decimals. A small number gets more, so as to show two significant digits.
    stars : bool
        Whether to mark p-values below 0.05, 0.01 and 0.001.

    Returns
    -------
    ResultsTable
        A DataFrame of text, which also has `as_text`, `as_html`, `as_latex` and `as_csv`.

    Examples
    --------
    >>> import emstats as em
    >>> model = em.MixtureRegression.from_formula("tuned ~ stretchratio", em.datasets.load("tone"))
    >>> em.table({"two lines": model.fit()}).loc["Share"].tolist()
    ['0.628', '0.372']
    """
    fits, digits, stars = _named(results), check_count("digits", digits, 0, 15), check_flag("stars", stars)
    columns = {name: _columns(fit) for name, fit in fits.items()}
    widths = {name: len(own) for name, own in columns.items()}
    estimates = {name: _estimates(fit, widths[name], digits, stars) for name, fit in fits.items()}
    statistics = {name: _statistics(fit, widths[name], digits) for name, fit in fits.items()}
    labels, cells = [], []
    for key in sorted(
        dict.fromkeys(key for own in estimates.values() for key in own), key=lambda key: key[0]
    ):
        pairs = [own.get(key, [[""] * widths[name]] * 2) for name, own in estimates.items()]
        labels += [key[1], ""]
        cells += [[cell for pair in pairs for cell in pair[j]] for j in (0, 1)]
    for label in ("Share", "Log-likelihood", "BIC", "N", "Groups"):
        if any(label in own for own in statistics.values()) and (
            label != "Share" or max(widths.values()) > 1
        ):
            labels.append(label)
            cells.append(
                [cell for name, own in statistics.items() for cell in own.get(label, [""] * widths[name])]
            )
    heads = [(name, column) for name, own in columns.items() for column in own]
    made = ResultsTable(cells, pd.Index(labels, dtype=object), pd.MultiIndex.from_tuples(heads), dtype=object)
    made.attrs["notes"] = _notes(fits, widths, stars)
    return made
