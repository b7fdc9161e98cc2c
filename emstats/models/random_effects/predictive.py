"""The predictive distribution of a random-effects model."""

from dataclasses import dataclass

import numpy as np
import scipy

from emstats._typing import Array
from emstats.models.random_effects.effects import GroupEffects
from emstats.results.predictive import Predictive


@dataclass(frozen=True, kw_only=True)
class GroupPredictive(Predictive):
    """The normal about each row's predicted mean. The variance components count as known.

    `groups` holds the position of each row's group, -1 for a new one, or is None for the population.
    The error of a group's mean covers the fixed effects and the group's own (Henderson, 1975,
    Biometrics 31). That of the population's covers the former, and its new observation is of a new group.
    """

    effects: GroupEffects
    groups: Array | None
    fixed_covariance: Array
    residual_name = "Standardised residual"

    @property
    def _sigma(self) -> Array:
        return np.exp(self.components[0].extras[0])

    def gradient(self) -> Array:
        x, z = self.rows.matrices["exog"], self.rows.matrices["re_formula"]
        return (x if self.groups is None else x + self.effects.gradient(z, self.groups)).T

    def covariance(self) -> Array:
        return self.fixed_covariance

    def _group_errors(self) -> Array:
        groups = np.full(len(self.rows), -1) if self.groups is None else self.groups
        return np.sqrt(
            super().errors() ** 2 + self.effects.variance(self.rows.matrices["re_formula"], groups)
        )

    def errors(self) -> Array:
        return super().errors() if self.groups is None else self._group_errors()

    def prediction_limit(self, q: float) -> Array:
        return self.mean() + scipy.special.ndtri(q) * np.hypot(self._group_errors(), self._sigma)

    def residuals(self, rng: np.random.Generator) -> Array:
        # What the prediction takes of a row's error is missing from its residual.
        left = 1 - (self.errors() / self._sigma) ** 2
        return (self.observed()[0] - self.mean()) / self._sigma / np.sqrt(np.where(left > 1e-8, left, np.nan))

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        z, grouping = self.rows.matrices["re_formula"], self.rows.grouping
        codes = np.arange(len(labels)) if grouping is None else grouping.codes
        drawn = self.effects.factors[..., -1] @ rng.standard_normal((len(z), codes.max(initial=0) + 1))
        predicted = 0.0 if self.groups is None else self.effects.shift(z, self.groups)
        return super().draw(labels, rng) - predicted + (z * drawn[:, codes]).sum(axis=0)
