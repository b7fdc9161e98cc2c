"""What several plots ask of a fit: its kind, its rows, and the distribution of one response."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError, check_choice
from emstats.formula.rows import Rows
from emstats.formula.tables import shown
from emstats.formula.variation import evenly
from emstats.models.latent_class.results import LatentClassResults
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.results import MixtureResults
from emstats.models.regression.categorical import CategoricalResults
from emstats.models.regression.results import MixtureRegressionResults
from emstats.models.tabular.results import TabularResults
from emstats.results.predictive import Predictive
from emstats.results.truncated import as_seen

_AVERAGED_ROWS = 1000


def require(results: Any, kinds: Any, plot: str, wanted: str, rows: bool = True) -> None:
    """Refuse a fit of the wrong kind, or one without the rows that the plot needs."""
    if not isinstance(results, kinds):
        remedy = "Call plot() on a fit for its own picture."
        if isinstance(getattr(results, "model", None), MixtureModel) and not isinstance(
            results, MixtureResults
        ):
            remedy = "For the classes, plot the fit that three_step was given."
        raise DataError(f"{plot} needs {wanted}, not {type(results).__name__}. {remedy}")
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


def group_weights(results: TabularResults, weights: Array) -> Array:
    """How often each group counts."""
    grouping = results.model.data.grouping
    assert grouping is not None
    means = np.bincount(grouping.codes, weights) / np.bincount(grouping.codes)
    sampling = results.model.data.rows.unit_values("sampling_weights")
    return (
        means
        if results.model.weights_repeat_groups
        else (1.0 if sampling is None else sampling) * (means > 0)
    )


def shares_of(results: TabularResults) -> Array:
    return results.proportions.to_numpy() if isinstance(results, MixtureResults) else np.ones(1)


def cured_components(results: TabularResults) -> list[int]:
    """Those that are a point mass at infinity."""
    families = results.model.families if isinstance(results, MixtureRegressionResults) else ()
    return [k for k, family in enumerate(families) if family.atom == np.inf]


def response_levels(results: TabularResults) -> list[Any]:
    """Those of an ordinal or multinomial response. Any other has none."""
    return results.levels if isinstance(results, CategoricalResults) else []


def refuse_levels(results: TabularResults, plot: str) -> None:
    if response_levels(results):
        raise DataError(
            f"{plot} needs a response of numbers, and {results.model.endog_names!r} has levels. Use "
            "plot_components for their probabilities against a variable, or plot_density for their shares."
        )


def weights_note(results: TabularResults) -> str:
    return "Rows count by their sampling weights." * results.model.has_sampling_weights


def component_names(results: TabularResults) -> list[str]:
    """For legends: each component's number, any known label, and its share."""
    shares, word = shares_of(results), "Class" if isinstance(results, LatentClassResults) else "Component"
    names = [f"{word} {k}" for k in range(len(shares))]
    if isinstance(results, MixtureResults):
        names[results.n_components :] = ["Noise"] * (len(shares) - results.n_components)
        for k, level in enumerate(results.model.data.recipe.known_levels):
            names[k] += f": {shown(level)}"
    for k in cured_components(results):
        names[k] = "Cured"
    return [f"{name} ({share:.0%})" for name, share in zip(names, shares, strict=True)]


def drawn_responses(results: TabularResults) -> dict[str, int]:
    """The column of each response that has a distribution to draw, which a categorical indicator has not."""
    if response_levels(results):
        return {results.model.endog_names: 0}
    if not isinstance(results, LatentClassResults):
        return {name: column for column, name in enumerate(results.response_names)}
    indicators = results.model.indicators
    columns = np.cumsum([0, *(len(each.levels) or 1 for each in indicators)]).tolist()
    return {each.name: column for each, column in zip(indicators, columns, strict=False) if each.family}


def _measure(results: LatentClassResults, response: str | None) -> str:
    """The indicator that has this name or this parameter, or the first that is not categorical."""
    indicators = results.model.indicators
    first = next((each for each in indicators if each.family), indicators[0])
    for each in [first] if response is None else indicators:
        if response in (None, each.name, *each.labels):
            if each.family:
                return each.name
            raise DataError(
                f"This plot is of an indicator that is a count or a measurement, and {each.name!r} is "
                "categorical. Use plot_profiles, or check the fit with bivariate_residuals()."
            )
    return check_choice("response", response, [each.name for each in indicators])


@dataclass(frozen=True)
class FittedResponse:
    """One response of a fit, with its distribution in the fit's own rows."""

    results: TabularResults
    name: str
    column: int
    predictive: Predictive

    @classmethod
    def of(cls, results: TabularResults, response: str | None = None) -> "FittedResponse":
        """The named response, or the first."""
        columns, data = drawn_responses(results), results.model.data
        if isinstance(results, LatentClassResults):
            response = _measure(results, response)
        if response_levels(results) and response is not None and response not in columns:
            raise DataError(f"This plot is of all the levels of {next(iter(columns))!r}. Leave response out.")
        name = next(iter(columns)) if response is None else check_choice("response", response, columns)
        label = data.response.names[0] if data.response.form in ("Surv", "Tobit") else name
        return cls(results, label, columns[name], results.distribution(data.rows, columns[name]))

    @property
    def has_trials(self) -> bool:
        return np.ndim(self.predictive.known_trials) > 0

    def at(self, rows: Rows) -> Predictive:
        return self.results.distribution(rows, self.column)

    @property
    def truncation_note(self) -> str:
        """For a plot of the distribution as it is seen."""
        if self.predictive.window is None:
            return ""
        shares = " The shares are those before truncation." * (len(self.predictive.components) > 1)
        return f"The fit is truncated as the rows are.{shares}"

    def seen(self, positions: Array) -> Predictive:
        """The distribution in some of the fit's rows, given that they passed any truncation."""
        some = as_seen(self.at(self.predictive.rows.take(positions)))
        if self.predictive.window is None:
            return some
        # A group's chance to be seen is that of all its rows, and not only of these.
        return replace(some, prior=as_seen(self.predictive).prior[:, positions])

    def in_order(self, positions: Array) -> Array:
        """Sorted so that even steps stand for the rows, which they do far better than a random sample."""
        own = self.predictive
        ends = () if own.window is None else own.window[:, positions]
        return positions[np.lexsort([*ends, np.sum([c.eta[positions] for c in own.components], axis=0)])]

    def average_tails(self, points: Array, weights: Array) -> Array:
        """The joint tails, as seen, averaged over the rows with these weights: (components, 2, points)."""
        own, used = self.predictive, np.flatnonzero(weights)
        if len(used) > _AVERAGED_ROWS:
            order = self.in_order(used)
            used, weights = order[evenly(weights[order], _AVERAGED_ROWS)], np.ones(_AVERAGED_ROWS)
        else:
            weights = weights[used]
        sample = own.rows.take(used)
        offsets = [] if sample.offset is None else [sample.offset]
        trials = np.broadcast_to(own.known_trials, len(own.rows))[used]
        truncation = [] if own.window is None else [own.window[:, used], self.seen(used).prior]
        covariates = np.vstack([*sample.matrices.values(), *offsets, trials, *truncation])
        _, first, same = np.unique(covariates, axis=1, return_index=True, return_inverse=True)
        shares = np.bincount(same.ravel(), weights) / weights.sum()
        return np.array([*self.seen(used[first]).joint_tails(points[:, None])]) @ shares
