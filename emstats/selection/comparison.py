"""Fits of the same rows, side by side."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from emstats.errors import DataError, warn
from emstats.results.base import Results

# What it means that two fits differ in an entry of their `likelihood_key`. Saved fits hold these keys.
_DIFFERENCES = {
    "responses": (
        "they were fitted to different rows or responses. Use the same data, with the same censoring and "
        "weights. A transformed response is another response: for a log, use family='lognormal'."
    ),
    "probability_of": (
        "one likelihood has a probability, of counts or of a point mass at zero, where the other has a "
        "density, so which is higher would depend on the response's units. Use families of one kind, with "
        "'zero' in both or in neither."
    ),
    "known_labels": "they differ in their known labels, which are part of the data. Give both the same.",
    "first_step": "they are not third steps of one fit. Pass the same fit to three_step for both.",
    "weights": "freq_weights repeat whole subjects in one, and rows within a group in the other.",
    "truncation": "their rows have different entry times or limits, which are part of the data.",
    "reml": "one is a REML fit and the other is not. Refit with reml=False.",
    "fixed_effects": "they are REML fits with different fixed effects. Refit both with reml=False.",
    "custom": "one is an EMModel, whose data and constants cannot be checked against the other's.",
}


def check_comparable(fits: Mapping[Any, Results]) -> None:
    """Refuse fits whose likelihoods are not of the same data."""
    for name, fit in fits.items():
        if not isinstance(fit, Results):
            raise DataError(f"{name!r} is a {type(fit).__name__}, not the result of an emstats fit.")
        if np.isnan(fit.llf):
            raise DataError(f"{name!r} has no likelihood, so it cannot be compared. Use its Wald tests.")
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if fit.nobs != first.nobs:
            raise DataError(
                f"{first_name!r} and {name!r} were fitted to different rows "
                f"({first.nobs:g} and {fit.nobs:g}). "
                "Drop the incomplete rows from the data first, and fit both again."
            )
        own, reference = fit.likelihood_key, first.likelihood_key
        for aspect in dict.fromkeys([*own, *reference]):
            if own.get(aspect) != reference.get(aspect):
                raise DataError(f"{first_name!r} and {name!r} cannot be compared: {_DIFFERENCES[aspect]}")


def compare(results: Mapping[Any, Results] | Sequence[Results]) -> pd.DataFrame:
    """Tabulate information criteria with their differences and weights.

    Parameters
    ----------
    results : mapping or sequence of Results
        Fits of the same response on the same rows.

    Returns
    -------
    pandas.DataFrame
        One row per fit: llf, k_params, aic, bic, each criterion's distance from the best
        (delta_aic, delta_bic), and weights proportional to exp(-delta / 2).

    Raises
    ------
    DataError
        If the fits differ in their rows or responses, or their likelihoods are of different kinds.

    References
    ----------
    Burnham and Anderson (2002), Model Selection and Multimodel Inference, 2nd edition.

    Examples
    --------
    >>> import emstats as em
    >>> geyser = em.datasets.load("faithful")
    >>> fits = {name: em.GaussianMixture(geyser, covariance=name).fit() for name in ("tied", "full")}
    >>> em.compare(fits)["delta_bic"].round().tolist()
    [3.0, 0.0]
    """
    if not isinstance(results, Collection) or not len(results):
        raise DataError("compare takes a dict or a list of fitted results, as in {'one': res1, 'two': res2}.")
    fits = dict(results) if isinstance(results, Mapping) else dict(enumerate(results))
    check_comparable(fits)
    columns = ("llf", "k_params", "aic", "bic", "converged")
    table = pd.DataFrame(
        {column: [getattr(fit, column) for fit in fits.values()] for column in columns}, list(fits)
    )
    if len({fit.sample_size for fit in fits.values()}) > 1:
        # The penalties are comparable only with one n.
        table["bic"] = -2 * table["llf"] + table["k_params"] * np.log(next(iter(fits.values())).nobs)
        warn("ValueWarning", "The fits count different groups, or rows, in their BIC. Here all count rows.")
    if not table["converged"].all():
        warn("ConvergenceWarning", f"These fits did not converge: {list(table.index[~table['converged']])}.")
    if floored := [name for name, fit in fits.items() if fit.mle_retvals.get("at_floor")]:
        warn(
            "ValueWarning",
            f"These fits are at the variance floor: {floored}. A component there is all but a point mass, so "
            "their likelihoods and criteria cannot be ranked against densities. Leave them out.",
        )
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
        evidence = np.exp(-table[f"delta_{criterion}"] / 2)
        table[f"weight_{criterion}"] = evidence / evidence.sum()
    if any(fit.model.has_sampling_weights for fit in fits.values()):
        table.columns.name = "pseudo-likelihood"
    return table.drop(columns="converged")
