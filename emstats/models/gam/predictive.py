"""The predictive distribution of an additive model."""

from dataclasses import dataclass

import numpy as np
import scipy

from emstats._typing import Array
from emstats.families.links import Link
from emstats.models.gam.assembly import AdditiveFit
from emstats.models.gam.terms import Pieces
from emstats.results.predictive import Predictive


@dataclass(frozen=True, kw_only=True)
class AdditivePredictive(Predictive):
    """Its gradient is in the coefficients of `fit`, those of the curves too. The extras count as known."""

    fit: AdditiveFit
    pieces: Pieces
    df_resid: float

    @property
    def link(self) -> Link:
        return self.families[0].link

    @np.errstate(all="ignore")
    def mean(self) -> Array:
        return self.components[0].mean()[0]

    @np.errstate(all="ignore")
    def _slope(self) -> Array:
        return np.asarray(self.components[0].mean()[1][0])

    def gradient(self) -> Array:
        # An operator, since a curve has hundreds of coefficients and only sums over the rows are needed.
        def summed(weights: Array) -> Array:
            return np.concatenate([(weights.ravel() * slope) @ matrix for matrix, _ in self.pieces])

        slope, shape = self._slope(), (len(self.fit.coefficients), len(self.rows))
        return scipy.sparse.linalg.LinearOperator(shape, summed, dtype=float).T

    def covariance(self) -> Array:
        return self.fit.factor @ self.fit.factor.T

    def errors(self) -> Array:
        return np.abs(self._slope()) * self.fit.errors(self.pieces)

    @property
    def has_prediction_limits(self) -> bool:
        return not self.families[0].has_trials

    def prediction_limit(self, q: float) -> Array:
        """Under least squares, that of the t interval, which allows for the error of the mean."""
        family, eta, _ = self.components[0]
        if not family.is_least_squares:
            return super().prediction_limit(q)
        spread = np.sqrt(self.fit.scale + self.fit.errors(self.pieces) ** 2)
        return family.link.mean(eta + scipy.special.stdtrit(self.df_resid, q) * spread)[0]
