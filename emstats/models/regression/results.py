"""The results of a mixture of regressions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import check_choice, checked_options
from emstats.formula.rows import Rows
from emstats.models.mixture.predictive import MixturePredictive
from emstats.models.mixture.results import MixtureResults
from emstats.models.regression.base import RegressionModel
from emstats.partitioned.outputs import lazy_on_dask
from emstats.records import saved
from emstats.results.predictive import Component
from emstats.results.quantities import QUANTITIES, refuse_idle_at


@saved("regression_results")
class MixtureRegressionResults(MixtureResults):
    """A fitted mixture of regressions. See `Results` and `MixtureResults` for the common attributes.

    Attributes
    ----------
    coef : pandas.DataFrame
        Coefficients, terms by components. A shared one is repeated, and a point mass has NaN.

    Examples
    --------
    >>> import emstats as em
    >>> tone = em.datasets.load("tone")
    >>> res = em.MixtureRegression.from_formula("tuned ~ stretchratio", tone).fit()
    >>> res.predict({"stretchratio": [2.0]}).round(1).tolist()
    [2.0]
    """

    model: RegressionModel

    @property
    def coef(self) -> pd.DataFrame:
        layout = self.model.layout
        table = np.full((len(layout.names), self.n_components), np.nan)
        for group in layout.groups:
            table[:, group.members] = self.estimate.params[group.coefficients].T
        return pd.DataFrame(table, index=layout.names)

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> MixturePredictive:
        layout, columns = self.model.layout, self.model.covariate_columns(rows)
        components = [Component(family, np.zeros(len(rows)), []) for family in layout.families]
        places: list[dict[int, Array]] = [{} for _ in components]
        for group in layout.groups:
            eta, extras = group.arguments(self._fitted[1][None], columns["design"], columns.get("offset"))
            for member, k in enumerate(group.members):
                components[k] = Component(
                    group.family, eta[0, member], [extra[0, member] for extra in extras]
                )
                places[k] = {j: np.atleast_1d(layout.indices[k][at]) for j, at in group.places.items()}
        return MixturePredictive(
            components=components,
            trials=self._trials(layout.groups[0].family, rows, trials),
            design=columns["design"],
            places=places,
            window=self.model.window(rows),
            follows_all_arguments=True,
            **self._mixing(rows),
        )

    @checked_options
    def predict(
        self,
        exog: TableLike | None = None,
        *,
        which: str = "mean",
        at: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        **given: ArrayLike,
    ) -> Labelled:
        """Predict from the covariates alone, for the population before any truncation.

        For a response with levels, the mean is the probability of each. `at` then holds levels, and
        quantiles are levels.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit. A row with a missing value gives NaN.
        which : {"mean", "components", "linear", "prob", "pdf", "survival", "cdf", "quantile"}
            The mixture's mean; each component's mean; each component's linear predictor; P(Y = at) for
            counts; the density at `at`, or on a point mass its probability; P(Y > at); P(Y <= at); or the
            quantiles at the probabilities `at`.
        at : float or sequence of float, optional
            The values or probabilities, which become the columns of the result. For "prob", by default the
            counts from 0 to the largest in the fit.
        trials : int or array_like, optional
            For the distribution of a binomial count in new rows.
        **given
            For new rows: `offset` or `exposure`, if not to be read from the model's own column;
            and for a model built from arrays, `membership` and `shared`.

        Returns
        -------
        pandas.Series, pandas.DataFrame or numpy.ndarray
        """
        if check_choice("which", which, ["mean", "components", "linear", *QUANTITIES]) not in QUANTITIES:
            refuse_idle_at(at)
        family = self.model.layout.groups[0].family
        if which == "prob" and at is None and not family.is_categorical:
            # Settled here, lest each partition of a Dask frame list counts of its own.
            at = self._points(family.is_discrete, which, at).tolist()
        return self._predict(exog, which=which, at=at, trials=trials, **given)

    @lazy_on_dask()
    def _predict(
        self, exog: TableLike | None = None, *, which: str, at: Any, trials: ArrayLike | None, **given: Any
    ) -> Labelled:
        return self._predicted(self._rows(exog, given), which, at, trials)

    def _predicted(self, rows: Rows, which: str, at: Any, trials: ArrayLike | None) -> Labelled:
        predictive = self.distribution(rows, trials=trials)
        if which == "linear":
            return rows.label(
                np.transpose([np.where(f.has_predictor, eta, np.nan) for f, eta, _ in predictive.components])
            )
        if which in QUANTITIES:
            return self._quantity(predictive, which, at)
        return rows.label(predictive.mean() if which == "mean" else predictive.component_means().T)
