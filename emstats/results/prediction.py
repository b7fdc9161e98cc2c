"""Predicted means with their uncertainty."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, check_level
from emstats.families.links import LINKS, Link
from emstats.formula.data import Rows
from emstats.results.hypotheses import normal_quantile


class PredictionResults:
    """Predicted means, with intervals for the mean and for a new observation.

    Attributes
    ----------
    predicted_mean, se_mean : pandas.Series or numpy.ndarray
        The mean of each row and its delta-method standard error. `predicted` and `se` are the same.
    """

    def __init__(
        self,
        rows: Rows,
        mean: Array,
        errors: Array,
        link: Link = LINKS["identity"],
        quantile: Callable[[float], Array] | None = None,
    ) -> None:
        self._rows, self._mean, self._errors, self._link, self._quantile = rows, mean, errors, link, quantile
        self.predicted = self.predicted_mean = rows.label(mean)
        self.se = self.se_mean = rows.label(errors)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Lower and upper limits, one row each.

        Parameters
        ----------
        obs : bool
            False for the mean: a Wald interval on the link's scale, so that it stays in range.
            True for a new observation: quantiles of the fitted distribution, at the estimates.
        alpha : float
            One minus the coverage.

        Returns
        -------
        numpy.ndarray
        """
        alpha = check_level(alpha)
        if obs:
            if self._quantile is None:
                raise DataError("These predictions have no interval for a new observation. Use obs=False.")
            limits = np.stack([self._quantile(alpha / 2), self._quantile(1 - alpha / 2)], axis=1)
        else:
            with np.errstate(all="ignore"):
                centre = self._link(self._mean)
                reach = normal_quantile(alpha) * self._errors / self._link.mean(centre)[1]
                limits = np.stack([self._link.mean(centre + sign * reach)[0] for sign in (-1, 1)], axis=1)
            limits = np.where(self._errors[:, None] == 0, self._mean[:, None], np.sort(limits, axis=1))
        return np.asarray(self._rows.label(limits))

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
        columns: dict[str, Any] = {"mean": np.asarray(self.predicted), "mean_se": np.asarray(self.se)}
        columns["mean_ci_lower"], columns["mean_ci_upper"] = self.conf_int(False, alpha).T
        if self._quantile is not None:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self.conf_int(True, alpha).T
        return pd.DataFrame(columns, index=getattr(self.predicted, "index", None))
