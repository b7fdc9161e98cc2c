"""What the results of all mixtures share: shares, posteriors, entropy and the variational bound."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, UnavailableError, checked_options, list_names, warn
from emstats.formula.arrays import has_response, read_new
from emstats.formula.options import holds_option
from emstats.formula.rows import Rows
from emstats.models.mixture.block import Block, block_of
from emstats.models.mixture.classification import Classification
from emstats.models.mixture.likelihood import Mixture
from emstats.models.mixture.model import MixtureModel
from emstats.models.mixture.predictive import MixturePredictive
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.tabular.results import TabularResults
from emstats.partitioned.outputs import lazy_on_dask
from emstats.records import saved
from emstats.results.effects import Distribution
from emstats.results.estimate import Facts
from emstats.results.predictive import Predictive

# What can choose the number of components.
CRITERIA = ("aic", "bic", "sabic", "caic", "icl")


def _within(distribution: Distribution, component: int, rows: Rows) -> Predictive:
    return distribution(rows).within(component)


def _as_proportions(shares: Array) -> pd.Series:
    return pd.Series(shares / shares.sum(), name="proportion").rename_axis("component")


@saved(None, "proportions uncertainty")
class MixtureResults(TabularResults):
    """A fitted mixture. Components are numbered from 0: those of any known labels, then by falling share.

    Attributes
    ----------
    n_components : int
        The number of components, not counting a Gaussian mixture's noise.
    proportions : pandas.Series
        The mixing proportions; with `membership`, their average over the rows or groups.
    posterior : pandas.DataFrame or numpy.ndarray
        The probability of each component (columns) for each row, given its response.
    labels : pandas.Series or numpy.ndarray
        The likeliest component of each row.
    group_posterior, group_labels : pandas.DataFrame, pandas.Series
        With `groups`, the same with one row for each group.
    entropy : float
        1 less the posterior's entropy over its largest possible value: 1 is perfect separation.
    icl : float
        BIC less twice the log posterior of `labels`, as in flexmix and mclust. Lower is better.
    """

    model: MixtureModel
    _effect_kinds = ("mean", "components", "membership")

    @abstractmethod
    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> MixturePredictive:
        """See `TabularResults.distribution`."""

    def _prior(self, rows: Rows) -> Array:
        """The probability of each component before the response is seen, (components, rows)."""
        mixture, theta = self._fitted
        block = Block({}, len(rows), rows.matrices.get("membership"))
        log_prior = mixture.membership.log_prior(block, mixture.split(theta[None])[1])[0]
        return np.broadcast_to(np.exp(log_prior), (self._n_classes, len(rows)))

    def _mixing(self, rows: Rows) -> dict[str, Any]:
        """The fields of a MixturePredictive that do not depend on the kind of component."""
        membership, size = self._fitted[0].membership, len(self._names)
        return {
            "rows": rows,
            "prior": self._prior(rows),
            "mixing": np.arange(size - len(membership.parameters()), size),
            "membership": None if membership.names is None else rows.matrices["membership"],
            "covariance_of": self._covariance_of,
        }

    def _covariance_of(self, positions: Array) -> Array:
        """A scale, shape or proportion on the boundary of its range counts as known."""
        lost = self._covariance.lost
        known = np.array([lost.get(self._names[j]) == "boundary" for j in positions], dtype=bool)
        return np.where(known | known[:, None], 0.0, self._covariance.matrix[np.ix_(positions, positions)])

    def _effect_targets(self, which: str, column: int) -> tuple[list[str], dict[str, Distribution]]:
        moving = ["membership"] if self.model.membership_model.names else []
        if which == "membership":
            return moving, {f"[{k}]": partial(self._indicator, k) for k in range(self._n_classes)}
        roles = [role for role in self.model.data.recipe.designs if role in ("exog", "shared")]
        targets = self._mean_targets(column)
        if which == "mean" or self._n_classes == 1:
            return roles + moving, targets
        # Nothing moves a point mass, or the noise.
        example = self.distribution(self.model.data.rows.take(np.arange(1)), max(column, 0)).components
        return roles, {
            f"{suffix}[{k}]": partial(_within, target, k)
            for k in range(self.n_components)
            if example[k].family.has_predictor
            for suffix, target in targets.items()
        }

    def _mean_targets(self, column: int) -> dict[str, Distribution]:
        return super()._effect_targets("mean", column)[1]

    def _effect_weights(self, which: str) -> Array:
        """Shares are of groups, however many rows each has."""
        rows = self.model.data.rows
        if which != "membership" or rows.grouping is None:
            return rows.weights
        return (self.model.block(rows).unit_weights / np.bincount(rows.grouping.codes))[rows.grouping.codes]

    def _indicator(self, component: int, rows: Rows) -> MixturePredictive:
        return self.distribution(rows).indicator(component)

    def warn(self) -> None:
        super().warn()
        if self._thin_note:
            warn("ConvergenceWarning", self._thin_note)

    @property
    def n_components(self) -> int:
        return self.model.n_components

    @property
    def _n_classes(self) -> int:
        return self.model.n_classes

    @property
    def sample_size(self) -> float:
        return self.model.n_units

    @cached_property
    def _fitted(self) -> tuple[Mixture, Array]:
        """The mixture that reads rows in their own units, and the estimate in its coordinates."""
        mixture, parametrization = self.model.natural_mixture()
        return mixture, parametrization.to_theta(self.estimate.params)

    @cached_property
    def proportions(self) -> pd.Series:
        if self.model.membership_model.names is None:
            shares = self.estimate.params[self._kinds == "proportion"] if self._n_classes > 1 else np.ones(1)
        else:
            mixture, theta = self._fitted
            shares = self.model.blocks().reduce(mixture.shares, theta)
        return _as_proportions(shares)

    def _unit_posterior(self, rows: Rows) -> Array:
        mixture, theta = self._fitted
        if not len(rows):
            return np.empty((self._n_classes, 0))
        return np.concatenate(
            [own for own, _ in self.model.blocks(rows).gather(mixture.assignments, theta)], axis=1
        )

    def _posterior(self, rows: Rows) -> Array:
        posterior = self._unit_posterior(rows)
        return posterior if rows.grouping is None else posterior[:, rows.grouping.codes]

    def _group_index(self, rows: Rows) -> pd.Index:
        if rows.grouping is None:
            raise UnavailableError(
                "The model has no groups. For each row, use posterior, labels or predict_proba."
            )
        return super()._group_index(rows)

    def _likelihood_rows(self, data: TableLike | None, given: dict[str, Any]) -> Rows:
        """Known labels are part of the data, so those that new rows have count."""
        recipe = self.model.data.recipe
        column = recipe.row_options.get("known_labels") if recipe.formula else None
        if (
            column
            and data is not None
            and given.get("known_labels") is None
            and holds_option(recipe, "known_labels", data)
        ):
            given = {**given, "known_labels": column}
        return super()._likelihood_rows(data, given)

    @np.errstate(all="ignore")
    def unit_loglikes(self, rows: Rows) -> Array:
        mixture, theta = self._fitted
        values = np.hstack(self.model.blocks(rows).gather(mixture.unit_log_likelihoods, theta[None]))[0]
        # Complete rows give NaN only if no component can have them.
        return np.where(np.isnan(values), -np.inf, values)

    def _group_posterior(self, rows: Rows) -> pd.DataFrame:
        index = self._group_index(rows)
        return pd.DataFrame(self._unit_posterior(rows).T, index)

    def _group_prior(self, rows: Rows) -> pd.DataFrame:
        index, (mixture, theta) = self._group_index(rows), self._fitted
        names = mixture.membership.names
        block = block_of(rows, {}, names) if names else Block({}, 1)
        prior = np.exp(mixture.membership.log_prior(block, mixture.split(theta[None])[1])[0])
        return pd.DataFrame(np.broadcast_to(prior.T, (len(index), len(prior))), index, copy=True)

    @cached_property
    def group_posterior(self) -> pd.DataFrame:
        return self._by_group(MixtureResults._group_posterior)

    @property
    def group_labels(self) -> pd.Series:
        return self.group_posterior.idxmax(axis=1).rename("component")

    @cached_property
    @lazy_on_dask(by_group=True)
    def posterior(self) -> Labelled:
        return self.model.data.rows.label(self._posterior(self.model.data.rows).T)

    @cached_property
    @lazy_on_dask(by_group=True)
    def labels(self) -> Labelled:
        return self.model.data.rows.label(np.asarray(self.posterior).argmax(axis=1), name="component")

    @cached_property
    def uncertainty(self) -> tuple[float, float]:
        """The entropy of the posterior, and minus the log posterior of `labels`."""
        if self._n_classes == 1:
            return 0.0, 0.0
        mixture, theta = self._fitted
        return self.model.blocks().reduce(mixture.entropy, theta)

    def take_sums(self, problem: MixtureProblem) -> None:
        """Find the entropy and the shares from the fit's own problem, whose last pass may have them."""
        record = self.estimate.record
        if self._n_classes > 1 and not record.details.get("floored") and "uncertainty" not in vars(self):
            self.uncertainty = problem.entropy(record.theta)
            if self.model.membership_model.names is not None:
                self.proportions = _as_proportions(problem.shares(record.theta))

    @property
    def entropy(self) -> float:
        if self._n_classes == 1:
            return 1.0
        return float(1 - self.uncertainty[0] / (self.sample_size * np.log(self._n_classes)))

    @property
    def icl(self) -> float:
        return self.bic + 2 * self.uncertainty[1]

    @property
    def degeneracy(self) -> str | None:
        """Why this fit must not be chosen as having `n_components` components, if it must not."""
        if "unseen" in self.mle_retvals and self.n_components > 1:
            return "unseen component"
        if not self.converged:
            return "unfinished" if self.mle_retvals.get("status") == "unfinished" else "not converged"
        if self.proportions[: self.n_components].min() * self.sample_size < 1e-2:
            return "empty component"
        lost = self._covariance.lost if "_covariance" in vars(self) else {}
        mixing = [reason for name, reason in lost.items() if name.startswith(("proportion[", "membership."))]
        return "not identified" if "singular" in mixing else "thin" if "thin" in self.mle_retvals else None

    @property
    def _thin_note(self) -> str | None:
        if "thin" not in self.mle_retvals:
            return None
        found = " The search found no maximum without such a component." * (self.mle_retvals["n_starts"] > 1)
        remedy = "Use fewer components, or fewer parameters in each."
        if self.is_maximum_likelihood and "prior" not in self.mle_retvals:
            remedy += " prior='weak' keeps spreads away from zero."
        return f"{self.mle_retvals['thin']}{found} {remedy}"

    @property
    def why_degenerate(self) -> str | None:
        """What `degeneracy` leaves unsaid."""
        return self.mle_retvals.get(
            {"thin": "thin", "unseen component": "unseen"}.get(self.degeneracy or "", "")
        )

    @checked_options
    @lazy_on_dask(by_group=True)
    def predict_proba(
        self,
        exog: TableLike | None = None,
        *,
        prior: bool | None = None,
        by_group: bool = False,
        **given: ArrayLike,
    ) -> Labelled:
        """The probability of each component for each row.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit.
        prior : bool, optional
            True for the probabilities before the response is seen, and False for the posterior.
            By default the posterior, unless the new rows have no response.
        by_group : bool
            With `groups`, whether to give one row for each group. One with no complete row is left out.
        **given
            For new rows: `groups`, `offset`, `exposure` or `freq_weights` where the model had an array;
            and for a model built from arrays, `endog`, `membership` and `shared`. Their known labels
            are used only if `known_labels` is passed.

        Returns
        -------
        pandas.DataFrame or numpy.ndarray
            Rows by components.
        """
        if prior is None:
            prior = exog is not None and not has_response(self.model.data.recipe, exog, given)
        if not prior:
            rows = self._rows(exog, given, with_response=True, grouped=True)
            return self._group_posterior(rows) if by_group else rows.label(self._posterior(rows).T)
        recipe = self.model.data.recipe
        if exog is not None and recipe.formula is not None:
            rows = read_new(recipe, exog, ["membership"], ["groups"] * by_group, given)
        else:
            rows = self._rows(exog, given, grouped=by_group)
        return self._group_prior(rows) if by_group else rows.label(self._prior(rows).T.copy())

    def classification(self) -> Classification:
        """How well the likeliest components, `labels`, stand for the true ones.

        With `groups` it counts groups. Those with no response are left out.

        Returns
        -------
        Classification
            It has `table`, `average_posterior`, `errors` and `summary()`.

        References
        ----------
        Nagin (2005), Group-Based Modeling of Development, chapter 5.
        """
        mixture, theta = self._fitted
        crossed = self.model.blocks().reduce(mixture.cross_table, theta)
        return Classification(crossed, self.entropy, self._labels_note)

    @property
    def _labels_note(self) -> list[str]:
        levels = self.model.data.recipe.known_levels
        pairs = list_names((f"{k} is {level!r}" for k, level in enumerate(levels)), 30)
        return [f"Of the components, {pairs}. A row with a known label is certain to be in it."] * bool(
            levels
        )

    def elbo(self, r: ArrayLike) -> float:
        """The evidence lower bound at the estimates, so that ``llf == elbo(r) + kl(r)``.

        Parameters
        ----------
        r : array_like
            Responsibilities, shaped like `posterior`. With `groups`, they are equal within a group.

        Returns
        -------
        float

        References
        ----------
        Neal and Hinton (1998), A view of the EM algorithm that justifies incremental, sparse, and other
        variants, in Learning in Graphical Models.
        """
        return self._variational(self._fitted[0].bound, r)

    def kl(self, r: ArrayLike) -> float:
        """The Kullback-Leibler divergence of responsibilities from the posterior, where it is 0.

        Parameters
        ----------
        r : array_like
            As for `elbo`.

        Returns
        -------
        float
        """
        return self._variational(self._fitted[0].divergence, r)

    def _variational(self, function: Callable[..., float], r: ArrayLike) -> float:
        self.model.data.require_rows("The variational bound")
        rows, shares = self.model.data.rows, np.array(r, dtype=float)
        if shares.shape != (len(rows), self._n_classes):
            raise DataError(
                f"r must have the posterior's shape {(len(rows), self._n_classes)}, not {shares.shape}."
            )
        if not ((shares >= 0).all() and np.allclose(shares.sum(axis=1), 1, rtol=0, atol=1e-6)):
            raise DataError(
                "r must hold probabilities: no negative or missing entries, and rows that sum to 1."
            )
        shares = (shares / shares.sum(axis=1, keepdims=True)).T
        if (grouping := rows.grouping) is not None:
            remedy = "a group belongs to one component. Give its rows the same responsibilities."
            shares = np.array([grouping.one_per_group(row, rows.index, "r", remedy) for row in shares])
        with np.errstate(all="ignore"):
            return function(self.model.block(rows), self._fitted[1], shares)

    def _model_facts(self) -> Facts:
        rows = self.mle_retvals.get("prior")
        return super()._model_facts() + ([("Prior rows", f"{rows:g}")] if rows else [])

    @property
    def caveats(self) -> list[str]:
        doubt = self.converged and self.degeneracy
        return super().caveats + [f"the fit has the status {doubt!r}"] * bool(doubt)

    def _fit_facts(self) -> Facts:
        facts = super()._fit_facts()
        if self._n_classes == 1:
            return facts
        separation = [(self.criterion_name("icl"), f"{self.icl:.3f}"), ("Entropy", f"{self.entropy:.3f}")]
        missing = [("Missing information", f"{self._covariance.largest_missing_information:.3f}")]
        return facts[:4] + separation + missing + facts[4:]

    def _notes(self) -> list[str]:
        notes = [*super()._notes(), *self._labels_note]
        if self._n_classes > 1 and self._fitted[0].membership.names is not None:
            shares = ", ".join(f"{share:.3f}" for share in self.proportions)
            notes.append(
                f"Membership coefficients are log-odds against component 0. Average shares: {shares}."
            )
        details = self.mle_retvals
        if rows := details.get("prior"):
            notes.append(
                f"The estimates are the posterior mode under a prior of {rows:g} imaginary "
                f"row{'s' * (rows != 1)}, which the standard errors count too. The log-likelihood and the "
                "criteria leave it out."
            )
        if self._thin_note:
            notes.append(self._thin_note)
        count = details.get("n_starts", 1)
        if self._n_classes > 1 and details.get("in_doubt", count > 1 == details.get("n_best")):
            evidence = (
                "only one start reached it"
                if details["n_best"] == 1
                else "the search ended while it was still finding other maxima"
            )
            notes.append(
                f"A higher maximum than this may exist: {evidence}. "
                f"To search further, use n_starts={max(3 * count, 200)}."
            )
        return notes
