"""The results of a user's own EM."""

from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.errors import DataError, check_level, list_names
from emstats.inference.covariance import Covariance
from emstats.models.custom.space import Space
from emstats.records import saved
from emstats.results.base import Results
from emstats.results.estimate import Estimate, FittedModel
from emstats.results.hypotheses import normal_quantile
from emstats.results.limits import holding


@saved("custom_results", space="_space", derivatives="_derivatives")
class EMResults(Results):
    """A fitted `EMModel`. See `Results` for the attributes.

    `cov_type` is "numerical" where the default errors come from differences of the log-likelihood.
    """

    def __init__(
        self,
        model: FittedModel,
        estimate: Estimate,
        covariance: Covariance,
        space: Space,
        derivatives: list[str],
    ) -> None:
        super().__init__(model, estimate, covariance)
        # `derivatives` names those of the methods complete_score and score_variance that the user wrote.
        self._space, self._derivatives = space, derivatives
        if self.cov_type == "louis" and not derivatives:
            self.cov_type = "numerical"

    @property
    def _n_location_params(self) -> float:
        return self.k_params

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals, on the log or logit scale for a parameter with bounds, so as to stay within them.

        Parameters
        ----------
        alpha : float
            One minus the coverage.

        Returns
        -------
        pandas.DataFrame
            The lower and upper limits, in columns 0 and 1.
        """
        theta = self._space.to_theta(self.estimate.params)
        margin = normal_quantile(check_level(alpha)) * self.bse.to_numpy() / self._space.slope(theta)
        limits = [self._space.to_params(theta + sign * margin) for sign in (-1, 1)]
        return pd.DataFrame(holding(np.transpose(limits), self.estimate.params), index=self._names)

    def loglike_obs(self, data: Any = None) -> Array:
        """The terms of the log-likelihood at the estimates, from the model's method `loglikeobs`.

        Parameters
        ----------
        data : EMModel, optional
            The same model, built with held-out data. By default, the one that was fitted.

        Returns
        -------
        numpy.ndarray
        """
        model: Any = self.model if data is None else data
        if not hasattr(model, "require_method"):
            raise DataError(
                "An EMModel has no table. Pass another instance of your class, built with the new data."
            )
        if list(model.start_params.keys()) != self._names:
            raise DataError(
                f"The model passed must have the fit's parameters, in their order: {list_names(self._names)}."
            )
        if data is None and not model.defines_method("e_step"):
            raise DataError(
                "After remove_data() or loading, the fit no longer has your model. Pass an instance of it."
            )
        model.require_method("loglikeobs", "loglike_obs needs the terms of the log-likelihood")
        return np.asarray(model.loglikeobs(self.estimate.params.copy()), dtype=float)

    @property
    def _bootstrap_advice(self) -> str:
        return "Use fit(cov_type='bootstrap') instead, which needs the model's method resample."

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.cov_type == "bootstrap":
            return notes
        if not self._derivatives or self.cov_type != "louis":
            notes.append("Standard errors are numerical: they use differences of the log-likelihood.")
        elif "score_variance" not in self._derivatives:
            notes.append(
                "Standard errors are by Louis' identity, with the variance of the complete-data score "
                "found numerically, as its derivative through the E-step."
            )
        return notes
