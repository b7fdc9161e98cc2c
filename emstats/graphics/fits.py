"""What several plots ask of a fit: its kind, its rows, and the distribution of one response."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.formula.data import Rows
from emstats.formula.variation import evenly
from emstats.models.mixture.results import MixtureResults
from emstats.models.tabular.results import TabularResults
from emstats.results.predictive import Predictive

_AVERAGED_ROWS = 1000


def require(results: Any, kinds: Any, plot: str, wanted: str, rows: bool = True) -> None:
    """Refuse a fit of the wrong kind, or one without the rows that the plot needs."""
    if not isinstance(results, kinds):
        raise DataError(
            f"{plot} needs {wanted}, not {type(results).__name__}. Call plot() on a fit for its own picture."
        )
    if rows:
        results.model.data.require_rows(plot)


def has_covariates(rows: Rows, roles: tuple[str, ...] = ("exog", "shared", "membership")) -> bool:
    """Whether the rows differ in these designs, or in their offset."""
    columns = [rows.matrices[role] for role in roles if role in rows.matrices]
    columns += [rows.per_row[name] for name in ("offset", "exposure") if name in rows.per_row]
    return any(np.ptp(column, axis=-1).any() for column in columns)


def posterior_of(results: TabularResults) -> Array:
    if isinstance(results, MixtureResults):
        return np.asarray(results.posterior)
    return np.ones((len(results.model.data.rows), 1))


def shares_of(results: TabularResults) -> Array:
    return results.proportions.to_numpy() if isinstance(results, MixtureResults) else np.ones(1)


@dataclass(frozen=True)
class FittedResponse:
    """One response of a fit, with its distribution in the fit's own rows."""

    results: TabularResults
    name: str
    predictive: Predictive

    @classmethod
    def of(cls, results: TabularResults, response: str | None = None) -> "FittedResponse":
        """The named response, or the first."""
        names, data = results.response_names, results.model.data
        column = 0 if response is None else names.index(check_choice("response", response, names))
        name = data.response.names[0] if data.response.form in ("Surv", "Tobit") else names[column]
        return cls(results, name, results.distribution(data.rows, column))

    @property
    def has_trials(self) -> bool:
        return np.ndim(self.predictive.known_trials) > 0

    def at(self, rows: Rows) -> Predictive:
        return self.results.distribution(rows, self.predictive.column)

    def average_tails(self, points: Array, weights: Array) -> Array:
        """The joint tails averaged over the fit's rows with these weights, as (components, 2, points)."""
        own, used = self.predictive, np.flatnonzero(weights)
        weights = weights[used]
        if len(used) > _AVERAGED_ROWS:
            # Even steps along the predictor stand for the rows far better than a random sample would.
            order = np.argsort(np.sum([c.eta[used] for c in own.components], axis=0), kind="stable")
            used, weights = used[order[evenly(weights[order], _AVERAGED_ROWS)]], np.ones(_AVERAGED_ROWS)
        sample = own.rows.take(used)
        offsets = [] if sample.offset is None else [sample.offset]
        trials = np.broadcast_to(own.known_trials, len(own.rows))[used]
        covariates = np.vstack([*sample.matrices.values(), *offsets, trials])
        _, first, same = np.unique(covariates, axis=1, return_index=True, return_inverse=True)
        weights = np.bincount(same.ravel(), weights)
        return np.array([*self.at(sample.take(first)).joint_tails(points[:, None])]) @ weights / weights.sum()
