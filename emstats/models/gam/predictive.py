"""The predictive distribution of an additive model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from emstats._typing import Array
from emstats.models.gam.assembly import AdditiveFit
from emstats.models.gam.terms import Pieces
from emstats.results.predictive import Predictive


@dataclass(frozen=True, kw_only=True)
class AdditivePredictive(Predictive):
    """Its gradient is in the coefficients of `fit`, those of the curves too, and then the log extras.

    `df_resid` is None for a regression, whose interval for a new observation is that of any other.
    """

    fit: AdditiveFit
    pieces: Pieces
    df_resid: float | None

    @np.errstate(all="ignore")
    def _derivatives(self) -> Array:
        """Of the mean in the predictor and each extra, (1 + extras, rows)."""
        return np.array([np.broadcast_to(part, len(self.rows)) for part in self.components[0].mean()[1]])

    def gradient(self) -> Array:
        # An operator, since a curve has hundreds of coefficients and only sums over the rows are needed.
        def summed(weights: Array) -> Array:
            slope, *extras = derivatives * weights.ravel()
            return np.concatenate([*(slope @ matrix for matrix, _ in self.pieces), list(map(np.sum, extras))])

        derivatives, shape = self._derivatives(), (len(self.fit.factor), len(self.rows))
        return scipy.sparse.linalg.LinearOperator(shape, summed, dtype=float).T

    def covariance(self) -> Array:
        return self.fit.factor @ self.fit.factor.T

    @cached_property
    def _predictor_errors(self) -> Array:
        return self.fit.errors(self.pieces)

    @np.errstate(all="ignore")
    def errors(self) -> Array:
        slope, extras = np.split(self._derivatives(), [1])
        shifts = np.where(extras == 0, 0.0, extras / slope).T, slice(len(self.fit.coefficients), None)
        errors = self.fit.errors([*self.pieces, shifts]) if shifts[0].any() else self._predictor_errors
        return np.abs(slope[0]) * errors

    @np.errstate(all="ignore")
    def prediction_limit(self, q: float) -> Array:
        """For curves under least squares, that of the t interval, which allows for their error."""
        family, eta, _ = self.components[0]
        if self.df_resid is None or not family.is_least_squares:
            return super().prediction_limit(q)
        spread = np.sqrt(self.fit.scale + self._predictor_errors**2)
        return family.link.mean(eta + scipy.special.stdtrit(self.df_resid, q) * spread)[0]
