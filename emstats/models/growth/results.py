"""The results of a growth mixture."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, check_choice, check_count, checked_options, list_names, warn
from emstats.families.location_scale import Gaussian
from emstats.formula.arrays import read_new
from emstats.formula.data import Rows
from emstats.formula.doubts import group_positions
from emstats.models.growth.base import GrowthModel, fixed_design
from emstats.models.growth.predictive import GrowthPredictive, SubjectPredictive
from emstats.models.growth.structure import Structure
from emstats.models.mixed import matrices
from emstats.models.mixture.block import Block
from emstats.models.mixture.results import MixtureResults
from emstats.records import saved
from emstats.results.prediction import PredictionResults
from emstats.results.predictive import Component


@saved("growth_results")
class GrowthMixtureResults(MixtureResults):
    """A fitted growth mixture. See `Results` and `MixtureResults` for the common attributes.

    `fittedvalues`, `resid`, `get_prediction` and `quantile_residuals` go by the covariates alone. What
    uses a subject's own visits is `forecast`, `predict_effects` and ``predict(which="subject")``.

    Attributes
    ----------
    coef : pandas.DataFrame
        Coefficients, terms by classes. A shared one is repeated.
    cov_re : pandas.DataFrame
        The covariance matrix of the random effects in each class: ``cov_re.loc[k]``.
    random_effects : pandas.DataFrame
        Subjects by terms: `predict_effects` for those of the fit.
    """

    model: GrowthModel

    @property
    def natural_plot(self) -> str:
        return "trajectories"

    @cached_property
    def _places(self) -> Structure:
        return self.model.natural_mixture()[1].reported

    @property
    def _n_location_params(self) -> float:
        return self._places.n_coefficients + self.model.membership_model.n_params

    @property
    def coef(self) -> pd.DataFrame:
        return pd.DataFrame(self.estimate.params[self._places.coefficients].T, index=self.model.fixed_names)

    @property
    def cov_re(self) -> pd.DataFrame:
        terms = self.model.random_names
        index = pd.MultiIndex.from_product([range(self.n_components), terms], names=["component", "term"])
        return pd.DataFrame(
            matrices.unpack(self.estimate.params[self._places.entries]).reshape(len(index), -1), index, terms
        )

    @property
    def degeneracy(self) -> str | None:
        return super().degeneracy or (
            "below a nested model" if self.mle_retvals.get("below_nested") else None
        )

    def _rows(
        self,
        exog: TableLike | None,
        given: dict[str, Any],
        with_response: bool = False,
        grouped: bool = False,
    ) -> Rows:
        if exog is None or not with_response:
            return super()._rows(exog, given, with_response, grouped)
        # A subject's weight has no bearing on its own class.
        recipe, options = (
            self.model.data.recipe,
            ["groups"] + ["known_labels"] * (given.get("known_labels") is not None),
        )
        return read_new(recipe, exog, list(recipe.designs), options, given, with_response=True)

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> GrowthPredictive:
        (mixture, theta), params, units = self._fitted, self.estimate.params, self.model.pilot.units
        roots = matrices.square_root(mixture.components.structure.natural(theta[None]).covariances[0])
        factors, sigmas, design = (
            units.scale * units.random @ roots,
            params[self._places.scales],
            fixed_design(rows),
        )
        variances = ((factors.swapaxes(-1, -2) @ rows.matrices["re_formula"]) ** 2).sum(axis=1) + sigmas[
            :, None
        ] ** 2
        return GrowthPredictive(
            components=_normals(params[self._places.coefficients] @ design, variances),
            design=design,
            places=[{0: at} for at in self._places.coefficients],
            factors=factors,
            sigmas=sigmas,
            **self._mixing(rows),
        )

    def _given_visits(self, block: Block, theta: Array) -> tuple[Array, Array, Array]:
        """The subjects' posteriors, and the means and covariances of their effects, in the pilot's units."""
        with np.errstate(all="ignore"):
            expectation = self._fitted[0].expect(block, theta[None])
            return expectation.posterior[0], *expectation.evaluation.effects()  # type: ignore[attr-defined]

    def _visits(self, visits: TableLike | None, given: dict[str, Any]) -> Rows:
        rows = self._rows(visits, given, with_response=True, grouped=True)
        if not len(rows):
            raise DataError("No visit is complete. Give some with the response and every covariate.")
        return rows

    def _component(self, component: int | None) -> int | None:
        return (
            component if component is None else check_count("component", component, 0, self.n_components - 1)
        )

    @checked_options
    def predict_effects(
        self, exog: TableLike | None = None, *, component: int | None = None, **given: ArrayLike
    ) -> pd.DataFrame:
        """Each subject's random effects, its departure from its class's curve, given its visits.

        Parameters
        ----------
        exog : table or array_like, optional
            The visits of new subjects, with their responses. By default, those of the fit.
        component : int, optional
            Take the subjects to be in this class. By default the classes are averaged by the posterior.
        **given
            As for `predict_proba`.

        Returns
        -------
        pandas.DataFrame
            Subjects by random terms.
        """
        rows, units = self._visits(exog, given), self.model.pilot.units
        posterior, means, _ = self._given_visits(self.model.block(rows), self._fitted[1])
        own = (
            (posterior[:, None] * means).sum(axis=0)
            if self._component(component) is None
            else means[component]
        )
        return pd.DataFrame(
            (units.scale * units.random @ own).T, self._group_index(rows), self.model.random_names
        )

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        return self.predict_effects()

    def _subject_distribution(self, rows: Rows, visits: Rows) -> SubjectPredictive:
        """Of `rows`, given the `visits` of their subjects. One that has none is any subject."""
        assert rows.grouping is not None and visits.grouping is not None
        (mixture, _), parametrization = self._fitted, self.model.natural_mixture()[1]
        found = group_positions(rows.grouping.labels, visits.grouping.labels, "the visits have")
        is_seen = (found >= 0)[rows.grouping.codes]
        if not is_seen.all():
            names = list_names(map(repr, rows.grouping.labels[found < 0].tolist()), 5)
            warn(
                "ValueWarning",
                f"There are no visits of {names}, so the prediction there is from the covariates alone. Pass "
                "those of new subjects to forecast, as visits.",
            )
        subjects, places = np.unique(np.maximum(found, 0)[rows.grouping.codes], return_inverse=True)
        block, units, x = self.model.block(visits).take(subjects), self.model.pilot.units, fixed_design(rows)
        z = units.scale * units.random.T @ rows.matrices["re_formula"]
        unseen = Block({}, len(rows), rows.matrices.get("membership"))
        of_params = self._covariance_of(np.arange(len(self._names)))

        def at(params: Array) -> SubjectPredictive:
            theta = parametrization.nearest_theta(params)
            posterior, means, spreads = self._given_visits(block, theta)
            prior = np.exp(mixture.membership.log_prior(unseen, mixture.split(theta[None])[1])[0])
            covariances = mixture.components.structure.natural(theta[None]).covariances[0]
            spreads = np.where(is_seen, spreads[..., places], covariances[..., None])
            doubts = np.maximum(np.einsum("in,kijn,jn->kn", z, spreads, z), 0)
            curves = params[self._places.coefficients] @ x + is_seen * (means[..., places] * z).sum(axis=1)
            return SubjectPredictive(
                rows=rows,
                components=_normals(curves, doubts + params[self._places.scales, None] ** 2),
                prior=np.where(is_seen, posterior[:, places], prior),
                doubts=doubts,
                params=params,
                of_params=of_params,
                at=at,
            )

        return at(self.estimate.params)

    @checked_options
    def forecast(
        self,
        exog: TableLike | None = None,
        visits: TableLike | None = None,
        *,
        component: int | None = None,
        **given: ArrayLike,
    ) -> PredictionResults:
        """The course of particular subjects, past or future, given their visits so far.

        Parameters
        ----------
        exog : table or array_like, optional
            The rows to predict for, each with its subject. By default, the visits.
        visits : table, optional
            The visits so far, with their responses, such as those of new subjects. By default, those of the
            fit. A subject with none is predicted from its covariates alone, with a warning.
        component : int, optional
            Take the subjects to be in this class. By default the classes are averaged by the posterior.
        **given
            For a model built from arrays: `groups` and the other designs of `exog`. `visits` is then a
            dict of the same, with "exog" and "endog".

        Returns
        -------
        PredictionResults
            The mean is the subject's own curve. Its error covers the class, the effects and the estimates.
        """
        arrays: dict[str, Any] = {}
        if self.model.formula is None and visits is not None:
            if not isinstance(visits, dict):
                raise DataError(
                    "The model was built from arrays, so visits is a dict of endog, exog and groups."
                )
            arrays = dict(visits)
            visits = arrays.pop("exog", None)
        known = self._visits(visits, arrays)
        rows = known if exog is None and not given else self._rows(exog, given, grouped=True)
        predictive, component = self._subject_distribution(rows, known), self._component(component)
        return PredictionResults(predictive if component is None else predictive.within(component))

    @checked_options
    def predict(self, exog: TableLike | None = None, *, which: str = "mean", **given: ArrayLike) -> Labelled:
        """Predict the mean response.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"mean", "components", "subject"}
            From the covariates alone: the mixture's mean, or each class's curve. Or the own curve of a
            subject of the fit, given its visits there; for new subjects, see `forecast`.
        **given
            For new rows of a model built from arrays: `groups` and the other designs.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        if check_choice("which", which, ["mean", "components", "subject"]) == "subject":
            rows = self._rows(exog, given, grouped=True)
            return rows.label(self._subject_distribution(rows, self._visits(None, {})).mean())
        rows = self._rows(exog, given)
        predictive = self.distribution(rows)
        return rows.label(predictive.mean() if which == "mean" else predictive.component_means().T)

    def _effect_targets(self, which: str, column: int) -> tuple[list[str], dict[str, Any]]:
        roles, targets = super()._effect_targets(which, column)
        return [role for role in roles if role != "re_formula"], targets


def _normals(means: Array, variances: Array) -> list[Component]:
    return [
        Component(Gaussian(), mean, [np.log(own) / 2]) for mean, own in zip(means, variances, strict=True)
    ]
