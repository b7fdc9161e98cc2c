"""The distribution of a visit of any subject with these covariates."""

from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.families.location_scale import Gaussian
from emstats.models.mixture.predictive import MixturePredictive
from emstats.results.predictive import Component


def normals(means: Array, variances: Array) -> list[Component]:
    return [
        Component(Gaussian(), mean, [np.log(own) / 2]) for mean, own in zip(means, variances, strict=True)
    ]


@dataclass(frozen=True, kw_only=True)
class GrowthPredictive(MixturePredictive):
    """A row's spread counts the effects, whose variance there is `doubts`, (classes, rows).

    A draw gives each subject its own, by the `factors` of the B.
    """

    doubts: Array
    factors: Array
    sigmas: Array

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        z, grouping, rows = self.rows.matrices["re_formula"], self.rows.grouping, np.arange(len(labels))
        codes = rows if grouping is None else grouping.codes
        draws = rng.standard_normal((len(z), codes.max(initial=0) + 1))[:, codes]
        effects = ((self.factors.swapaxes(-1, -2) @ z)[labels, :, rows] * draws.T).sum(axis=1)
        return self._means[labels, rows] + effects + self.sigmas[labels] * rng.standard_normal(len(labels))
