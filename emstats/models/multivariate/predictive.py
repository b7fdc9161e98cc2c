"""The distribution of one response given the covariates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from emstats._typing import Array
from emstats.models.multivariate.parameters import Layout


@dataclass(frozen=True)
class Predictive:
    """Response number `response` in rows whose components have the probabilities `prior`."""

    layout: Layout
    params: Array
    response: int
    matrices: Mapping[str, Array]
    prior: Array

    def within(self, component: int) -> "Predictive":
        certain = np.eye(len(self.prior))[component, :, None]
        return replace(self, prior=np.broadcast_to(certain, self.prior.shape))

    @property
    def positions(self) -> Array:
        """Of the parameters on which the mean depends."""
        return np.append(self.layout.means[:, self.response], np.arange(self.layout.n_own, len(self.params)))

    @property
    def _means(self) -> Array:
        return self.params[self.layout.means[:, self.response]] @ self.matrices["exog"]

    def mean(self) -> tuple[Array, Array]:
        """The mean of each row, and its gradient in the parameters at `positions`, (parameters, rows)."""
        means = self._means
        mean = (self.prior * means).sum(axis=0)
        by_odds = self.prior * (means - mean)
        parts = [share * self.matrices["exog"] for share in self.prior]
        if self.layout.membership.names is not None:
            parts += [row * self.matrices["membership"] for row in by_odds[1:]]
        elif len(means) > 1:
            parts.append(by_odds / self.params[self.layout.n_own :, None])
        return mean, np.concatenate(parts)

    def quantile(self, q: float) -> Array:
        """By bisection between the components' own quantiles, which enclose it."""
        means = self._means
        scales = np.sqrt(self.layout.covariances(self.params)[:, self.response, self.response, None])
        own = means + scales * scipy.special.ndtri(q)
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(60):
            middle = (low + high) / 2
            reached = (self.prior * scipy.special.ndtr((middle - means) / scales)).sum(axis=0) >= q
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high
