"""The distribution of a visit: of any subject with these covariates, or of one whose visits are known."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.predictive import MixturePredictive
from emstats.results.predictive import Predictive


@dataclass(frozen=True, kw_only=True)
class GrowthPredictive(MixturePredictive):
    """A row's spread counts the effects. A draw gives each subject its own, by the `factors` of the B."""

    factors: Array
    sigmas: Array

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        z, grouping, rows = self.rows.matrices["re_formula"], self.rows.grouping, np.arange(len(labels))
        codes = rows if grouping is None else grouping.codes
        normals = rng.standard_normal((len(z), codes.max(initial=0) + 1))[:, codes]
        effects = ((self.factors.swapaxes(-1, -2) @ z)[labels, :, rows] * normals.T).sum(axis=1)
        return self._means[labels, rows] + effects + self.sigmas[labels] * rng.standard_normal(len(labels))


@dataclass(frozen=True, kw_only=True)
class SubjectPredictive(Predictive):
    """Given a subject's visits, so that `prior` is its posterior. The mean is that of its own curve.

    `doubts` is the variance of that curve in each class, (classes, rows). `at` gives the same distribution at
    other `params`, whose covariance is `of_params`.
    """

    doubts: Array
    params: Array
    of_params: Array
    at: Callable[[Array], "SubjectPredictive"]
    component: int | None = None

    def within(self, component: int) -> Self:
        return replace(super().within(component), component=component)

    def gradient(self) -> Array:
        """By differences, since the posterior and the effects depend on every parameter."""

        def mean(params: Array) -> Array:
            other = self.at(params)
            return (other if self.component is None else other.within(self.component)).mean()

        steps = 1e-4 * np.sqrt(np.diag(self.of_params))
        gradient = np.zeros((len(steps), len(self.rows)))
        for j in np.flatnonzero(steps > 0):
            change = steps * (np.arange(len(steps)) == j)
            gradient[j] = (mean(self.params + change) - mean(self.params - change)) / (2 * steps[j])
        # Nothing is known of how far a parameter without an error may be off.
        gradient[np.isnan(steps)] = 1
        return gradient.T

    def covariance(self) -> Array:
        return self.of_params

    def errors(self) -> Array:
        """They cover the subject's class and its effects too, as well as the estimates."""
        hidden = (self.prior * (self.doubts + (self._means - self.mean()) ** 2)).sum(axis=0)
        return np.sqrt(super().errors() ** 2 + hidden)
