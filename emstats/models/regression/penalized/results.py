"""The results of a penalised fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.inference.covariance import Covariance
from emstats.models.regression.base import RegressionModel
from emstats.models.regression.results import MixtureRegressionResults
from emstats.records import saved
from emstats.results.estimate import Estimate, Facts


@saved(
    "penalization",
    "penalty alpha scale dropped given standardize refit tuning tuned "
    "path_alpha path_coefficients path_llf path_k_params path_criterion",
)
@dataclass(frozen=True)
class Penalization:
    """What a penalised fit has beyond an estimate. Arrays named `path_` have one row per fit."""

    penalty: str
    alpha: Array
    # (components, columns): the b of the penalty is this times the size of a coefficient.
    scale: Array
    # Masks of the parameters that are zero, and of those taken from the first fit.
    dropped: Array
    given: Array
    standardize: bool
    refit: bool
    tuning: str
    tuned: bool
    path_alpha: Array
    path_coefficients: Array
    path_llf: Array
    path_k_params: Array
    path_criterion: Array


@saved("penalized_results", penalization="_penalization")
class PenalizedResults(MixtureRegressionResults):
    """A penalised mixture of regressions. See `MixtureRegressionResults` for the common attributes.

    A dropped coefficient is exactly 0 and has no standard error. The other standard errors do not allow
    for the terms having been selected from the same data. `llf` is the log-likelihood without the penalty,
    and `history` the objective with it.

    Attributes
    ----------
    alpha : numpy.ndarray
        The weight of the penalty in each component.
    penalty_scale : pandas.DataFrame
        Shaped like `coef`. The penalty acts on ``penalty_scale * abs(coef)``; 0 marks an exempt term.
    path : pandas.DataFrame
        One row for each alpha (largest first), component and penalised term, with the columns
        alpha, component, term, coef, llf, k_params and criterion. All components have the same
        alpha along it. If alpha was given, it holds that one fit.

    Examples
    --------
    This penalty keeps only the mentor's output (ment).

    >>> import emstats as em
    >>> papers = em.datasets.load("biochemists")
    >>> model = em.MixtureRegression.from_formula(
    ...     "art ~ phd + ment + kid5", papers, family="poisson", n_components=1
    ... )
    >>> res = model.fit_regularized(alpha=0.1)
    >>> res.params.round(3).to_dict()
    {'Intercept': 0.271, 'phd': 0.0, 'ment': 0.025, 'kid5': 0.0}
    >>> res.bse.round(3).to_dict()
    {'Intercept': 0.055, 'phd': nan, 'ment': 0.004, 'kid5': nan}
    """

    is_maximum_likelihood = False

    def __init__(
        self, model: RegressionModel, estimate: Estimate, covariance: Covariance, penalization: Penalization
    ) -> None:
        super().__init__(model, estimate, covariance)
        self._penalization = penalization

    @property
    def objective_name(self) -> str:
        return "Penalised log-likelihood"

    @property
    def natural_plot(self) -> str:
        return "path" if self.path.duplicated(["component", "term"]).any() else super().natural_plot

    @property
    def alpha(self) -> Array:
        return self._penalization.alpha.copy()

    @property
    def penalty_scale(self) -> pd.DataFrame:
        return pd.DataFrame(self._penalization.scale.T, index=self.coef.index, copy=True)

    @cached_property
    def path(self) -> pd.DataFrame:
        kept = self._penalization
        components, columns = np.nonzero(kept.scale)
        count = len(kept.path_llf)
        return pd.DataFrame(
            {
                "alpha": kept.path_alpha[:, components].ravel(),
                "component": np.tile(components, count),
                "term": np.tile(self.coef.index.to_numpy()[columns], count),
                "coef": kept.path_coefficients[:, components, columns].ravel(),
                "llf": np.repeat(kept.path_llf, len(columns)),
                "k_params": np.repeat(kept.path_k_params, len(columns)),
                "criterion": np.repeat(kept.path_criterion, len(columns)),
            }
        )

    @cached_property
    def bse(self) -> pd.Series:
        return self._series(np.sqrt(np.maximum(np.diag(self.cov_params()), 0)))

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, taking the selected terms as given.

        Returns
        -------
        pandas.DataFrame
            The rows and columns of dropped coefficients are NaN, and so are those of any scale that was
            held at its value in the initial fit.
        """
        # The stored matrix has zeros there, so that predictions and tests treat them as known.
        known = self._penalization.dropped | self._penalization.given
        return super().cov_params().mask(known[:, None] | known)

    def _cells(self, alpha: float) -> list[list[str]]:
        pairs = zip(super()._cells(alpha), self._penalization.dropped, strict=True)
        return [["0", "dropped", "", "", "", ""] if dropped else cells for cells, dropped in pairs]

    def _model_facts(self) -> Facts:
        kept = self._penalization
        return [
            *super()._model_facts(),
            ("Penalty", kept.penalty),
            ("Alpha", ", ".join(f"{alpha:.4g}" for alpha in kept.alpha[: None if np.ptp(kept.alpha) else 1])),
            ("Alpha chosen by", self.criterion_name(kept.tuning) if kept.tuned else "the caller"),
            ("Standardized", str(kept.standardize)),
        ]

    @property
    def caveats(self) -> list[str]:
        return [*super().caveats, "the terms are penalised, and the errors take any selection as given"]

    def _fit_facts(self) -> Facts:
        return [
            *super()._fit_facts(),
            ("Penalised objective", f"{self.mle_retvals['objective']:.3f}"),
            ("Coefficients dropped", str(self._penalization.dropped.sum())),
        ]

    @property
    def _bootstrap_advice(self) -> str:
        return "A penalised fit has no bootstrap: fit the kept terms with fit(cov_type='bootstrap') instead."

    def _notes(self) -> list[str]:
        kept = self._penalization
        if kept.penalty == "ridge" and not kept.refit:
            note = (
                "Sandwich standard errors, conditional on alpha. They leave out the bias of shrinkage. "
                "No. Parameters is the effective number."
            )
        else:
            source = "The selected terms were refitted without penalty. " * kept.refit
            source += "Louis" if self.cov_type == "louis" else "Sandwich"
            note = (
                f"{source} standard errors are conditional on the selection: they and the p-values "
                "ignore that the same data chose the terms."
            )
        return [note, *super()._notes()]
