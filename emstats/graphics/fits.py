"""What several plots ask of a fit: its kind, its rows, and the distribution of one response."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.formula.data import Rows
from emstats.models.gam.results import GAMResults
from emstats.models.mixture.results import MixtureResults
from emstats.models.multivariate.results import GaussianMixtureResults
from emstats.models.regression.results import MixtureRegressionResults

# The fits that give each row's response a distribution.
DISTRIBUTIONS = (MixtureRegressionResults, GaussianMixtureResults, GAMResults)
_AVERAGED_ROWS = 1000


def require(results: Any, kinds: Any, plot: str, wanted: str, rows: bool = True) -> None:
    """Refuse a fit of the wrong kind, or one without the rows that the plot needs."""
    if not isinstance(results, kinds):
        raise DataError(
            f"{plot} needs {wanted}, not {type(results).__name__}. Call plot() on a fit for its own picture."
        )
    if rows:
        results.model.data.require_rows(plot)


def weights_of(rows: Rows) -> Array:
    return rows.per_row.get("freq_weights", np.ones(len(rows)))


def has_covariates(rows: Rows, roles: tuple[str, ...] = ("exog", "shared", "membership")) -> bool:
    """Whether the rows differ in these designs, or in their offset."""
    columns = [rows.matrices[role] for role in roles if role in rows.matrices]
    columns += [rows.per_row[name] for name in ("offset", "exposure") if name in rows.per_row]
    return any(np.ptp(column, axis=-1).any() for column in columns)


def posterior_of(results: Any) -> Array:
    if isinstance(results, MixtureResults):
        return np.asarray(results.posterior)
    return np.ones((len(results.model.data.rows), 1))


def shares_of(results: Any) -> Array:
    return results.proportions.to_numpy() if isinstance(results, MixtureResults) else np.ones(1)


def families_of(results: Any) -> tuple[Any, ...]:
    """The family of each component, or none for the models that are always normal."""
    return (
        (results.model.family,) if isinstance(results, GAMResults) else getattr(results.model, "families", ())
    )


def on_rows(results: Any, rows: Rows) -> Any:
    """The fit, with other rows to predict for by default."""
    other = copy.copy(results)
    other.model = results.model.with_data(replace(results.model.data, rows=rows, source=None))
    return other


def evenly(weights: Array, count: int) -> Array:
    """`count` positions at equal steps of cumulative weight."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])


@dataclass(frozen=True)
class Marginal:
    """One response of a fit: `column` is its position among several, and otherwise 0."""

    results: Any
    name: str
    column: int = 0

    @classmethod
    def of(cls, results: Any, response: str | None = None) -> "Marginal":
        """The named response, or the first."""
        several = isinstance(results, GaussianMixtureResults)
        names = list(results.model.data.response.names) if several else [results.model.endog_names]
        name = names[0] if response is None else check_choice("response", response, names)
        if not several and (found := results.model.data.response).form in ("Surv", "Tobit"):
            return cls(results, found.names[0])
        return cls(results, name, names.index(name))

    @property
    def is_count(self) -> bool:
        return any(f.support == "count" for f in families_of(self.results) if f.has_predictor)

    @property
    def has_trials(self) -> bool:
        binomial = any(family.name == "binomial" for family in families_of(self.results))
        return binomial and len(self.results.model.data.response.names) == 2

    def bounds(self, rows: Rows) -> tuple[Array, Array]:
        """Each row's lower and upper bound, which are equal unless it is censored, and NaN if missing."""
        assert rows.response is not None
        values = rows.response.values
        return values[self.column], values[1 if rows.response.form else self.column]

    def trials(self, rows: Rows) -> Array:
        assert rows.response is not None
        return rows.response.values.sum(axis=0) if self.has_trials else np.ones(len(rows))

    def tails(self, rows: Rows, y: Array) -> Array:
        """P(component, Y <= y) and P(component, Y > y), as (components, 2, ..., rows)."""
        results = self.results
        with np.errstate(all="ignore"):
            if isinstance(results, GaussianMixtureResults):
                prior = results.model._prior(results.params.to_numpy(), rows)
                scales = np.sqrt(results.covariances[:, self.column, self.column])
                pairs = [
                    scipy.special.ndtr([(y - mean) / scale, (mean - y) / scale])
                    for mean, scale in zip(self._locations(rows), scales, strict=True)
                ]
            elif isinstance(results, GAMResults):
                prior, eta = np.ones(1), self._locations(rows)[0]
                pairs = [results.model.family.tails(y, eta, results._log_extras, self.trials(rows))]
            else:
                predictive = results._predictive(rows)
                prior, trials = predictive.prior, predictive.trials
                pairs = [f.tails(y, eta, extras, trials) for f, eta, extras in predictive._components()]
        shape = np.broadcast_shapes(np.shape(y), (len(rows),))
        return np.array(
            [
                [share * np.broadcast_to(p, shape) for p in pair]
                for share, pair in zip(prior, pairs, strict=True)
            ]
        )

    def _locations(self, rows: Rows) -> Array:
        """The linear predictors, (components, rows)."""
        if isinstance(self.results, GaussianMixtureResults):
            return self.results._coefficients[:, self.column] @ rows.matrices["exog"]
        if isinstance(self.results, GAMResults):
            return np.asarray(on_rows(self.results, rows).predict(which="linear"))[None]
        return self.results._predictive(rows).eta

    def average_tails(self, points: Array, weights: Array) -> Array:
        """`tails` averaged over the fit's rows with these weights, as (components, 2, points)."""
        rows = self.results.model.data.rows
        used = np.flatnonzero(weights)
        weights = weights[used]
        if len(used) > _AVERAGED_ROWS:
            # Even steps along the predictor stand for the rows far better than a random sample would.
            order = np.argsort(self._locations(rows).sum(axis=0)[used], kind="stable")
            used, weights = used[order[evenly(weights[order], _AVERAGED_ROWS)]], np.ones(_AVERAGED_ROWS)
        sample = rows.take(used)
        offsets = [sample.per_row[name] for name in ("offset", "exposure") if name in sample.per_row]
        covariates = np.vstack([*sample.matrices.values(), *offsets, self.trials(sample)])
        _, first, same = np.unique(covariates, axis=1, return_index=True, return_inverse=True)
        weights = np.bincount(same.ravel(), weights)
        return self.tails(sample.take(first), points[:, None]) @ weights / weights.sum()
