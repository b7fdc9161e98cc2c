"""Predictions with their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, check_level, warn
from emstats.results.formats import html_block
from emstats.results.hypotheses import normal_quantile
from emstats.results.limits import holding, mean_limits
from emstats.results.predictive import Predictive
from emstats.results.quantities import Estimated, labelled


class _Predictions:
    """Shows itself as its `summary_frame`."""

    _title: str

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{self._title}, with 95% intervals\n{self.summary_frame()!r}"

    def _repr_html_(self) -> str:
        table = self.summary_frame().to_html(border=0, max_rows=20, show_dimensions="truncate")
        return html_block([table], [f"{self._title}, with 95% intervals."])


class PredictionResults(_Predictions):
    """Predicted means, with intervals for the mean and for a new observation.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series or numpy.ndarray
        The mean of each row and its delta-method standard error. `predicted` and `se` are the same.

    Examples
    --------
    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.CensoredRegression.from_formula("art ~ ment", papers, family="poisson")
    >>> found = model.fit().get_prediction({"ment": [10]})
    >>> found.conf_int().round(2).tolist(), found.conf_int(obs=True).tolist()
    ([[1.6, 1.77]], [[0.0, 5.0]])
    """

    _title = "Predicted means"

    def __init__(self, predictive: Predictive) -> None:
        self._predictive, self._mean, self._errors = predictive, predictive.mean(), predictive.errors()
        self._errors = np.where(np.isinf(self._mean), np.nan, self._errors)
        self.predicted = self.predicted_mean = predictive.rows.label(self._mean)
        self.se = self.se_mean = predictive.rows.label(self._errors)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Lower and upper limits, one row each.

        Parameters
        ----------
        obs : bool
            False for the mean: a Wald interval on the link's scale, which holds the mean and stays in
            range. Under an identity or inverse link it is on the family's own scale, such as the log.
            True for a new observation: quantiles of the fitted distribution, at the estimates.
        alpha : float
            One minus the coverage.

        Returns
        -------
        numpy.ndarray
        """
        alpha, predictive = check_level(alpha), self._predictive
        if isinstance(obs, float) and 0 < obs < 1:
            warn("ValueWarning", f"The first argument is obs, so {obs} is read as True. Write alpha={obs}.")
        if obs:
            if not predictive.has_prediction_limits:
                raise DataError("These predictions have no interval for a new observation. Use obs=False.")
            limits = np.stack([predictive.prediction_limit(q) for q in (alpha / 2, 1 - alpha / 2)], axis=1)
        elif (random := predictive.of_mean()) is not None:
            limits = holding(
                np.stack([random.quantile(q) for q in (alpha / 2, 1 - alpha / 2)], axis=1), self._mean
            )
            limits[np.isnan(self._errors)] = np.nan
        else:
            limits = mean_limits(predictive, self._mean, self._errors, normal_quantile(alpha))
        return np.asarray(predictive.rows.label(limits))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its error and the intervals, under statsmodels' column names.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
        """
        columns = {"mean": np.asarray(self.predicted), "mean_se": np.asarray(self.se)}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self.conf_int(False, alpha).T
        if self._predictive.has_prediction_limits:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self.conf_int(True, alpha).T
        return pd.DataFrame(columns, index=getattr(self.predicted, "index", None))


class PredictionBands(_Predictions):
    """Predicted probabilities, densities or quantiles, with pointwise intervals.

    Attributes
    ----------
    predicted, se : pandas.Series, pandas.DataFrame or numpy.ndarray
        What `predict` gives, and its standard error by the delta method. A quantile of counts has limits
        but no error, and nor has one that is infinite or on a point mass.

    Examples
    --------
    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.CensoredRegression.from_formula("art ~ ment", papers, family="poisson")
    >>> none = model.fit().get_prediction({"ment": [10]}, which="prob", at=0)
    >>> none.summary_frame().iloc[0].round(3).to_dict()
    {'predicted': 0.186, 'se': 0.008, 'ci_lower': 0.171, 'ci_upper': 0.202}
    """

    def __init__(self, predictive: Predictive, which: str, points: Array, at: Any) -> None:
        if not len(points):
            raise DataError("at is empty. Give one or more values.")
        self._rows, self._points = predictive.rows, points if at is None or np.ndim(at) else None
        self._title = f"Predicted {which}" + (f" at {points[0]:g}" if self._points is None else "")
        self._each = [Estimated(predictive, which, point) for point in points]
        self.predicted = labelled(predictive, [own.values for own in self._each], points, at)
        self.se = labelled(predictive, [own.errors for own in self._each], points, at)

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Lower and upper limits, which keep to the range of the quantity.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        numpy.ndarray
            Two columns, with the rows of `summary_frame`.
        """
        z = normal_quantile(check_level(alpha))
        return np.asarray(self._rows.label(np.hstack([own.limits(z) for own in self._each]))).reshape(-1, 2)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The columns predicted, se, ci_lower and ci_upper.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            If `at` was a list, each row has a line for each of its values, as the last level of the index.
        """
        index = getattr(self.predicted, "index", pd.RangeIndex(len(self.predicted)))
        if self._points is not None:
            repeated, at = index.repeat(len(self._points)), np.tile(self._points, len(index))
            levels = [repeated.get_level_values(j) for j in range(index.nlevels)]
            index = pd.MultiIndex.from_arrays([*levels, at], names=[*index.names, "at"])
        columns = {"predicted": np.ravel(self.predicted), "se": np.ravel(self.se)}
        columns["ci_lower"], columns["ci_upper"] = self.conf_int(alpha).T
        return pd.DataFrame(columns, index=index)
