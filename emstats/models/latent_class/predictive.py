"""The distribution of one indicator, or of whether a row has one level of it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.models.latent_class.indicators import Indicator
from emstats.models.mixture.joint import JointPredictive
from emstats.results.predictive import Component


@dataclass(frozen=True, kw_only=True)
class ClassPredictive(JointPredictive):
    """`code` is its level, if any. `profiles` has each indicator's probabilities or Component, by class."""

    code: float | None
    indicators: Sequence[Indicator]
    profiles: Sequence[Array | Component]

    def slopes(self, component: Component, arguments: Sequence[int]) -> Iterator[Array]:
        """A class's mean is itself a parameter."""
        return (self.design for _ in arguments)

    def observed(self) -> tuple[Array, Array]:
        values = super().observed()[0]
        values = values if self.code is None else np.where(np.isnan(values), np.nan, values == self.code)
        return values, values

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        values = np.empty((len(self.indicators), len(labels)))
        for row, indicator, profile in zip(values, self.indicators, self.profiles, strict=True):
            if isinstance(profile, Component):
                family, eta, extras = profile
                row[:] = family.draw(family.predictor(eta[labels])[0], [e[labels] for e in extras], 1.0, rng)
            else:
                bounds = np.cumsum(profile, axis=1)[labels, :-1]
                row[:] = np.array(indicator.codes)[(rng.random((len(labels), 1)) >= bounds).sum(axis=1)]
        return values
