"""The results of a regression of a response with levels, which has a probability for each."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from emstats._typing import Array, Labelled, TableLike
from emstats.errors import DataError, check_choice, list_names
from emstats.families.categorical import Categorical
from emstats.formula.rows import Rows
from emstats.inference.covariance import delta_variance
from emstats.models.glm.cutpoints import Cutpoints
from emstats.models.mixture.predictive import MixturePredictive
from emstats.models.regression.base import RegressionModel
from emstats.models.regression.results import MixtureRegressionResults
from emstats.partitioned.outputs import lazy_on_dask
from emstats.records import saved
from emstats.results.effects import Distribution
from emstats.results.prediction import PredictionBands, PredictionResults

# The number of no level in particular.
_EVERY = -1


@saved("categorical_results")
class CategoricalResults(MixtureRegressionResults):
    """A fitted mixture of ordinal or multinomial regressions. Where a method takes `response`, it is a level.

    Attributes
    ----------
    levels : list
        The levels of the response, in order.
    fittedvalues, resid : pandas.DataFrame or numpy.ndarray
        The probability of each level, and its indicator less that.

    Examples
    --------
    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.MixtureRegression.from_formula("kid5 ~ fem", papers, family="ordinal", n_components=1)
    >>> model.fit().predict({"fem": ["Women"]}).iloc[0].round(2).to_dict()
    {0: 0.81, 1: 0.13, 2: 0.05, 3: 0.01}
    """

    @property
    def levels(self) -> list[Any]:
        return list(self.model.data.recipe.response_levels or ())

    @property
    def response_names(self) -> list[str]:
        return list(map(str, self.levels))

    @cached_property
    def _cutpoints(self) -> Cutpoints | None:
        parametrization = self.model.natural_mixture()[1]
        return parametrization if isinstance(parametrization, Cutpoints) else None

    @property
    def coef(self) -> pd.DataFrame:
        if self._cutpoints is None:
            return super().coef
        layout = self.model.layout
        inner = self._cutpoints.backward @ self.estimate.params
        table = pd.DataFrame(
            {k: inner[own[: len(layout.names)]] for k, own in enumerate(layout.indices)}, layout.names
        )
        return table.drop(layout.names[self._cutpoints.constant])

    def _covariance_of(self, positions: Array) -> Array:
        if self._cutpoints is None:
            return super()._covariance_of(positions)
        matrix = super()._covariance_of(np.arange(len(self._names)))
        return delta_variance(self._cutpoints.backward[positions], matrix)

    def level_number(self, level: Any, option: str) -> int:
        """The place of a level, given as it is or as text. A refusal names the `option` that held it."""
        if level in self.levels:
            return self.levels.index(level)
        return self.response_names.index(check_choice(option, str(level), self.response_names))

    def _column(self, response: Any) -> int:
        return _EVERY if response is None else self.level_number(response, "response")

    def distribution(self, rows: Rows, column: int = 0, trials: ArrayLike | None = None) -> MixturePredictive:
        predictive = super().distribution(rows)
        components = [
            own._replace(family=cast(Categorical, own.family).of_level(max(column, 0)))
            for own in predictive.components
        ]
        return replace(predictive, components=components)

    def _probabilities(self, rows: Rows) -> Array:
        """(rows, components, levels)."""
        each = self.distribution(rows).components
        logs = [cast(Categorical, family).log_chances(eta, extras) for family, eta, extras in each]
        return np.exp(logs).transpose(2, 0, 1)

    def _means(self, rows: Rows) -> Array:
        return np.einsum("kn,nkj->nj", self._prior(rows), self._probabilities(rows))

    def _by_component(self, rows: Rows, values: Array, levels: list[Any]) -> Labelled:
        columns = pd.MultiIndex.from_product([range(self.n_components), levels], names=["component", "level"])
        return rows.label(values.reshape(len(rows), len(columns)), cast(Any, columns))

    @np.errstate(all="ignore")
    def _predicted(self, rows: Rows, which: str, at: Any, trials: ArrayLike | None) -> Labelled:
        if which in ("mean", "prob", "pdf") and at is None:
            return rows.label(self._means(rows), self.levels)
        points = list(at) if np.ndim(at) else [at]
        if which in ("prob", "pdf"):
            values = self._means(rows)[:, [self.level_number(point, "level") for point in points]]
            return rows.label(values, points) if np.ndim(at) else rows.label(values[:, 0])
        if which == "components":
            return self._by_component(rows, self._probabilities(rows), self.levels)
        predictive = self.distribution(rows)
        if which == "linear" and self._cutpoints is None:
            odds = np.array([[eta, *others] for _, eta, others in predictive.components])
            return self._by_component(rows, odds.transpose(2, 0, 1), self.levels[1:])
        if self._cutpoints is None:
            raise DataError(
                f"which={which!r} needs ordered levels. Use family='ordinal', or predict their probabilities."
            )
        if which == "linear":
            intercepts = self._fitted[1][[own[self._cutpoints.constant] for own in self.model.layout.indices]]
            return rows.label(np.transpose([eta for _, eta, _ in predictive.components]) - intercepts)
        if which == "quantile" or at is None:
            return self._named(self._quantity(predictive, which, at))
        numbers = np.array([self.level_number(point, "level") for point in points], dtype=float)
        values = predictive.tails(numbers[:, None])[int(which == "survival")]
        return rows.label(values.T, points) if np.ndim(at) else rows.label(values[0])

    def _named(self, numbers: Labelled) -> Labelled:
        """Levels in place of their numbers, and NaN where those are."""
        codes = np.nan_to_num(np.asarray(numbers), nan=-1).astype(np.intp)
        levels = pd.Index(self.levels, tupleize_cols=False).to_numpy()
        named = pd.api.extensions.take(levels, codes.ravel(), allow_fill=True).reshape(codes.shape)
        if isinstance(numbers, pd.DataFrame):
            return pd.DataFrame(named, numbers.index, numbers.columns)
        return pd.Series(named, numbers.index, name=numbers.name) if isinstance(numbers, pd.Series) else named

    @cached_property
    @lazy_on_dask()
    def fittedvalues(self) -> Labelled:
        return self._predicted(self._rows(None, {}), "mean", None, None)

    @cached_property
    @lazy_on_dask()
    def resid(self) -> Labelled:
        rows = self._rows(None, {})
        assert rows.response is not None
        chosen = rows.response.values[0][:, None] == np.arange(len(self.levels))
        return rows.label(chosen - self._means(rows), self.levels)

    def get_prediction(
        self, exog: TableLike | None = None, *, response: Any = None, **options: Any
    ) -> PredictionResults | PredictionBands:
        """The probability of one level, with its interval.

        Parameters
        ----------
        exog : table or array_like, optional
            New rows. By default, those of the fit.
        response : object
            The level.
        **options
            `component`, and what new rows need, as for a numeric response.

        Returns
        -------
        PredictionResults
        """
        if options.get("which") == "prob":
            # The mean is the probability, and `predict` names a level by `at`.
            options["which"], response = None, options.pop("at", None) if response is None else response
        if response is None:
            raise DataError(
                f"Name the level whose probability is wanted, as in response={self.levels[-1]!r}. For "
                "all levels, use predict()."
            )
        return super().get_prediction(exog, response=response, **options)

    def _mean_targets(self, column: int) -> dict[str, Distribution]:
        if column != _EVERY:
            return super()._mean_targets(column)
        return {f"[{level}]": partial(self.distribution, column=j) for j, level in enumerate(self.levels)}

    def _as_responses(self, rows: Rows, values: Array) -> Labelled:
        drawn = self._named(rows.label(values, name=self.model.endog_names))
        if isinstance(drawn, pd.Series) and drawn.dtype.kind not in "fiub":
            return drawn.astype(pd.CategoricalDtype(self.levels, ordered=self._cutpoints is not None))
        return drawn

    def _notes(self) -> list[str]:
        if self._cutpoints is None:
            note = f"Coefficients are log-odds against the level {self.levels[0]!r}."
        else:
            note = (
                f"The levels rise as {list_names(map(repr, self.levels), 30)}. P(level j or lower) is "
                "F(cutj - x'b), so a positive coefficient favours the higher ones."
            )
        return [*super()._notes(), note]


def results_of(model: RegressionModel, *parts: Any) -> MixtureRegressionResults:
    """Results of the class that suits the model's response."""
    return (CategoricalResults if model.families[0].is_categorical else MixtureRegressionResults)(
        model, *parts
    )
