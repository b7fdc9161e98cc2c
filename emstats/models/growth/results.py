"""The results of a growth mixture."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, check_choice, check_count, checked_options, list_names, warn
from emstats.formula.doubts import group_positions
from emstats.formula.rows import Rows
from emstats.models.glm.layout import covariate_columns
from emstats.models.growth.base import GrowthModel
from emstats.models.growth.predictive import GrowthPredictive, normals
from emstats.models.growth.structure import Structure
from emstats.models.growth.subjects import SubjectPredictive, Subjects
from emstats.models.mixed import matrices
from emstats.models.mixture.results import MixtureResults
from emstats.records import saved
from emstats.results.prediction import PredictionResults


@saved("growth_results")
class GrowthMixtureResults(MixtureResults):
    """A fitted growth mixture. See `Results` and `MixtureResults` for the common attributes.

    `fittedvalues`, `resid`, `get_prediction` and `quantile_residuals` use the covariates alone.
    `forecast`, `predict_effects` and ``predict(which="subject")`` also use a subject's own visits.

    Attributes
    ----------
    coef : pandas.DataFrame
        The coefficients, with a row for each term and a column for each class. A shared one is repeated.
    cov_re : pandas.DataFrame
        The covariance matrix of the random effects in each class: ``cov_re.loc[k]``.
    random_effects : pandas.DataFrame
        The predicted random effects, with a row for each subject of the fit. See `predict_effects`.

    Examples
    --------
    The classes of two subjects, and the reaction times expected of them on the next day.

    >>> import emstats as em
    >>> sleep = em.datasets.load("sleepstudy")
    >>> res = em.GrowthMixture.from_formula("Reaction ~ Days", sleep, groups="Subject").fit(n_starts=5)
    >>> res.group_labels.loc[[308, 309]].tolist()
    [0, 1]
    >>> res.forecast({"Subject": [308, 309], "Days": [10, 10]}).predicted_mean.round(1).tolist()
    [417.7, 240.7]
    """

    model: GrowthModel
    per_row_attributes = (*MixtureResults.per_row_attributes, "random_effects")

    @property
    def natural_plot(self) -> str:
        return "trajectories"

    @cached_property
    def _places(self) -> Structure:
        return self.model.natural_mixture()[1].reported

    @property
    def _is_scale(self) -> Array:
        positions = np.arange(len(self._names))
        return (positions >= self._places.n_coefficients) & (positions < self._places.n_params)

    @property
    def _n_location_params(self) -> float:
        structure = self.model.structure
        return self.k_params - (structure.n_params - structure.n_coefficients)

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

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> GrowthPredictive:
        (mixture, theta), params, units = self._fitted, self.estimate.params, self.model.pilot.units
        roots = matrices.square_root(mixture.components.structure.natural(theta[None]).covariances[0])
        factors, sigmas = units.scale * units.random @ roots, params[self._places.scales]
        design = covariate_columns(rows)["design"]
        doubts = ((factors.swapaxes(-1, -2) @ rows.matrices["re_formula"]) ** 2).sum(axis=1)
        return GrowthPredictive(
            components=normals(params[self._places.coefficients] @ design, doubts + sigmas[:, None] ** 2),
            design=design,
            places=[{0: at} for at in self._places.coefficients],
            doubts=doubts,
            factors=factors,
            sigmas=sigmas,
            **self._mixing(rows),
        )

    def _visits(self, visits: TableLike | None, given: dict[str, Any], what: str) -> Rows:
        if visits is None and not given:
            self.model.data.require_rows(f"Without the visits of new subjects, {what}")
        return self._rows(visits, given, with_response=True, grouped=True)

    def _subjects(self, visits: Rows, among: Array | None = None) -> Subjects:
        block = self.model.block(visits)
        return Subjects(*self._fitted, block if among is None else block.take(among))

    def _component(self, component: int | None) -> int | None:
        return (
            component if component is None else check_count("component", component, 0, self.n_components - 1)
        )

    @checked_options
    def predict_effects(
        self, exog: TableLike | None = None, *, component: int | None = None, **given: ArrayLike
    ) -> pd.DataFrame:
        """Predict each subject's random effects, which say how it departs from its class's curve.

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
            A row for each subject and a column for each random effect.
        """
        rows, terms = self._visits(exog, given, "predict_effects"), self.model.random_names
        component = self._component(component)
        if not len(rows):
            return pd.DataFrame(index=self._group_index(rows), columns=terms, dtype=float)
        subjects = self._subjects(rows)
        shares = subjects.posterior if component is None else np.eye(self.n_components)[component, :, None]
        return pd.DataFrame(
            (shares[:, None] * subjects.effects).sum(axis=0).T, self._group_index(rows), terms
        )

    @cached_property
    def random_effects(self) -> pd.DataFrame:
        self.model.data.require_rows("random_effects")
        return self.predict_effects()

    def _subject_distribution(self, rows: Rows, visits: Rows) -> SubjectPredictive:
        """Of `rows`, given the `visits` of their subjects. One that has none is any subject."""
        assert rows.grouping is not None and visits.grouping is not None
        found = np.full(len(rows.grouping), -1)
        if len(visits):
            found = group_positions(rows.grouping.labels, visits.grouping.labels, "the visits have")
        if (found < 0).any():
            names = list_names(map(repr, rows.grouping.labels[found < 0].tolist()), 5)
            warn(
                "ValueWarning",
                f"There are no complete visits of {names}, so the prediction there is from the covariates "
                "alone. Pass those of new subjects to forecast, as visits.",
            )
        marginal = self.distribution(rows)
        if (found < 0).all():
            return SubjectPredictive.of(marginal)
        places = np.where(found < 0, -1, np.cumsum(found >= 0) - 1)[rows.grouping.codes]
        return self._subjects(visits, found[found >= 0]).course(marginal, places)

    def _forecast_rows(self, exog: TableLike | None, visits: Any, given: dict[str, Any]) -> tuple[Rows, Rows]:
        """The rows to predict for and the visits, each read with those of `given` that belong to it."""
        given = {name: value for name, value in given.items() if value is not None}
        of_visits: dict[str, Any] = {n: given.pop(n) for n in ("endog", "known_labels") if n in given}
        if visits is None:
            for name in of_visits:
                raise DataError(f"{name} belongs to the visits so far, so pass visits= too.")
        elif self.model.formula is None:
            if not isinstance(visits, dict) or "endog" not in {**visits, **of_visits}:
                raise DataError(
                    "The model was built from arrays, so visits is a dict of endog, exog and groups."
                )
            of_visits |= visits
            visits = of_visits.pop("exog", None)
        elif exog is None:
            of_visits, given = of_visits | given, {}
        elif "groups" in given:
            if not (isinstance(given["groups"], str) or visits is exog):
                raise DataError(
                    "An array as groups cannot be of both exog and visits. Put the subjects in a column of "
                    "each, and pass its name."
                )
            of_visits["groups"] = given["groups"]
        known = self._visits(visits, of_visits, "forecast")
        return known if exog is None and not given else self._rows(exog, given, grouped=True), known

    @checked_options
    def forecast(
        self,
        exog: TableLike | None = None,
        visits: TableLike | None = None,
        *,
        component: int | None = None,
        **given: ArrayLike,
    ) -> PredictionResults:
        """Predict the course of particular subjects, past or future, from their visits so far.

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
            `groups`, if the tables have them in another column than the fit's, and the `known_labels` of the
            visits, which are used only if passed. For a model built from arrays: `groups` and the other
            designs of `exog`. `visits` is then a dict of the same, with "exog" and "endog".

        Returns
        -------
        PredictionResults
            The mean is the subject's own curve. Its standard error covers the uncertainty in the class, the
            random effects, the coefficients and the shares, but not that in the variances.
        """
        component = self._component(component)
        predictive = self._subject_distribution(*self._forecast_rows(exog, visits, given))
        return PredictionResults(predictive if component is None else predictive.within(component))

    @checked_options
    def predict(self, exog: TableLike | None = None, *, which: str = "mean", **given: ArrayLike) -> Labelled:
        """Predict the mean response.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"mean", "components", "subject"}
            "mean" is the mean over the classes and "components" the curve of each class, both from the
            covariates alone. "subject" is the curve of a subject of the fit, given its visits. For new
            subjects, see `forecast`.
        **given
            For new rows of a model built from arrays: `groups` and the other designs.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        if check_choice("which", which, ["mean", "components", "subject"]) == "subject":
            self.model.data.require_rows("which='subject'")
            rows = self._rows(exog, given, grouped=True)
            return rows.label(self._subject_distribution(rows, self.model.data.rows).mean())
        rows = self._rows(exog, given)
        predictive = self.distribution(rows)
        return rows.label(predictive.mean() if which == "mean" else predictive.component_means().T)
